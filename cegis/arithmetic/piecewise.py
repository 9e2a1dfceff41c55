"""A continuous, piecewise affine map: the minimiser of a quadratic program, by active set."""

from typing import NamedTuple

from cegis.support.types import ArrayModule, Tensor


class AffineMaps(NamedTuple):
    """`matrix @ c + offset` for each active set. Entries are the nearest floats to the truth,
    except that `offset` may be off by `error` more, when a limit is irrational."""

    matrix: Tensor  # (pieces, rows, inputs)
    offset: Tensor  # (pieces, rows)
    error: Tensor  # (pieces, rows)


class Pieces(NamedTuple):
    """A piece's `solution` is the minimiser wherever all of its `violation` rows are <= 0.

    Every c has such a piece, since some linearly independent active rows carry its multipliers.
    """

    solution: AffineMaps
    violation: AffineMaps  # per row of G: minus its multiplier if active, else its excess

    def at(self, xp: ArrayModule, c: Tensor) -> Tensor:
        """For each column of c, in floats: the piece that is violated least."""
        worst = (self.violation.matrix @ c + self.violation.offset[..., None]).max(1)
        matrix, offset = (xp.asarray(table)[worst.argmin(0)] for table in self.solution[:2])
        return (matrix * c.T[:, None, :]).sum(-1).T + offset.T
