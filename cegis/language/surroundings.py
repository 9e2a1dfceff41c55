"""Reads what is given at run time: live parameters and obstacles."""

from collections.abc import Sequence

from cegis.arithmetic.constants import Constant
from cegis.arithmetic.live import LiveRange, live_in
from cegis.arithmetic.program import Program, Value
from cegis.language import arrays
from cegis.language.document import Place
from cegis.language.scope import Scope
from cegis.system.obstacles import Obstacles
from cegis.system.variables import Box


def declare_live(scope: Scope, live: Box) -> None:
    for place, (name, ends) in enumerate(zip(live.names, live.ends, strict=True)):
        # As a step, so that it is never folded into another constant.
        scope.values[name] = scope.builder.step(
            "constant", parameter=LiveRange.of_ends(place, *ends)
        )


def require_no_live(scope: Scope, place: Place, program: Program) -> None:
    if live_in(program):
        raise scope.source.error(
            place,
            "it depends on a live parameter. Use those only in `unsafe` and in the dynamics.",
        )


def read_obstacles(scope: Scope, states: Box) -> Obstacles | None:
    if not (given := scope.document.get("obstacles")):
        return None

    def of_the_states(key: str, values: Sequence[Value]) -> Program:
        program = scope.builder.program(values)
        require_no_live(scope, ("obstacles", key), program)
        if max(program.variables(), default=0) >= len(states):
            raise scope.source.error(
                ("obstacles", key), "it depends on an input or a disturbance. Use only the states."
            )
        return program

    position = scope.array(("obstacles", "position"))
    if arrays.shape(position) not in ((2,), (3,)):
        raise scope.source.error(
            ("obstacles", "position"),
            f"it gives {arrays.described(position)}. Give two or three coordinates, as in [x, y].",
        )
    radius = scope.constant(("obstacles", "radius"))
    assert isinstance(radius, Constant)
    if radius.low < 0:
        raise scope.source.error(("obstacles", "radius"), "it is negative. Use 0 for a point.")
    harmless = None
    if "harmless" in given:
        harmless = of_the_states("harmless", [scope.condition(("obstacles", "harmless"))])
    return Obstacles(
        of_the_states("position", arrays.entries(position)), radius.above(), given["most"], harmless
    )
