"""A certificate's claims in plain words."""

from .document import Document

_DECLARING = ("states", "inputs", "disturbances", "live", "parameters", "definitions")


def _text(source: object) -> str:
    return f"[{', '.join(map(_text, source))}]" if isinstance(source, list) else str(source)


def _backup(backup: Document, problem: Document, flows: bool) -> list[str]:
    gate, lines = backup.get("gate"), ["S is called home. The backup is the stored controller."]
    if gate:
        g = f"the largest of h's planes {_text(gate['planes'])}" if gate.get("planes") else "h"
        lines = [
            "S is called home. The backup is the stored controller, with the backup's network "
            f"times clip({gate['slope']} (g - {gate['start']}), 0, 1) added to its cost; g is {g}.",
            f"  gate:   g is at most {gate['start']} at every measurement of a state of home, "
            "so there the backup is the stored controller.",
        ]
    inputs = f"with its inputs off by up to {_text(backup['rounding'])}"
    if not problem.get("inputs"):
        lines, inputs = ["S is called home."], "which has no inputs"
    lasting = ", unless a step ends where the assumption is false" * bool(problem.get("assume"))
    lines.append(
        f"A state comes home if the backup, {inputs}, takes it there within {backup['horizon']} "
        "steps, whatever the disturbances and errors, and on the way it is defined, within the "
        f"limits and not unsafe{', between steps too' * flows}{lasting}."
    )
    if problem.get("safe") is not None:
        lines.append("  safe:   every safe state within the limits is in home, or comes home.")
    lines.append("The certified set is home and all states that come home.")
    return [line if line.isprintable() else ascii(line) for line in lines]


def _resting(document: Document, flows: bool) -> list[str]:
    problem, backup, barrier = document["problem"], document["backup"], document["barrier"]
    rest, own = backup["rest"], "the stored"
    if rest.get("barrier"):
        barrier, own = rest["barrier"], "the backup's"
    drifts = barrier.get("kind") == "cone"
    place = f", and may be moved to any {', '.join(rest['free'])}" if rest["free"] else ""
    reach = _text((barrier if drifts else rest).get("reach"))
    lines = [
        f"Home is where {own} barrier is at most {document['claim']['level']}{place}.",
        f"  rest:   from home {own} controller keeps the system in home, and each state "
        f"within {reach} of home's centre{', between steps too' * flows}, wherever home is.",
    ]
    if drifts:
        lines.append("          That holds for every smaller copy of home too.")
    lines += ["  goal:   every state of home meets the goal."] * (problem.get("goal") is not None)
    brake = "the stored brake" if rest.get("brake") else "home's controller"
    added = ", with the backup's network added through its gate" * bool(backup.get("gate"))
    lines.append(f"The backup is {brake}{added}.")
    if drifts and added:
        lines.append("  gate:   in home the network adds nothing.")
    lines.append(
        f"A state comes to rest if the backup, with its inputs off by up to "
        f"{_text(backup['rounding'])}, takes it into home within {backup['horizon']} steps, "
        "whatever the disturbances and errors; and if all on the way, and all within home's reach "
        f"there, is within the limits and not unsafe{', between steps too' * flows}."
    )
    if problem.get("safe") is not None:
        lines.append(
            "  safe:   every safe state within the limits comes to rest, if there are no obstacles."
            if problem.get("obstacles")
            else "  safe:   every safe state within the limits comes to rest."
        )
    lines += ["These claims hold for every value of the live parameters."] * bool(
        problem.get("live")
    )
    lines.append("The certified set is all states that come to rest.")
    if problem.get("obstacles"):
        lines.append(
            "Obstacles are tested by the filter at each call. This check says nothing of that."
        )
    return [line if line.isprintable() else ascii(line) for line in lines]


