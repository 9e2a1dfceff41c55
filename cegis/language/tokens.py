"""Splits an expression into tokens, and gives each the one spelling that certificates store."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

from cegis.arithmetic.constants import ExpressionError
from cegis.errors import quoted
from cegis.language.calls import CALLS, name_hint
from cegis.support import limits

KEYWORDS = ("and", "or", "not")
# Format 1 has only these words. Any other that is built in may also be declared as a name.
RESERVED = (
    *("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "abs", "clip", "min", "max"),
    *KEYWORDS,
    "pi",
)
_CALLED = {word: name for name, call in CALLS.items() for word in (name, *call.spellings)}
_WORDS = {word: name for word, name in _CALLED.items() if name in RESERVED}
_WORDS |= {word: word for word in (*KEYWORDS, "pi", "if", "else")} | {"π": "pi"}
_SIGNS = {
    **{sign: sign for sign in ("**", "<=", ">=", *"+-*/<>(),[]@%")},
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
    rf"|(?P<module>(?i:np|jnp|numpy|math)\.(?:linalg\.)?)?(?P<name>{_NAME})"
    rf"|(?P<raised>⁻?[{_RAISED}]+)"
    r"|(?P<sign>\*\*|<=|>=|=<|==|!=|&&|\|\||.))",
    re.DOTALL,
)
# British print raises the decimal point. Beside a number that has a point, it is a product.
_RAISED_POINT = re.compile(r"(?<![\w.])([0-9]+)[·⋅]([0-9]+)(?![0-9.])")


class Token(NamedTuple):
    kind: str  # number, name or sign
    text: str
    spaced: bool


def normalised_name(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def is_name(text: str) -> bool:
    return len(text) <= 100 and re.fullmatch(_NAME, text) is not None and text.isidentifier()


def _matches(text: str) -> list[tuple[str, ...]]:
    """For each token: the space before it, then its number, module, name, raised digits, sign."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ExpressionError(
            f"it is over the limit of {limits.EXPRESSION_CHARACTERS:,} characters. "
            "Name its parts under `definitions`."
        )
    return _TOKEN.findall(normalised_name(text.rstrip().rstrip("\u200b")))


def token_count(text: str) -> int:
    # Raised digits count as they are stored, so that a certificate is within the limit too.
    matches = _matches(text)
    extra = 0 if text.isascii() else sum(1 + ("⁻" in match[4]) for match in matches if match[4])
    return len(matches) + extra


def tokenise(text: str, declared: Container[str]) -> list[Token]:
    if not text.isascii() and (found := _RAISED_POINT.search(text)):
        raise ExpressionError(
            f"{quoted(found[0])} may be a decimal or a product. Write {found[1]}.{found[2]} or "
            f"{found[1]}*{found[2]}."
        )
    tokens, after_raised = [], False
    matches = _matches(text)
    for index, (space, number, module, name, raised, sign) in enumerate(matches, 1):
        if after_raised and (raised or sign in ("**", "^")):
            raise ExpressionError("a power follows a raised digit. Add brackets, as in (x²)**3.")
        after_raised = bool(raised)
        if sign == "." and index < len(matches) and (hint := name_hint(f".{matches[index][3]}")):
            raise ExpressionError(hint)  # YAML's own .inf
        if sign:
            tokens.append(_sign(sign, bool(space)))
        elif number:
            tokens.append(Token("number", number.replace("−", "-").replace("–", "-"), bool(space)))
        elif name:
            called = index < len(matches) and matches[index][5] == "("
            if module or name not in declared:
                name = (called and _CALLED.get(name.lower())) or _word(module, name)
            tokens.append(Token("sign" if name in KEYWORDS else "name", name, bool(space)))
        else:
            digits = raised.translate(_LOWERED)
            tokens.append(Token("sign", "**", False))
            tokens.extend([Token("sign", "-", False)] * digits.startswith("-"))
            tokens.append(Token("number", digits.lstrip("-"), False))
    return tokens


def _word(module: str, name: str) -> str:
    if module and name.lower() not in _WORDS:
        raise ExpressionError(
            name_hint(module + name)
            or f"{quoted(module + name)} is not supported. Use pi or one of: {', '.join(CALLS)}."
        )
    if plain_name(name) is None:
        raise ExpressionError(
            f"{quoted(name)} holds a raised letter, and no such name is declared. For a power, "
            "write k**n."
        )
    return _WORDS.get(name.lower(), name)


def plain_name(name: str) -> str | None:
    """What lookalikes share; None with a raised letter, since kⁿ is no way to write kn."""
    if name.isascii():
        return name
    raised = any(unicodedata.decomposition(letter).startswith("<super>") for letter in name)
    return None if raised else unicodedata.normalize("NFKC", name)


@functools.cache
def _sign(text: str, spaced: bool) -> Token:
    if text in _SIGNS:
        return Token("sign", _SIGNS[text], spaced)
    if text in ("=", "==", "!="):
        raise ExpressionError(f"{quoted(text)} is not supported. Compare with <, <=, > or >=.")
    raise ExpressionError(
        name_hint(text)
        or f"{quoted(text)} cannot stand in an expression. "
        "Use numbers, names, functions, brackets and + - * / ** % @."
    )


def is_of_format_1(tokens: list[Token]) -> bool:
    for before, token in itertools.pairwise([Token("sign", "", False), *tokens]):
        after_operand = before.kind != "sign" or before.text == ")"
        new_call = token.text == "(" and before.kind == "name" and before.text not in RESERVED
        if token.text in ("[", "@", "%") or new_call or (token.text == "if" and after_operand):
            return False
    return True


def spelled(tokens: list[Token]) -> str:
    """The tokens as text, spaced as the user spaced them."""
    pieces, previous = [], ""
    for token in tokens:
        apart = token.spaced or token.text in KEYWORDS or previous in KEYWORDS
        pieces.append(" " * apart + token.text)
        previous = token.text
    return "".join(pieces).strip()
