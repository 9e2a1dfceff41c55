"""C that checks a target's arithmetic against what the filter's intervals assume of it."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from flint import arb, ctx

from cegis.arithmetic.c.source import c_type, literal, suffix
from cegis.arithmetic.intervals import DOUBLE, FUNCTION_ULPS, SINGLE

# Half of what the intervals allow: a function such as tanh adds roundings to those of libm's exp.
_ULPS = FUNCTION_ULPS // 2
_POINTS = 40
# For each function: the range in which it is tried most, and an argument at which it is undefined.
_FUNCTIONS = {
    "sin": (-7, 7, np.inf),
    "cos": (-7, 7, np.inf),
    "tan": (-7, 7, np.inf),
    "asin": (-1, 1, 1.5),
    "atan": (-9, 9, np.nan),
    "tanh": (-0.01, 0.01, np.nan),
    "exp": (-60, 60, np.nan),
    "expm1": (-9, 9, np.nan),
    "log": (0, 9, -1),
    "log1p": (-1, 9, -2),
    "sqrt": (0, 9, -1),
    "floor": (-9, 9, np.nan),
    "ceil": (-9, 9, np.nan),
    "pow": (0, 9, -1),
}
_ALSO = {"asin": (1 - 2.0**-20, -1.0), "log": (1 + 2.0**-20, 1e-30, 1e30), "tanh": (-3.0, 40.0)}
_NEAR_ZERO = ("sin", "cos", "log")  # these may err relative to 1
_EXPONENTS = 0.5, 1.5, -0.75, 2.25

_CHECKS = """/* Through volatile, so that the target computes, and not the compiler. */
static int P_check_rounding(P_reporter report) {
    volatile P_real zero = 0, tiny = $tiny, a, b, c;
    int failures = 0;
    for (int row = 0; row < P_ROWS(P_rounded); row++) {
        const P_real *given = P_rounded[row];
        a = given[0], b = given[1];
        c = a + b, failures += P_expect(c == given[2], report, "rounding of +", row);
        c = a * b, failures += P_expect(c == given[3], report, "rounding of *", row);
        c = a / b, failures += P_expect(c == given[4], report, "rounding of /", row);
    }
    a = zero / zero, b = 1 / zero, c = b * zero;
    failures += P_expect(a != a && !(a <= zero) && !(a >= zero) && c != c, report, "NaN", 0);
    failures += P_expect(b > 1 && b == b / 2, report, "infinity", 0);
    c = tiny / 32;
    return failures + P_expect(c * 32 == tiny, report, "underflow", 0);
}

/* A row has an argument, an exponent, the true value as a sum of two, and the error allowed. */
static int P_check_libm(P_reporter report) {
    int failures = 0;
    for (const P_function *f = P_functions; f->name; f++) {
        for (int row = 0; row < f->count; row++) {
            const P_real *given = f->rows[row];
            volatile P_real x = given[0], exponent = given[1], y = f->value(x, exponent);
            const P_real error = (y - given[2]) - given[3];
            const int right = given[2] != given[2] ? y != y : fabs$f(error) <= given[4];
            failures += P_expect(right, report, f->name, row);
        }
    }
    return failures;
}"""


def table(rows: Iterable[Iterable[float]], real: str) -> str:
    lines = (f"    {{{', '.join(literal(value, real) for value in row)}}}" for row in rows)
    return "{\n" + ",\n".join(lines) + "\n}"


def arithmetic_checks(source: str, dtype: np.dtype) -> str:
    """`P_check_rounding`, and `P_check_libm` for the functions that this source calls."""
    real, rng = c_type(dtype), np.random.default_rng(0)
    unit, tiny = DOUBLE if dtype == np.float64 else SINGLE
    f, body = suffix(real), source[source.index("\nP_PART void") :]
    used = [name for name in _FUNCTIONS if re.search(rf"\b{name}{f}\(", body)]
    used = sorted({*used, *(("exp", "tanh") if "P_tanh(" in body else ())})
    parts, entries = (
        [f"static const P_real P_rounded[][5] = {table(_rounded(dtype, rng), real)};"],
        [],
    )
    bodies = {name: f"return {name}{f}({'x, p' if name == 'pow' else 'x'});" for name in used}
    if {"sin", "cos"} <= {*used}:  # a compiler joins the two into a call of sincos
        for name, other in (("sin", "cos"), ("cos", "sin")):
            bodies[f"{name}_with_{other}"] = (
                f"volatile P_real y = {other}{f}(x); (void)y; {bodies[name]}"
            )
    for name in used:
        rows = table(_true_values(name, dtype, unit, rng), real)
        parts.append(f"static const P_real P_rows_of_{name}[][5] = {rows};")
    for name, text in bodies.items():
        rows = f"P_rows_of_{name.partition('_')[0]}"
        parts.append(f"static P_real P_try_{name}(P_real x, P_real p) {{ (void)p; {text} }}")
        entries.append(f'    {{"{name.replace("_", " ")}", P_try_{name}, {rows}, P_ROWS({rows})}},')
    parts += [
        "typedef struct {\n    const char *name;\n    P_real (*value)(P_real, P_real);\n"
        "    const P_real (*rows)[5];\n    int count;\n} P_function;",
        "\n".join(["static const P_function P_functions[] = {", *entries, "    {0, 0, 0, 0}\n};"]),
        _CHECKS.replace("$tiny", literal(tiny, real)).replace("$f", f),
    ]
    return "\n\n".join(parts)


def _rounded(dtype: np.dtype, rng: np.random.Generator) -> np.ndarray:
    """Two numbers, and their sum, product and quotient to nearest. The first are ties."""
    step = np.finfo(dtype).eps
    ties = [[1, step / 2], [1 + step, step / 2], [-1, -step / 2], [1, 0.75 * step], [-1, -step]]
    a, b = np.vstack([ties, rng.normal(size=(16, 2))]).astype(dtype).T
    return np.column_stack([a, b, a + b, a * b, a / b])


def _true_values(
    name: str, dtype: np.dtype, unit: float, rng: np.random.Generator
) -> list[Sequence[float]]:
    low, high, undefined = _FUNCTIONS[name]
    x = [*rng.uniform(low, high, _POINTS), *(high * 10.0 ** -np.arange(0, 12, 2))]
    x += _ALSO.get(name, ())
    if name in ("sin", "cos", "tan"):  # where the reduction of the argument cancels
        x += [*(np.pi / 2 * np.array([1, 2, 3, 4, -5, 101, 2**14 + 1])), 1e3, 1e5, 1e9, 1e20]
    rows: list[Sequence[float]] = [[point, 0.5, np.nan, 0, 0] for point in (np.nan, undefined)]
    with ctx.workprec(300):
        for index, point in enumerate(np.array(x, dtype).tolist()):
            exponent = _EXPONENTS[index % len(_EXPONENTS)]
            true = arb(point) ** arb(exponent) if name == "pow" else getattr(arb(point), name)()
            first = float(np.array(float(true), dtype))
            size = max(abs(first), name in _NEAR_ZERO) * (name not in ("floor", "ceil"))
            rows.append([point, exponent, first, float(true - first), _ULPS * unit * size])
    return rows
