"""Turns a problem file that has the right keys into a `Model`, or says what is wrong and where."""

import copy
from dataclasses import replace

from cegis.arithmetic.constants import ONE, ZERO, Constant
from cegis.arithmetic.program import Builder, Value
from cegis.errors import quoted, suggestion
from cegis.language.document import Source
from cegis.language.input_sets import read_inputs, read_values
from cegis.language.scope import Scope
from cegis.language.surroundings import declare_live, read_obstacles, require_no_live
from cegis.language.tokens import normalised_name
from cegis.support.types import Document
from cegis.system.assumption import assumption
from cegis.system.dynamics import Dynamics
from cegis.system.invariant_faces import invariant_faces
from cegis.system.model import Model
from cegis.system.symmetry import carries_shift, repeats
from cegis.system.variables import Box, Variables

_RANGES = ("states", "inputs", "disturbances", "live")
_NEWER_KEYS = ("periodic", "assume", "measurement_error")  # than format 1 of certificates


def declared(document: Document, source: Source) -> tuple[Scope, list[Box]]:
    """The problem's names with their values, and its boxes."""
    scope = Scope(document, source)
    scope.require_few_tokens()
    for section in (*_RANGES, "parameters", "definitions"):
        document.setdefault(section, {})
        scope.declare(section)
    for name in document["parameters"]:
        scope.values[name] = scope.constant(("parameters", name), single=False)
    boxes = [_box(scope, section) for section in _RANGES]
    for index, name in enumerate(sum(boxes[1:3], boxes[0]).names):
        scope.values[name] = scope.builder.step("variable", parameter=index)
    declare_live(scope, boxes[3])
    for name in document["definitions"]:
        scope.values[name] = scope.array(("definitions", name))
    return scope, boxes


def compiled(scope: Scope, states: Box, inputs: Box, disturbances: Box, live: Box) -> Model:
    builder, document = scope.builder, scope.document
    variables = Variables(state=states, input=inputs, disturbance=disturbances)
    (dynamics, exact), periodic = _dynamics(scope, states), _periodic(scope, states)
    wrapping = set(periodic)
    repeating = tuple(axis for axis in periodic if _step_repeats(exact, states, axis))
    if dynamics.is_continuous:
        _require_a_flow(scope, dynamics, variables)
        ends = tuple(map(tuple, variables.box.outer.tolist()))
        dynamics = replace(dynamics, ends=ends, gusts=len(disturbances))
        wrapping -= _unrepeated(exact, states, periodic)
        exact, scope.is_of_format_1 = _without_flow(exact), False
    for index in range(len(document["input_constraints"]) if len(live) else 0):
        place = ("input_constraints", index)
        require_no_live(scope, place, builder.program([scope.condition(place)]))
    errors, flowing = _errors(scope, states, inputs), dynamics.flowing * dynamics.is_continuous
    input_set, actuator, unsafe, stuck = read_inputs(
        scope, states, inputs, dict(errors), periodic, set(flowing)
    )
    safe = _set(scope, "safe", states) if "safe" in document else ONE  # a margin that never holds
    goal = builder.program([_set(scope, "goal", states)]) if "goal" in document else None
    hazard = builder.program([unsafe])
    model = Model(
        states,
        inputs,
        disturbances,
        input_set,
        dynamics,
        builder.program([safe]),
        hazard,
        hazard,
        periodic,
        actuator=actuator,
        stuck=None if stuck is None else builder.program([stuck]),
    )
    free = {(side, axis) for side in (0, 1) for axis in wrapping}
    model = replace(model, goal=goal, errors=errors, free_faces=tuple(sorted(free)))
    model = replace(model, live=live, obstacles=read_obstacles(scope, states), repeating=repeating)
    plain = replace(dynamics, integrator="rk4") if dynamics.is_continuous else dynamics
    free |= invariant_faces(replace(model, dynamics=plain), exact)
    model = replace(model, free_faces=tuple(sorted(free)))
    if "assume" in document:
        margin, moved = _set(scope, "assume", states), dynamics.moved_by(variables)
        assumed = assumption(builder, margin, safe, states.ends, moved)
        model = replace(
            model,
            unsafe=builder.program([builder.step("both", unsafe, margin)]),
            assume=assumed.whole,
            unassumed=assumed.owed,
            steered=assumed.steered,
            assumed_faces=tuple(sorted(f for f in assumed.faces - free if f[1] not in periodic)),
        )
    scope.is_of_format_1 &= not any(map(document.get, _NEWER_KEYS)) and len(dynamics.programs) == 1
    return model


