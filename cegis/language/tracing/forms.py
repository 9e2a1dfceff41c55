"""How JAX's operations and library functions are spelt in a problem file."""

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
