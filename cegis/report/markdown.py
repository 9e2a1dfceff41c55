"""Users' text in MLflow's descriptions, which are Markdown and have a limit."""

import re

from cegis.support.files import legible

LIMIT = 5000  # bytes of a tag that every store takes


def plain(text: str, limit: int | None = None) -> str:
    """With no character that Markdown or HTML would act on. It is cut after `limit` bytes."""
    text = " ".join(legible(text).split())
    text = re.sub(r"[\\`*_|<>\[\]&~$]|^[-+#]", lambda found: f"&#{ord(found[0])};", text)
    if limit is None or fits(text, limit):
        return text
    return re.sub(r"&#?\d*$", "", text.encode()[:limit].decode(errors="ignore")) + "..."


def prose(text: str, limit: int | None = None) -> str:
    """Of our own sentences, without the backticks that mark code."""
    return plain(text.replace("`", ""), limit)


def fits(text: str, room: int = LIMIT) -> bool:
    return len(text.encode()) <= room


def cut(text: str) -> str:
    """For a tag that is no Markdown."""
    text = legible(text)
    return text if fits(text) else text.encode()[: LIMIT - 3].decode(errors="ignore") + "..."