def exact_dynamics(document: Document, source: Source) -> Dynamics:
    """Those of a problem that has been read, with exact constants."""
    scope, (states, *_) = declared(copy.deepcopy(document), source)
    return _dynamics(scope, states)[1]


def _step_repeats(exact: Dynamics, states: Box, axis: int) -> bool:
    """Whether a turn more before a step gives just a turn more after it."""
    period = states.ends[axis][1] + -states.ends[axis][0]
    return carries_shift(exact, len(states), axis, period, is_period=True)


def _unrepeated(exact: Dynamics, states: Box, periodic: tuple[int, ...]) -> set[int]:
    """Periodic states in which the derivative is not shown to repeat.

    The enclosure lets an angle flow on past its range. That is the true solution only if the
    derivative repeats, so for these states a proof must show that no solution reaches the seam.
    """
    assert exact.rates is not None
    periods = {axis: states.ends[axis][1] + -states.ends[axis][0] for axis in periodic}
    flowing = (axis for axis in periodic if axis in exact.flowing)
    return {axis for axis in flowing if not repeats(exact.rates, axis, periods[axis])}


def _require_a_flow(scope: Scope, dynamics: Dynamics, variables: Variables) -> None:
    assert dynamics.rates is not None
    place, names = ("dynamics", "integrator"), variables.box.names
    disturbances = set(variables.places("disturbance"))
    jumps = (s.arguments[0] for s in dynamics.rates.steps if s.operation in ("branch", "floor"))
    gates = replace(dynamics.rates, outputs=tuple(jumps)).dependencies()
    for variable in sorted(set().union(*gates) & {*dynamics.flowing, *disturbances}):
        raise scope.source.error(
            place,
            f"the derivative jumps in {quoted(names[variable])}, so a solution may slide or not "
            "exist. Smooth the jump, as with tanh(v / 0.01) for sign(v), or use rk4.",
        )
    sampled = dynamics.updates.variables() if dynamics.updates else set()
    for variable in sorted(disturbances & sampled & dynamics.rates.variables()):
        raise scope.source.error(
            place,
            f"{quoted(names[variable])} varies within a step, but `next` needs one value of it. "
            "Give `next` a disturbance of its own.",
        )


def _without_flow(exact: Dynamics) -> Dynamics:
    """For the faces that are kept: a state that moves as it flows is taken to be undefined."""
    builder, given = Builder(), exact.rates
    assert given is not None
    steps = [given.steps[index] for index in given.outputs]
    unknown = builder.step("function", ZERO, parameter="reciprocal")
    rates = [ZERO if s.operation == "constant" and s.parameter.is_zero else unknown for s in steps]
    return replace(exact, integrator="euler", rates=builder.program(rates, exact=True))


def _errors(scope: Scope, states: Box, inputs: Box) -> tuple[tuple[int, Constant], ...]:
    place = ("measurement_error",)
    if scope.document["measurement_error"] and not len(inputs):
        raise scope.source.error(
            place, "the problem has no inputs, so nothing is measured. Remove it."
        )
    errors = []
    for name, size in scope.by_name(place, states.names, "state").items():
        if not isinstance(size, Constant) or size.low < 0:
            raise scope.source.error((*place, name), "it must be a constant that is not negative.")
        errors += [(states.names.index(name), size)] * (not size.is_zero)
    return tuple(errors)


