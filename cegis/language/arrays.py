"""Vectors and matrices as lists of values. Their operations are written out entry by entry."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from cegis.arithmetic.constants import ONE, ZERO, Constant, ExpressionError
from cegis.arithmetic.program import Builder, Value
from cegis.support import limits

Array: TypeAlias = Any  # a value, a list of values, or a list of such lists
Matrix = list[list[Value]]


def shape(array: Array) -> tuple[int, ...]:
    return (len(array), *shape(array[0])) if isinstance(array, list) else ()


def described(array: Array) -> str:
    sides = shape(array)
    return ("a number", "a vector of {}", "a {} x {} matrix")[len(sides)].format(*sides)


def entries(array: Array) -> list[Value]:
    return [x for part in array for x in entries(part)] if isinstance(array, list) else [array]


def listed(items: list[Array]) -> Array:
    if not 0 < len(items) <= limits.MATRIX_SIDE:
        raise ExpressionError(
            f"a list has {len(items):,} entries. It needs at least one, and the limit is "
            f"{limits.MATRIX_SIDE}."
        )
    for item in items:
        if shape(item) != shape(items[0]):
            raise ExpressionError(
                f"the shapes do not fit: a list holds {described(items[0])} and "
                f"{described(item)}. Make its entries alike."
            )
    if len(shape(items)) > 2:
        raise ExpressionError("lists are nested three deep. Use a vector or a matrix.")
    return items


def each(builder: Builder, operation: Callable[..., Value], name: str, *arrays: Array) -> Array:
    """Entry by entry. A number goes with every entry."""
    lists = [array for array in arrays if isinstance(array, list)]
    if not lists:
        return operation(*arrays)
    for other in lists:
        if shape(other) != shape(lists[0]):
            remedy = "For a matrix product, write @." if name == "*" else "Make them alike."
            raise ExpressionError(
                f"the shapes do not fit: {name} has {described(lists[0])} and "
                f"{described(other)}. {remedy}"
            )
    builder.spend(count := len(lists[0]))
    rows = zip(*(a if isinstance(a, list) else [a] * count for a in arrays), strict=True)
    return [each(builder, operation, name, *row) for row in rows]


def indexed(array: Array, index: Array) -> Array:
    if not isinstance(array, list):
        raise ExpressionError("a number has no entries. Remove the index.")
    if not isinstance(index, Constant) or index.whole is None:
        raise ExpressionError("an index must be a constant whole number. To choose, use `if`.")
    if not -len(array) <= index.whole < len(array):
        raise ExpressionError(
            f"the index {float(index):g} is out of range for {described(array)}. "
            f"Count from 0 to {len(array) - 1}."
        )
    return array[index.whole]


def _is_zero(value: Value) -> bool:
    return isinstance(value, Constant) and value.is_zero


def _dot(builder: Builder, left: Sequence[Value], right: Sequence[Value]) -> Value:
    """Terms with a factor of exactly 0 are left out."""
    pairs = [pair for pair in zip(left, right, strict=True) if not any(map(_is_zero, pair))]
    builder.spend(1 + len(pairs))
    terms = [b if a == ONE else builder.multiply(a, b) for a, b in pairs]
    return functools.reduce(builder.add, terms) if terms else ZERO


def times(builder: Builder, a: Value, b: Value) -> Value:
    """For entries, whose zeros stay zeros."""
    return _dot(builder, [a], [b])


def _columns(array: Array) -> Matrix:
    return list(map(list, zip(*array, strict=True))) if len(shape(array)) == 2 else [array]


def product(builder: Builder, left: Array, right: Array) -> Array:
    if not shape(left) or shape(left)[-1:] != shape(right)[:1]:
        raise ExpressionError(
            f"the shapes do not fit: @ has {described(left)} on its left and {described(right)} "
            "on its right. A row of the left must be as long as a column of the right."
        )
    if len(shape(left)) == 2:
        return [product(builder, row, right) for row in left]
    builder.spend(len(entries(right)) // 16)  # even zeros take time to pass over
    row = [_dot(builder, left, column) for column in _columns(right)]
    return row if len(shape(right)) == 2 else row[0]


def cross(builder: Builder, a: Array, b: Array) -> Array:
    """Of vectors in the plane, it is the one component that is normal to it."""
    if shape(a) != shape(b) or shape(a) not in ((2,), (3,)):
        raise ExpressionError(
            f"the shapes do not fit: cross has {described(a)} and {described(b)}. It takes two "
            "vectors of 3, or two of 2."
        )

    def minor(i: int, j: int) -> Value:
        return builder.subtract(times(builder, a[i], b[j]), times(builder, a[j], b[i]))

    return [minor(1, 2), minor(2, 0), minor(0, 1)] if len(a) == 3 else minor(0, 1)


def solve(builder: Builder, matrix: Array, right: Array) -> Array:
    """Undefined just where the matrix is singular: no pivot is ever an entry that varies."""
    size = shape(right)[:1]
    if not size or shape(matrix) != size * 2:
        raise ExpressionError(
            f"the shapes do not fit: solve has {described(matrix)} and {described(right)}. "
            "It takes a square matrix, and a vector or matrix with as many rows."
        )
    if (count := size[0]) > limits.SOLVE_SIDE:
        raise ExpressionError(f"solve takes up to {limits.SOLVE_SIDE} rows. Split the system.")
    rows = [a + entries(b) for a, b in zip(matrix, right, strict=True)]
    unknown, used = list(range(count)), []
    while (found := _constant_pivot(rows, unknown)) is not None:
        pivot, column = rows.pop(found[0]), found[1]
        scale = builder.function("reciprocal", pivot[column])
        pivot = [_dot(builder, [scale], [x]) for x in pivot]
        for row in rows:
            factors = [ONE, builder.negate(row[column]) if not _is_zero(row[column]) else ZERO]
            row[:] = [_dot(builder, factors, pair) for pair in zip(row, pivot, strict=True)]
        unknown.remove(column)
        used.append((column, pivot))
    known, guard = _by_determinants(builder, rows, unknown, count)
    for column, pivot in reversed(used):
        factors = [ONE, *(builder.negate(pivot[other]) for other in known)]
        terms = zip(pivot[count:], *known.values(), strict=True)
        values = [_dot(builder, factors, term) for term in terms]
        known[column] = [builder.add(value, guard) if rows else value for value in values]
    result = [known[column] for column in range(count)]
    return result if len(shape(right)) == 2 else [row[0] for row in result]


def _constant_pivot(rows: Matrix, unknown: list[int]) -> tuple[int, int] | None:
    """The largest of the first column that has one."""
    for column in unknown:
        sizes = {
            index: abs(float(x))
            for index, row in enumerate(rows)
            if isinstance(x := row[column], Constant) and (x.low > 0 or x.high < 0)
        }
        # A varying diagonal, as a mass matrix has, is better left to the determinants.
        if sizes and (
            len(rows) > limits.VARYING_SOLVE_SIDE
            or all(isinstance(row[column], Constant) for row in rows)
        ):
            return max(sizes, key=sizes.__getitem__), column
    return None


def _by_determinants(
    builder: Builder, rows: Matrix, unknown: list[int], count: int
) -> tuple[dict[int, list[Value]], Value]:
    """Cramer's rule for the rest, and a zero that is undefined where that rest is singular."""
    if len(rows) > limits.VARYING_SOLVE_SIDE:
        raise ExpressionError(
            f"solve takes up to {limits.VARYING_SOLVE_SIDE} rows whose entries vary, and a "
            "matrix that is not singular. Split the system into blocks."
        )

    @functools.cache
    def minor(among: tuple[int, ...], columns: tuple[int, ...]) -> Value:
        if not among:
            return ONE
        cofactors = [cofactor(among, columns, 0, place) for place in range(len(columns))]
        return _dot(builder, cofactors, [rows[among[0]][column] for column in columns])

    def cofactor(among: tuple[int, ...], columns: tuple[int, ...], i: int, j: int) -> Value:
        value = minor(among[:i] + among[i + 1 :], columns[:j] + columns[j + 1 :])
        return builder.negate(value) if (i + j) % 2 else value

    whole = tuple(range(len(rows))), tuple(unknown)
    if (
        isinstance(determinant := minor(*whole), Constant)
        and determinant.low <= 0 <= determinant.high
    ):
        raise ExpressionError("the matrix of solve is singular. Check its entries.")
    inverse, known = builder.function("reciprocal", determinant), {}
    for j, column in enumerate(unknown):
        cofactors = [cofactor(*whole, i, j) for i in whole[0]]
        sums = (_dot(builder, cofactors, side) for side in _columns([r[count:] for r in rows]))
        known[column] = [builder.multiply(total, inverse) for total in sums]
    return known, builder.multiply(ZERO, inverse)
