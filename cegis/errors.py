"""The two kinds of failure that are reported as a message instead of a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the place and the remedy."""


class ResourceError(RuntimeError):
    """The disk or the cluster failed. The work so far can be resumed."""


def quoted(text: object, limit: int = 60) -> str:
    """Users' text for a message: shortened, with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a word that is not among the known ones."""
    choices = list(known)
    close = [choice for choice in choices if choice.lower() == word.lower()]
    close = close or difflib.get_close_matches(word[:100], choices[:200], n=1, cutoff=0.66)
    if close:
        return f"Did you mean {quoted(close[0])}?"
    return f"Use one of: {', '.join(choices[:30])}." if choices else "Only numbers can stand here."
