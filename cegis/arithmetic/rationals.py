"""Exact linear algebra on fractions."""

from collections.abc import Sequence
from fractions import Fraction

from flint import fmpq, fmpq_mat

from cegis.arithmetic.constants import Constant


def rational_matrix(rows: Sequence[Sequence[Fraction | float]], columns: int) -> fmpq_mat:
    entries = [fmpq(*entry.as_integer_ratio()) for row in rows for entry in row]
    return fmpq_mat(len(rows), columns, entries)


def fractions(matrix: fmpq_mat) -> list[list[Fraction]]:
    return [[Fraction(int(x.p), int(x.q)) for x in row] for row in matrix.tolist()]


def combine(weights: Sequence[Fraction], values: Sequence[Constant]) -> Constant:
    low = high = Fraction(0)
    for weight, value in zip(weights, values, strict=True):
        low += weight * (value.low if weight > 0 else value.high)
        high += weight * (value.high if weight > 0 else value.low)
    return Constant.between(low, high)
