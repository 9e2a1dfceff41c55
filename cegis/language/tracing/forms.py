"""How JAX's operations and library functions are spelt in a problem file."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from cegis.language.tracing.entries import is_symbolic

_UNARY = ("sin", "cos", "tan", "tanh", "asin", "acos", "atan", "exp", "log", "sqrt")
NUMERIC = {
    **{name: name + "({})" for name in (*_UNARY, "abs", "sign", "floor", "softplus")},
    **{name: name + "({}, {})" for name in ("min", "max", "atan2", "hypot", "solve")},
    "add": "{} + {}",
    "add_any": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "pow": "{} ** {}",
    "neg": "-{}",
    "square": "{} ** 2",
    "rsqrt": "1 / sqrt({})",
    "logistic": "0.5 + 0.5 * tanh({} / 2)",
    "exp2": "2 ** {}",
    "log1p": "log(1 + {})",
    "expm1": "exp({}) - 1",
    "sinh": "(exp({0}) - exp(-{0})) / 2",
    "cosh": "(exp({0}) + exp(-{0})) / 2",
    "asinh": "log({0} + sqrt({0} ** 2 + 1))",
    "atanh": "log((1 + {0}) / (1 - {0})) / 2",
    "clamp": "clip({1}, {0}, {2})",
    "ceil": "-floor(-{})",
    "rem": "sign({0}) * (abs({0}) % abs({1}))",
    "remainder": "{} % {}",
    "logaddexp": "{1} + softplus({0} - {1})",
    "elu": "max({0}, 0) + exp(min({0}, 0)) - 1",
    "_interp": "interp({}, {}, {})",
    "choose": "{2} if {0} else {1}",
    "entry": "{}[{}]",
}
LOGICAL = {
    "lt": "({} < {})",
    "le": "({} <= {})",
    "gt": "({} > {})",
    "ge": "({} >= {})",
    "eq": "({0} <= {1} <= {0})",
    "ne": "(not {0} <= {1} <= {0})",
    "and": "({} and {})",
    "or": "({} or {})",
    "not": "(not {})",
    "choose_truth": "({0} and {2} or not {0} and {1})",
    "is_finite": "(0 * {} < 1)",  # undefined where the operand is
}
NOT_ON_INTEGERS = ("div", "rem", "pow", "and", "or", "not")  # there they mean something else
REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
NESTED = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
# JAX writes these with guards and pivots, which have no bounds or poor ones.
_WHOLE: dict[str, tuple[Callable[..., Any], int]] = {
    "_interp": (jnp.interp, 3),
    "hypot": (jnp.hypot, 2),
    "remainder": (jnp.remainder, 2),
    "softplus": (jax.nn.softplus, 1),
    "logaddexp": (jnp.logaddexp, 2),
    "elu": (jax.nn.elu, 1),
    "solve": (jnp.linalg.solve, 2),
    "inv": (jnp.linalg.inv, 1),
}


def library_function(equation: Any, body: Any, operands: list[np.ndarray]) -> str | None:
    """Which of JAX's functions this call is. A derivative has its name, but not its values."""
    source = str(getattr(body.jaxpr.debug_info, "func_src_info", "")).replace("\\", "/")
    name = source.partition(" ")[0]
    function, count = _WHOLE.get(name, (None, 0))
    fits = "/jax/_src/" in source and (len(operands), len(equation.outvars)) == (count, 1)
    if not (function and fits and equation.outvars[0].aval.dtype.kind == "f"):
        return None
    rng = np.random.default_rng(0)
    for size in (0.1, 1.0, 3.0, 100.0):
        trial = [
            (size * rng.normal(size=a.shape) if is_symbolic(a) else a).astype(place.aval.dtype)
            for a, place in zip(operands, equation.invars, strict=True)
        ]
        try:
            (found,), wanted = jaxpr_as_fun(body)(*trial), function(*trial)
        except (TypeError, ValueError):
            return None
        if found.shape != wanted.shape or not np.allclose(found, wanted, 1e-6, 0):
            return None
    return name
