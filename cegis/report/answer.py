"""A run's answer in plain sentences, for the report and for MLflow. Backticks mark code."""

import shlex

from cegis.candidate.claims import CLAIMS
from cegis.candidate.loading import SOUGHT
from cegis.report.outcome import Outcome
from cegis.support.terminal import percent, short_path
from cegis.support.types import Document

_TIE = ",\N{NO-BREAK SPACE}"
_KINDS = {
    "linear": "linear feedback that saturates",
    "network": "a neural network",
    "policy": "a policy",
}
_STUCK = {
    **{name: claim.failure for name, claim in CLAIMS.items()},
    "margin": "the barrier falls by less than the margin that the proof needs",
    "undecided": "the bounds neither prove nor refute the claims",
}


def verdict(outcome: Outcome) -> str:
    result, model = outcome.result, outcome.folder.problem.model
    if result.accepted:
        who = "the filter" if model.needs_world else "the controller or the filter"
        who = f"under {who}, " * bool(len(model.inputs))
        when = "at all times" if model.dynamics.is_continuous else "at every step"
        lasting = ", for as long as the assumption holds" * bool(model.assume)
        promise = (
            f"{who}a system that starts in the set stays within its limits and out of the unsafe "
            f"set {when}{lasting}."
        )
        opening = {
            "certified": "It is proven that",
            "probable": "Random samples make it likely, and do not prove, that",
            "conditional": "If the Lipschitz constants are right, which is not proven, then",
        }
        return f"{opening[result.verdict]}{',' * bool(who)} {promise}"
    if outcome.is_disputed:
        return "There is no certificate: the second prover does not confirm the first."
    if result.verdict == "inconclusive":
        return "No proof was found. That shows neither that the system is safe, nor that it is not."
    if result.method == "simulation" and len(model.inputs):
        return "The controller is not safe: it loses a state of the safe set."
    if result.method in ("simulation", "reachability"):
        return "The problem has no solution: a state of the safe set is lost, whatever is done."
    return "This barrier proves nothing, since it breaks a claim. Another one may do."


def share(outcome: Outcome) -> str | None:
    result = outcome.result
    if not outcome.certificate or result.share is None:
        return None
    model = outcome.folder.problem.model
    given = ["the live values at the middle of their ranges"] * bool(len(model.live))
    given += ["no obstacles"] * bool(model.obstacles)
    where = f", with {' and '.join(given)}" * bool(given)
    return f"The set holds about {percent(result.share)} of the allowed states{where}."


def home(outcome: Outcome) -> str | None:
    result, region = outcome.result, outcome.region
    if not (outcome.certificate and region and result.horizon and result.home_share is not None):
        return None
    if region.resting:
        return f"Home is wherever the plant can rest, and is at most {result.horizon} steps away."
    return (
        f"Home, which the controller reaches from all of it within {result.horizon} steps, "
        f"holds {percent(result.home_share)}."
    )


def controller(outcome: Outcome) -> str | None:
    """The one that the verdict is about."""
    request, region = outcome.request, outcome.region
    is_sought = bool(request.candidate and request.candidate.get(SOUGHT))
    given = None if is_sought else (request.candidate or {}).get("controller")
    own = region.candidate.controller if region else None
    stored = own.to_document() if own else request.controller
    is_users = request.controller or (given and (request.command == "certify" or stored == given))
    if not stored or not (outcome.certificate or is_users):
        return None
    name = request.controller_name and f"`{request.controller_name}`"
    if name and request.policy_output:
        name += f", output `{request.policy_output}`"
    text = f"The certificate's own, which cegis made: {_described(stored)}."
    if is_users:
        text = f"Yours, unchanged: {name or _described(stored)}."
    elif given:
        text = f"One that cegis trained from {name or 'yours'}, so it is no longer the same."
    if region and region.backup and region.backup.learned:
        text += " Outside home, a network that cegis trained is added to it."
    return text


def _described(stored: Document) -> str:
    kind, action = stored.get("kind", "network"), stored.get("action")
    if isinstance(action, dict) and "network" not in stored:
        return ", ".join(f"`{name} = {text}`" for name, text in action.items())
    return _KINDS.get(kind, str(kind)) + ", plus a network" * (
        kind == "linear" and "network" in stored
    )


def _ranges(section: Document) -> str:
    def text(given: object) -> str:
        if isinstance(given, dict) and "values" in given:
            return "{" + ", ".join(map(str, given["values"])) + "}"
        return f"[{_TIE.join(map(str, given))}]" if isinstance(given, list | tuple) else str(given)

    return ", ".join(f"`{name}` in {text(given)}" for name, given in section.items())


