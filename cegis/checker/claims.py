"""The claims of a certificate, each stated once. S is `{x in the box : h(x) <= level, assume}`."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Protocol

from flint import arb

from .closed_loop import ClosedLoop, Truth
from .system import System
from .taylor import M


def safe(cell: ClosedLoop[M, Truth]) -> Truth:
    """Every safe state has h <= level: that holds throughout, or none with h >= level is safe."""
    return cell.is_at_most_zero_or(cell.excess, lambda: cell.avoids("safe", -cell.excess))


def unsafe(cell: ClosedLoop[M, Truth]) -> Truth:
    """No state of S is unsafe."""
    return cell.avoids("unsafe", cell.excess)


def goal(cell: ClosedLoop[M, Truth]) -> Truth:
    """Every state of S meets the goal."""
    return cell.avoids("off goal", cell.excess)


def box(cell: ClosedLoop[M, Truth]) -> Truth:
    """From S, `low <= f <= high`. An irrational limit is replaced by a number just inside it."""

    def goals(image: list[M]) -> Iterator[M]:
        free = cell.system.free_faces
        for axis, (x, (low, high)) in enumerate(zip(image, cell.system.states.inner, strict=True)):
            for side, beyond in ((1, x.shift(-arb(high))), (0, (-x).shift(arb(low)))):
                if (side, axis) not in free and not cell.is_plainly_inside(beyond, side, axis):
                    yield beyond

    return cell.step_meets(goals)


def decay(cell: ClosedLoop[M, Truth]) -> Truth:
    """From S, `h(f) <= (1 - alpha_bar) h` and `h(f) <= level`."""

    def goals(image: list[M]) -> Iterator[M]:
        after, level = cell.height_at(image), cell.certificate.level
        yield after - cell.height.scale(cell.certificate.retention)
        if not level.is_zero():  # At level 0, h <= 0 makes it follow from the first.
            yield after.shift(-level)

    return cell.step_meets(goals)


def between(cell: ClosedLoop[M, Truth]) -> Truth:
    """From S, the solution is neither unsafe nor outside the box during the step."""
    return cell.step_avoids("between")


class Statement(Protocol):
    def __call__(self, cell: ClosedLoop[M, Truth]) -> Truth: ...


class Claim(NamedTuple):
    about: Literal["box", "set", "step"]  # every state of the box, those of S, or steps from S
    # A function that is true only on a cell where the claim holds. Or `module:function`, which
    # takes the certificate and returns the claim's own regions, with their tests.
    proof: Statement | str
    needs: str | None = None  # The claim is made only if the system has a condition of this name.
    part_of: str | None = None  # Users know it by this name.


CLAIMS = {
    "safe": Claim("box", safe),
    "unsafe": Claim("set", unsafe),
    "box": Claim("step", box),
    "decay": Claim("step", decay),
    "between": Claim("step", between, needs="between"),
    "goal": Claim("set", goal, needs="off goal"),
    "gate": Claim("set", "gates:regions", needs="backup"),  # `stages.py` asks for it
    "assumed": Claim("box", "assumptions:regions", needs="unassumed", part_of="safe"),
}


def claims_of(system: System) -> list[str]:
    return [name for name, claim in CLAIMS.items() if claim.needs in (None, *system.sets)]


def statement(name: str) -> Statement:
    if isinstance(proof := CLAIMS[name].proof, str):
        raise KeyError(f"the claim {name!r} has regions of its own")
    return proof
