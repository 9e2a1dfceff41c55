"""The barrier with its controller, and the closed loop that they make."""

from dataclasses import dataclass

from pydantic import ValidationError

from cegis.arithmetic.algebra import Algebra, Floats, Value
from cegis.candidate.kinds import read_barrier, read_controller
from cegis.candidate.protocols import Barrier, barrier_height
from cegis.candidate.stored import ACTIVATIONS, Stored
from cegis.language.calls import has_calls_of_format_4
from cegis.language.document import Source
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.support.words import AnyCase
from cegis.system.closed_loop import ClosedLoop, Controller
from cegis.system.model import Model


@dataclass(frozen=True, eq=False)
class Candidate:
    """Methods take arrays with one column for each point."""

    barrier: Barrier
    controller: Controller | None

    def height(self, xp: ArrayModule, x: Tensor) -> Tensor:
        return barrier_height(Floats(xp), self.barrier, x)

    def loop(self, model: Model) -> ClosedLoop:
        return ClosedLoop(model, self.controller)

    def control(self, xp: ArrayModule, model: Model, x: Tensor) -> Tensor:
        return x[:0] if self.controller is None else self.loop(model).control(Floats(xp), x)

    def successor(self, xp: ArrayModule, model: Model, points: Tensor) -> Tensor:
        """`points` hold the state, then the noise."""
        return xp.stack(model.wrapped_floats(xp, self.loop(model).step_from(xp, points).end))

    def arrival(self, algebra: Algebra[Value], model: Model, image: list[Value]) -> list[Value]:
        """Where the barrier is taken after a step. No bound is tight across a wrap."""
        return image if self.barrier.is_periodic else model.wrapped(algebra, image)

    @property
    def is_neural(self) -> bool:
        return all(part.kind == "network" for part in vars(self).values() if part)

    @property
    def format(self) -> int:
        """The oldest format of certificates that can hold it."""
        return max(_format(self.to_document()), 1 if self.is_neural else 2)

    def to_document(self) -> Document:
        return {name: part.to_document() for name, part in vars(self).items() if part}


def _format(part: Document) -> int:
    names = part.get("activation", ())
    is_mixed = not set([names] if isinstance(names, str) else names) <= set(ACTIVATIONS)
    texts = [part.get(key) for key in ("definitions", "observation", "action")]
    if part.get("kind") == "formula" or "head" in part or is_mixed or has_calls_of_format_4(texts):
        return 4
    is_plain = part.get("activation", "tanh") in ("tanh", "relu", "sigmoid", "softplus")
    held = (part.get(key) for key in ("barrier", "controller", "network"))
    inner = map(_format, [*part.get("parts", ()), *filter(None, held)])
    return max([1 if is_plain and part.get("kind") != "policy" else 3, *inner])


class _CandidateFile(AnyCase):
    """Other keys are allowed, so that a certificate or an iteration's record is a candidate."""

    barrier: dict
    controller: dict | None = None


def parse_candidate(document: object, model: Model, source: Source) -> Candidate:
    try:
        file = _CandidateFile.model_validate(document)
    except ValidationError as error:
        raise source.explain(error, _CandidateFile) from None
    whole, inputs = Stored(document, (), model, source, read_barrier), len(model.inputs)
    barrier = read_barrier(whole.part(file.barrier, "barrier"))
    if (file.controller is None) != (inputs == 0):
        remedy = "Add a controller." if inputs else "Remove the controller."
        raise whole.error(f"the problem has {inputs} inputs. {remedy}", "controller")
    if file.controller is None:
        return Candidate(barrier, None)
    return Candidate(barrier, read_controller(whole.part(file.controller, "controller")))
