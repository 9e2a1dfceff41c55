"""A barrier that is an expression of the states."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from cegis.arithmetic.algebra import Algebra, Value
from cegis.arithmetic.program import Program
from cegis.candidate.protocols import STATIC
from cegis.candidate.stored import KindFields, Stored
from cegis.language.schema import Expression, Expressions
from cegis.support.types import ArrayModule, Document, Tensor
from cegis.system.symmetry import repeats


class _Fields(KindFields):
    definitions: dict[str, Expressions] = {}  # noqa: RUF012
    h: Expression


@dataclass(frozen=True, eq=False)
class Formula:
    """Unlike the other kinds it may jump, or be undefined. No bound holds where it is undefined."""

    kind: ClassVar[str] = "formula"
    program: Program = field(metadata=STATIC)
    is_periodic: bool = field(metadata=STATIC)
    scales: tuple[float, ...] = field(metadata=STATIC)  # 0 for a state that it does not use
    texts: str = field(metadata=STATIC)  # as JSON

    @property
    def has_jumps(self) -> bool:
        return self.program.has_jumps

    def pieces(self, algebra: Algebra[Value], x: Sequence[Value]) -> Sequence[Value]:
        return self.program.run(algebra, list(x))

    def directions(self, xp: ArrayModule) -> Tensor:
        return xp.asarray(np.diag(self.scales))

    def to_document(self) -> Document:
        return {"kind": self.kind, **json.loads(self.texts)}

    @classmethod
    def read(cls, stored: Stored) -> Self:
        scope, model = (
            stored.scope(stored.fields(_Fields).model_dump(exclude={"kind"})),
            stored.model,
        )
        height = scope.number(("h",))
        program, exact = (scope.builder.program([height], exact) for exact in (False, True))
        if not (used := program.variables()):
            raise stored.error("it depends on no state. Write h as an expression of them.", "h")
        ends = model.states.ends
        is_periodic = bool(model.periodic) and all(
            repeats(exact, axis, ends[axis][1] + -ends[axis][0]) for axis in model.periodic
        )
        scales = tuple(
            (axis in used) / half for axis, half in enumerate(model.states.half.tolist())
        )
        texts = json.dumps({key: value for key, value in scope.document.items() if value})
        return cls(program, is_periodic, scales, texts)
