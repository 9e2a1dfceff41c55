"""Users' text in C. Our own names begin with P_ until the prefix replaces that."""

import re
from collections.abc import Sequence

from cegis.errors import InputError, quoted


def require_a_c_name(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", prefix):
        raise InputError(f"--prefix: {quoted(prefix)} is not a C name. Use letters, digits and _.")


def prefixed(text: str, prefix: str) -> str:
    """In one pass, as a prefix may itself begin with P_."""
    return re.sub(
        r"\bP_(?=(\w))", lambda m: f"{prefix.upper() if m[1].isupper() else prefix}_", text
    )


def comment(text: str) -> str:
    """Unable to end the comment, form a trigraph, or pass for one of our names."""
    return re.sub(
        r"[^\w .,:+=<>()-]|(?<=P)_", lambda m: f"\\u{ord(m[0]):04x}", text, flags=re.ASCII
    )


def listed(names: Sequence[str]) -> str:
    return comment(", ".join(names)) or "none"


def string(text: str) -> str:
    """A literal of its bytes in UTF-8."""
    data = text.encode(errors="backslashreplace")
    return '"' + re.sub(rb"[^\w ]|(?<=P)_", lambda m: b"\\%03o" % m[0][0], data).decode() + '"'


def endings(names: Sequence[str]) -> list[str]:
    """Distinct ends of identifiers. A name in ASCII stays as it is."""
    found: list[str] = []
    for name in names:
        text = re.sub(r"\W", lambda m: f"u{ord(m[0]):04x}", name, flags=re.ASCII)
        while text != name and text in (*names, *found):
            text += "_"
        found.append(text)
    return found