def describe(document: Document) -> str:
    """The system as the certificate states it, and the claims about it."""
    problem, claim = document["problem"], document["claim"]
    # Quoted, so that a name cannot pass for a line of the claims.
    lines = [f"The system {problem['name']!r}:" if problem.get("name") else "The system:"]
    for kind in ("state", "input", "disturbance"):
        for name, given in (problem.get(f"{kind}s") or {}).items():
            if isinstance(given, dict):
                lines.append(f"  {kind} {name} is the nearest of {_text(given['values'])}")
            else:
                lines.append(f"  {kind} {name} in {_text(list(given))}")
    for name, ends in (problem.get("live") or {}).items():
        lines.append(f"  live parameter {name} in {_text(list(ends))}")
    for key, value in (problem.get("obstacles") or {}).items():
        lines.append(f"  obstacles, {key}: {_text(value)}")
    lines += [f"  the inputs obey {text}" for text in problem.get("input_constraints") or ()]
    if problem.get("input_constraints"):
        lines.append("  a state at which those limits leave no input counts as unsafe")
    for section in ("parameters", "definitions"):
        lines += [
            f"  {name} = {_text(text)}" for name, text in (problem.get(section) or {}).items()
        ]
    lines += [
        f"  {name} wraps round its range after each step" for name in problem.get("periodic") or ()
    ]
    dynamics = problem["dynamics"]
    for key, form in (("derivative", "d{}/dt"), ("next", "next {}")):
        given = dynamics.get(key) or {}
        named = given if isinstance(given, dict) else {f"[{', '.join(problem['states'])}]": given}
        lines += [f"  {form.format(name)} = {_text(text)}" for name, text in named.items()]
    if dynamics.get("derivative"):
        integrator = dynamics.get("integrator") or "rk4"
        step = f"one {integrator} step of length {dynamics['dt']}"
        if integrator == "exact":
            step = f"the true solution over a time of {dynamics['dt']}, with the inputs held"
            step += " and the disturbances free to vary" * bool(problem.get("disturbances"))
        lines.append(f"  a step is {step}")
    for name, size in (problem.get("measurement_error") or {}).items():
        lines.append(f"  the controller sees {name} with any error up to {size}")
    flows = bool(dynamics.get("derivative")) and dynamics.get("integrator") == "exact"
    between = ["  between: during that step, the solution is not unsafe, and within the limits."]
    lines += [f"  {name} set: {problem.get(name) or 'empty'}" for name in ("safe", "unsafe")]
    goal, backup = problem.get("goal"), document.get("backup")
    lines += [f"  goal: {goal}"] * (goal is not None)
    names = (name for section in _DECLARING for name in problem.get(section) or ())
    # Two names may look alike and differ.
    lines += [f"  {name} is spelt {name!a}" for name in names if not name.isascii()]
    if (barrier := document["barrier"]).get("kind") == "formula":
        parts = (barrier.get("definitions") or {}).items()
        lines += [f"The stored barrier is h = {barrier['h']}"]
        lines += [f"  in which {name} = {_text(text)}" for name, text in parts]
    step = "one step"
    if problem.get("inputs"):
        step += " under the stored controller"
    if problem.get("disturbances"):
        step += ", with any disturbance within its limits,"
    lasting = ""
    if (assume := problem.get("assume")) is not None:
        lines += [
            f"ASSUMED, not proven: {assume}",
            "  S holds only states that meet this. Nothing is claimed of a step that ends where "
            "it is false.",
        ]
        lasting = ", for as long as the assumption holds"
    level, alpha_bar = float(claim["level"]), float(claim["alpha_bar"])
    safe = ["  safe:   every safe state within the limits is in S."]
    safe *= problem.get("safe") is not None and bool(not backup or backup.get("rest"))
    rest = backup and backup.get("rest")
    fixed = [
        f"With h the stored barrier, and S the states within their limits where h <= {level}:",
        *safe,
        "  unsafe: no state of S is unsafe.",
        f"  box:    from S, {step} is defined and stays within the limits.",
        f"  decay:  after that step, h is at most {level}, and at most (1 - {alpha_bar}) times "
        "what it was.",
        *between * flows,
        *["  goal:   every state of S meets the goal."] * (goal is not None),
        f"So a trajectory that starts in S is in S, and not unsafe, at every step{lasting}.",
    ]
    claims = fixed + (_backup(backup, problem, flows) if backup and not rest else [])
    if rest:
        claims = fixed * bool(rest.get("barrier")) + _resting(document, flows)
    return "\n".join(
        [
            *(line if line.isprintable() else ascii(line) for line in lines),
            *claims,
            "The stored functions take the states, and give the inputs, in the order listed above.",
            "The plant that is proven is the differential equation itself, at all times."
            if flows
            else "Nothing is claimed about the time between two steps.",
            f"The system's numbers are exact decimals. The weights, {level} and {alpha_bar} stand "
            "for the nearest doubles.",
        ]
    )
