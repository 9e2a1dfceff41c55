"""The report's pictures, as HTML."""

from collections.abc import Iterable, Sequence

from matplotlib.artist import Artist
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cegis.report import figures
from cegis.report.endings import final_picture
from cegis.report.markup import data_url, paragraph, swatch, text
from cegis.report.outcome import Outcome

_SIGNS = {"X": "✖", "o": "●", ".": "•"}


def _legend(handles: Sequence[Artist]) -> str:
    def entry(handle: Artist) -> str:
        label = str(handle.get_label())
        if isinstance(handle, Patch):
            return swatch(to_hex(handle.get_facecolor(), keep_alpha=True), label)
        assert isinstance(handle, Line2D)
        line = "╌" if handle.get_linestyle() == "--" else "—"
        return swatch(to_hex(handle.get_color()), label, _SIGNS.get(str(handle.get_marker()), line))

    return f'<p class="legend">{"".join(map(entry, handles))}</p>'


def _panels(shown: Iterable[figures.Panel]) -> str:
    """Each by itself, so that they wrap on a narrow screen."""

    def image(panel: figures.Panel) -> str:
        source = data_url("image/svg+xml", figures.rendered(figures.single(panel), "svg"))
        return f'<img alt="{text(panel.description)}" src="{source}">'

    return f'<div class="panels">{"".join(map(image, shown))}</div>'


def drawn(outcome: Outcome) -> tuple[str, str, bytes]:
    """How the run ended, its history, and a PNG of the former if the folder is to have one."""
    picture, failure, history, sheet = final_picture(outcome), outcome.failure, "", b""
    title = "The last candidate" if outcome.region else "The problem"
    title = "The set" if outcome.certificate else "How it fails" if failure else title
    story = paragraph(failure.story if failure else None)
    if len(outcome.records) > 2:
        history = _panels(figures.history_panels(outcome.records, not outcome.is_disputed))
    if outcome.certificate or failure:
        sheet = figures.rendered(figures.sheet(picture), "png")
    ending = f"<h2>{title}</h2>{story}{_legend(picture.legend)}{_panels(picture.panels)}"
    return ending, history, sheet