def assumptions(outcome: Outcome) -> list[str]:
    """All that the promise takes on trust."""
    document = outcome.folder.problem.document
    dynamics = document["dynamics"]
    step = "The plant follows the problem's equations"
    if dynamics.get("integrator") == "exact":
        lines = [f"{step}, with each input held for a time of {dynamics['dt']}."]
    else:
        if "derivative" in dynamics:
            step += f", as one {dynamics['integrator']} step of length {dynamics['dt']} solves them"
        lines = [f"{step}. Nothing is claimed between two steps."]
    if inputs := document.get("inputs"):
        rules = "".join(f", `{rule}`" for rule in document.get("input_constraints", ()))
        lines.append(f"The actuators deliver what is asked: {_ranges(inputs)}{rules}.")
    gusts, errors = document.get("disturbances"), document.get("measurement_error")
    lines.append(f"Disturbances keep to {_ranges(gusts)}." if gusts else "Nothing disturbs it.")
    if errors:
        sizes = ", ".join(f"`{name}` by {size}" for name, size in errors.items())
        lines.append(f"Measurements are off by no more than this: {sizes}.")
    elif inputs:
        lines[-1] += " The state is measured exactly."
    if live := document.get("live"):
        lines.append(
            f"Each call gives the live values: {_ranges(live)}. The promise lasts while they stay "
            "as they are, or change so that the state is still in the set."
        )
    if obstacles := document.get("obstacles"):
        lines.append(
            f"Each call gives every obstacle, {obstacles['most']} at most, and none is larger or "
            "faster than it is said to be. The filter keeps clear of those that stand still."
        )
        if harmless := obstacles.get("harmless"):
            lines[-1] += f" One that moves may touch the plant only while `{harmless}`."
    return lines


def sticking_points(outcome: Outcome) -> list[str]:
    """For each claim that fails, its worst point."""
    box = outcome.folder.problem.model.states
    reasons = _STUCK
    if outcome.record and "backup" in outcome.record:
        reasons = _STUCK | {"safe": "the backup is not proven to bring this safe state home"}
    return [
        f"Near {box.describe(rows[0][: len(box)], 4)}: {reasons.get(kind, kind)}."
        for kind, rows in outcome.failing.items()
        if rows
    ]


def remedies(outcome: Outcome) -> list[str]:
    """What to try after a run without a certificate, the likeliest first."""
    result, request, failing = outcome.result, outcome.request, outcome.failing
    settings, has_inputs = request.settings, len(outcome.folder.problem.model.inputs) > 0
    resume = f"cegis resume {shlex.quote(short_path(str(outcome.folder.path.absolute())))}"
    smaller = "Shrink the safe set" + ", or widen the input limits" * has_inputs + "."
    guarded = (
        "Run without the controller. The filter of that run can then guard it, and overrides it "
        "only where it must."
    )
    if outcome.is_disputed:
        if result.counterexamples:
            return ["The two provers contradict each other, so one is at fault. Please report it."]
        return ["Run again with a longer `--time-limit`, or another `--seed`."]
    if result.verdict == "refuted" and outcome.region:
        return ["Let cegis mend the barrier: `cegis run PROBLEM --from CANDIDATE`."]
    if result.method == "all inputs":
        return ["Make the barrier's set smaller near that state, or widen the input limits."]
    if result.verdict == "refuted":
        is_the_controllers = result.method == "simulation" and has_inputs
        return [guarded, "Shrink the safe set."] if is_the_controllers else [smaller]
    lines = []
    if result.offer:
        lines.append(
            f"Use `{outcome.folder.offer.name}`, beside this report. It proves the problem with "
            f"the safe set cut to {result.offer['factor']:g} of its width."
        )
    if outcome.state.stalled:
        lines.append(f"Let it go on: `{resume}`.")
    elif settings.time_limit and result.seconds >= settings.time_limit:
        lines.append(f"Give it more time: `{resume} --time-limit 600`.")
    elif (result.iterations or 0) >= settings.max_iterations:
        more = max(2 * settings.max_iterations, 20)
        lines.append(f"Give it more rounds: `{resume} --set max_iterations={more}`.")
    elif outcome.state.limit_reached:
        keys = ["max_cells"] + ["max_samples"] * (result.method != "adaptive")
        raised = (f"--set {key}={max(10 * getattr(settings, key), 10**8):.0e}" for key in keys)
        lines.append(f"Give the proof a larger budget: `{resume} {' '.join(raised)}`.")
    if "margin" in failing and request.command == "certify":
        lines.append("Use `--method adaptive`, which needs no margin.")
    if "box" in failing:
        lines.append("Widen the states' ranges, since leaving them counts as unsafe.")
    if {"undecided", "between"} & set(failing) and not outcome.state.pending:
        lines.append("Leave a gap at those states between the barrier's set and the limits.")
    if request.command == "certify":
        return [*lines, "Let cegis widen the margins: `cegis run PROBLEM --from CANDIDATE`."]
    if request.controller:
        return [*lines, "Shrink the safe set.", guarded]
    if outcome.folder.problem.has_safe_set:
        lines.append(f"{smaller} With `safe` left out, cegis keeps all that it can.")
    return [*lines, "Try another `--seed`."]
