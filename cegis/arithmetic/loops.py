"""Loops that XLA compiles once. Unrolled, it would recompute each turn in every later one."""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np

from cegis.arithmetic.algebra import Carry, Row
from cegis.arithmetic.bounds.arrays import holds_jax
from cegis.support.types import Tensor


def looped(body: Callable[[Carry, Row], Carry], start: Carry, rows: Sequence[Row]) -> Carry:
    if not holds_jax(start):
        for row in rows:
            start = body(start, row)
        return start
    import jax

    table = np.array(rows, jax.tree.leaves(start)[0].dtype)
    return jax.lax.scan(lambda carry, row: (body(carry, row), None), start, table)[0]


def bounded_loop(
    most: int, is_open: Callable[[Carry], Tensor], turn: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """JAX's while loop, whose condition fails within `most` turns. In C it counts to that bound."""
    import jax

    with jax.named_scope(f"at_most_{most}"):
        return jax.lax.while_loop(is_open, turn, start)


def stepped(advance: Callable[[Carry], Carry], start: Carry, count: int) -> list[Carry]:
    """`start`, and the value after each step."""
    path = [start]
    if count == 1 or not holds_jax(start):
        for _ in range(count):
            path.append(advance(path[-1]))
        return path
    import jax

    ends = jax.lax.scan(lambda x, _: (advance(x),) * 2, start, length=count)[1]
    return path + [jax.tree.map(itemgetter(index), ends) for index in range(count)]
