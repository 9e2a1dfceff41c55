"""Splits an expression into tokens, and gives each the one spelling that certificates store."""

import re
import unicodedata
from collections.abc import Container, Iterator
from typing import NamedTuple

from cegis import limits
from cegis.errors import quoted
from cegis.problem.constants import ExpressionError

SMOOTH_FUNCTIONS = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt")
FUNCTIONS = (*SMOOTH_FUNCTIONS, "abs", "clip", "min", "max")
KEYWORDS = ("and", "or", "not")
RESERVED = (*FUNCTIONS, *KEYWORDS, "pi")

_WORDS = {word: word for word in RESERVED} | {
    "arctan": "atan",
    "ln": "log",
    "fabs": "abs",
    "absolute": "abs",
    "minimum": "min",
    "maximum": "max",
    "π": "pi",
}
_SIGNS = {
    **{sign: sign for sign in ("**", "<=", ">=", *"+-*/<>(),")},
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    **dict.fromkeys(("≤", "⩽", "≦", "=<"), "<="),
    **dict.fromkeys(("≥", "⩾", "≧"), ">="),
    **dict.fromkeys(("&&", "&", "∧"), "and"),
    **dict.fromkeys(("||", "|", "∨"), "or"),
    **dict.fromkeys("!¬", "not"),
    "^": "**",
    "÷": "/",
}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻", "0123456789-")
_NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b]*)(?:"
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?)"
    rf"|(?P<module>(?:np|jnp|numpy|math)\.)?(?P<name>{_NAME})"
    rf"|(?P<raised>⁻?[{_RAISED}]+)"
    r"|(?P<sign>\*\*|<=|>=|=<|==|!=|&&|\|\||.))",
    re.DOTALL,
)


class Token(NamedTuple):
    kind: str  # number, name or sign
    text: str
    spaced: bool


def normalised_name(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def is_name(text: str) -> bool:
    return len(text) <= 100 and re.fullmatch(_NAME, text) is not None and text.isidentifier()


def _matches(text: str) -> Iterator[re.Match[str]]:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ExpressionError(
            f"it is over the limit of {limits.EXPRESSION_CHARACTERS:,} characters. "
            "Name its parts under `definitions`."
        )
    return _TOKEN.finditer(normalised_name(text.rstrip().rstrip("\u200b")))


def token_count(text: str) -> int:
    # Raised digits count as they are stored, so that a certificate is within the limit too.
    return sum(2 + ("⁻" in match[0]) if match["raised"] else 1 for match in _matches(text))


def tokenise(text: str, declared: Container[str]) -> list[Token]:
    tokens, raised = [], False
    for match in _matches(text):
        spaced = bool(match["space"])
        if raised and (match["raised"] or match["sign"] in ("**", "^")):
            raise ExpressionError("a power follows a raised digit. Add brackets, as in (x²)**3.")
        raised = bool(match["raised"])
        if match["number"]:
            tokens.append(Token("number", re.sub("[−–]", "-", match["number"]), spaced))
        elif name := match["name"]:
            if match["module"] or name not in declared:
                if match["module"] and name.lower() not in _WORDS:
                    raise ExpressionError(
                        f"{quoted(match['module'] + name)} is not supported. "
                        f"Use pi or one of: {', '.join(FUNCTIONS)}."
                    )
                name = _WORDS.get(name.lower(), name)
            tokens.append(Token("sign" if name in KEYWORDS else "name", name, spaced))
        elif match["raised"]:
            digits = match["raised"].translate(_LOWERED)
            tokens.append(Token("sign", "**", False))
            tokens.extend([Token("sign", "-", False)] * digits.startswith("-"))
            tokens.append(Token("number", digits.lstrip("-"), False))
        else:
            tokens.append(Token("sign", _sign(match["sign"]), spaced))
    return tokens


def _sign(text: str) -> str:
    if text in _SIGNS:
        return _SIGNS[text]
    if text in ("=", "==", "!="):
        raise ExpressionError(f"{quoted(text)} is not supported. Compare with <, <=, > or >=.")
    raise ExpressionError(
        f"{quoted(text)} cannot stand in an expression. "
        "Use numbers, names, functions, round brackets and + - * / **."
    )


def spelled(tokens: list[Token]) -> str:
    """The tokens as text, spaced as the user spaced them."""
    pieces, previous = [], ""
    for token in tokens:
        apart = token.spaced or token.text in KEYWORDS or previous in KEYWORDS
        pieces.append(" " * apart + token.text)
        previous = token.text
    return "".join(pieces).strip()