def _box(scope: Scope, section: str) -> Box:
    ends = []
    for name in scope.document[section]:
        if section == "inputs" and (values := read_values(scope, name)):
            rising = sorted(values, key=lambda value: value.low)
            ends.append((rising[0], rising[-1]))
            continue
        low, high = (scope.constant((section, name, end)) for end in (0, 1))
        if low.low > high.high:
            raise scope.source.error(
                (section, name),
                f"the bounds are reversed: {float(low):g} is above {float(high):g}. "
                "Write [low, high].",
            )
        if high.below() - low.above() <= 1e-9 * max(abs(float(low)), abs(float(high)), 1e-90):
            raise scope.source.error(
                (section, name),
                "the range has no width. Widen it, or list the value under `parameters`.",
            )
        ends.append((low, high))
    return Box(tuple(scope.document[section]), tuple(ends))


def _periodic(scope: Scope, states: Box) -> tuple[int, ...]:
    names = [scope.as_declared(normalised_name(name)) for name in scope.document["periodic"]]
    for index, name in enumerate(names):
        if name not in states.names:
            raise scope.source.error(
                ("periodic", index), f"{quoted(name)} is no state. {suggestion(name, states.names)}"
            )
    scope.document["periodic"] = list(dict.fromkeys(names))
    return tuple(axis for axis, name in enumerate(states.names) if name in names)


def _time_step(scope: Scope) -> tuple[str, Constant]:
    dynamics, error = scope.document["dynamics"], scope.source.error
    if "derivative" not in dynamics:
        if "next" not in dynamics:
            raise error(("dynamics",), "give either `next`, or `dt` and `derivative`.")
        for extra in sorted(set(dynamics) - {"next"}):
            raise error(
                ("dynamics", extra),
                "this goes with `derivative`, not `next`. Remove it, or make it a parameter.",
            )
        return "next", Constant.of(1)
    if "dt" not in dynamics:
        raise error(("dynamics",), "`dt` is missing. Add the time step.")
    integrator, dt = dynamics.setdefault("integrator", "rk4"), scope.constant(("dynamics", "dt"))
    if dt.low <= 1e-100:
        raise error(("dynamics", "dt"), "the time step must be positive.")
    return integrator, dt


def _dynamics(scope: Scope, states: Box) -> tuple[Dynamics, Dynamics]:
    """With coefficients, and with exact constants."""
    given, (integrator, dt) = scope.document["dynamics"], _time_step(scope)
    rates, updates = (
        scope.by_name(("dynamics", key), states.names, "state") if key in given else {}
        for key in ("derivative", "next")
    )
    for name in states.names:
        if name in rates and name in updates:
            raise scope.source.error(
                ("dynamics", "next"),
                f"the state {quoted(name)} has a derivative too. Give each state either.",
            )
        if name not in rates and name not in updates:
            raise scope.source.error(
                ("dynamics", "derivative" if "derivative" in given else "next"),
                f"the state {quoted(name)} has no equation. Add one.",
            )
    flowing = tuple(axis for axis, name in enumerate(states.names) if name in rates)

    def dynamics(exact: bool) -> Dynamics:
        first, second = (
            scope.builder.program(list(part.values()), exact) if part else None
            for part in (rates, updates)
        )
        return Dynamics(integrator, dt, first, second, flowing, exact)

    return dynamics(False), dynamics(True)


def _set(scope: Scope, which: str, states: Box) -> Value:
    margin = scope.condition((which,))
    program = scope.builder.program([margin], exact=True)
    require_no_live(scope, (which,), program)
    if max(program.variables(), default=0) >= len(states):
        raise scope.source.error(
            (which,), "it depends on an input or a disturbance. Use only the states."
        )
    return margin
