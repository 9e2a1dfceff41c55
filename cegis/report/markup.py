"""Pieces of HTML. Every text that goes in is escaped."""

import base64
import json
import re
from collections.abc import Iterable
from html import escape

from cegis.support.files import legible
from cegis.support.types import Document


def text(words: object) -> str:
    return escape(legible(str(words)))


def prose(words: str) -> str:
    """What is between backticks becomes code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", text(words))


def paragraph(words: str | None, kind: str = "") -> str:
    return f"<p{f' class={kind}' * bool(kind)}>{prose(words)}</p>" if words else ""


def listed(lines: Iterable[str], tag: str = "ul") -> str:
    return f"<{tag}>{''.join(f'<li>{prose(line)}</li>' for line in lines)}</{tag}>"


def folded(title: str, body: str) -> str:
    return f"<details><summary>{title}</summary>{body}</details>"


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def data_script(document: Document) -> str:
    """With no < in it, nothing can end the element."""
    content = json.dumps(document, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script id="data" type="application/json">{content}</script>'


def swatch(colour: str, label: str, sign: str = "") -> str:
    style = f"color:{colour}" if sign else f"background:{colour}"
    return f'<span><i style="{style}">{sign}</i>{text(label)}</span>'
