"""Names in any script. An SVG leaves its text to the reader's fonts; a PNG needs one here."""

import functools
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_OWN = "DejaVu Sans"  # comes with Matplotlib


def _has(path: str, letter: str) -> bool:
    with suppress(OSError, RuntimeError):
        font = FT2Font(path)
        return bool(font.scalable and font.get_char_index(ord(letter)))
    return False


@functools.cache
def _installed() -> list[str]:
    """Matplotlib's own list is not renewed when a font is installed."""
    return sorted(font_manager.findSystemFonts())


@functools.cache
def _family_for(letter: str) -> str | None:
    if letter.isascii() or _has(font_manager.findfont(_OWN), letter):
        return _OWN
    for path in _installed():
        if _has(path, letter):
            with suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
                return str(FT2Font(path).family_name)
    return None


def can_draw(text: str) -> bool:
    return all(map(_family_for, text))


def fit_fonts(figure: Figure) -> None:
    """A letter that no installed font has becomes its escape, which says more than a box."""
    for text in figure.findobj(Text):
        if not (words := text.get_text()).isascii():
            families = [_family_for(letter) for letter in words]
            text.set_fontfamily(list(dict.fromkeys([_OWN, *filter(None, families)])))
            pairs = zip(words, families, strict=True)
            text.set_text("".join(c if family else ascii(c)[1:-1] for c, family in pairs))
