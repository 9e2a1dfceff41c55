"""Whole pictures: of an iteration, of a certificate, and of a run's history."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import NamedTuple, ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cegis.certificate import Certificate
from cegis.language.problem import Problem
from cegis.report.colours import EDGE, FAILING, OTHER_FAILING, SAFE
from cegis.report.fonts import fit_fonts
from cegis.report.planes import RASTER, Plane, legend, planes
from cegis.report.region import Region
from cegis.support.terminal import printable
from cegis.support.types import Document

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
# Text stays text in an SVG, and the same picture gives the same file.
_STYLE = matplotlib.RcParams({"font.size": 10, "svg.fonttype": "none", "svg.hashsalt": "cegis"})
_WIDTH, _HEIGHT = 3.7, 3.4  # inches of a panel, whose text a phone then shows at its true size


def drawing(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Undefined states and glyphs that the font lacks are no cause for warnings."""

    @wraps(function)
    def draw(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        with (
            matplotlib.rc_context(_STYLE),
            np.errstate(all="ignore"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", UserWarning)
            return function(*arguments, **options)

    return draw


def grid(
    count: int, title: str, width: float = 4.2, height: float = 3.8
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure((width * columns + 0.6, height * rows + 0.7), layout="constrained")
    # A problem's name is text, even with dollar signs in it.
    figure.suptitle(printable(title), parse_math=False)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


@drawing
def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    if kind != "svg":
        fit_fonts(figure)
    figure.savefig(buffer, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


class Panel(NamedTuple):
    description: str
    draw: Callable[[Axes], object]


class Picture(NamedTuple):
    title: str
    panels: list[Panel]
    legend: list[Artist]


def _place(figure: Figure, panel: Panel, left: float, bottom: float) -> None:
    """At this corner, in inches. Matplotlib's own layout would take longer than the drawing."""

    def shares(*inches: float) -> tuple[float, float, float, float]:
        return tuple(np.divide(inches, np.tile(figure.get_size_inches(), 2)))

    axes = figure.add_axes(shares(left + 0.7, bottom + 0.5, _WIDTH - 0.9, _HEIGHT - 0.95))
    axes.locator_params(nbins=5)
    panel.draw(axes)
    labels = axes.yaxis.get_major_formatter().format_ticks(axes.get_yticks().tolist())
    room = 0.4 + 0.09 * max(map(len, labels), default=0)
    beside = 0.95 if axes.child_axes else 0.2  # a colour bar
    axes.set_position(shares(left + room, bottom + 0.5, _WIDTH - room - beside, _HEIGHT - 0.95))


@drawing
def sheet(picture: Picture) -> Figure:
    """All panels on one figure."""
    columns = 2 if len(picture.panels) == 4 else min(len(picture.panels), 3)
    rows, keys = math.ceil(len(picture.panels) / columns), max(columns, 2)
    width, foot = max(_WIDTH * columns, 5.2), 0.15 + 0.24 * math.ceil(len(picture.legend) / keys)
    figure = Figure((width, height := _HEIGHT * rows + foot + 0.3))
    figure.suptitle(printable(picture.title), y=1 - 0.1 / height, parse_math=False)
    for index, panel in enumerate(picture.panels):
        row, column = divmod(index, columns)
        left = (width - _WIDTH * columns) / 2 + _WIDTH * column
        _place(figure, panel, left, foot + _HEIGHT * (rows - 1 - row))
    figure.legend(handles=picture.legend, loc="lower center", ncols=keys, frameon=False)
    return figure


@drawing
def single(panel: Panel) -> Figure:
    _place(figure := Figure((_WIDTH, _HEIGHT)), panel, 0, 0)
    return figure


def _named(view: Plane) -> str:
    return " and ".join(view.model.states.names[axis] for axis in view.axes)


def candidate_picture(title: str, views: Sequence[Plane], failing: Document) -> Picture:
    def draw(view: Plane, panel: Axes) -> None:
        view.draw_sets(panel, "")
        view.draw_points(panel, failing)

    panels = [Panel(f"The sets over {_named(view)}", partial(draw, view)) for view in views]
    return Picture(title, panels, legend(failing, False, len(views[0].anchor) > 2, views[0]))


@drawing
def record_figure(problem: Problem, region: Region, record: Document) -> Figure:
    # It may be a home's proof alone, or one that the second prover will not confirm.
    outcome = record["outcome"].replace("certified", "its proof passed")
    title = f"{problem.name[:40]}, iteration {record['iteration']}: {outcome}"
    return sheet(candidate_picture(title, planes(region, 3), record["failing"]))


@drawing
def certificate_picture(certificate: Certificate, region: Region) -> Picture:
    """The sets, and then the controller and the proof's cells."""
    model, views = region.model, planes(region)
    is_flat = (
        len(model.states) == 2 and not region.resting
    )  # elsewhere a trajectory leaves the slice at once

    def draw(view: Plane, panel: Axes) -> None:
        view.draw_sets(panel, "")
        if is_flat:
            view.draw_trajectories(panel)

    panels = [Panel(f"The set over {_named(view)}", partial(draw, view)) for view in views]
    # Where there are many planes, they are enough to look at.
    for index, name in enumerate(
        model.inputs.names[: 2 if len(views) <= 3 and not region.resting else 0]
    ):
        liveliest = views[int(np.argmax([view.control_range(index) for view in views]))]
        panels.append(Panel(f"The input {name}", partial(liveliest.draw_control, index=index)))
    if certificate.candidate.is_neural:  # other proofs have few cells, in coordinates of their own
        from cegis.prover.replay import cells_on_plane, stored_test

        parts = model, certificate.candidate, certificate.claim, certificate.proof
        test, proven = stored_test(*parts)
        cells = cells_on_plane(test, views[0].axes, views[0].anchor, 1 / RASTER, 600 * test.batch)
        title = f"Cells of the proof of: {proven}"
        panels.append(Panel(title, partial(views[0].draw_cells, cells=cells, title=title)))
    title = f"{certificate.problem.name[:60]}: {certificate.verdict}"
    return Picture(title, panels, legend({}, is_flat, False, views[0]))


def certificate_figure(certificate: Certificate) -> Figure:
    return sheet(certificate_picture(certificate, Region.of(certificate)))


def history_panels(records: Sequence[Document], is_confirmed: bool) -> list[Panel]:
    def draw(panel: Axes, label: str, lines: Sequence[tuple[str, str, str]]) -> None:
        for key, name, colour in lines:
            points = [(r["iteration"], r["metrics"][key]) for r in records if key in r["metrics"]]
            if any(value for _, value in points):
                panel.plot(*zip(*points, strict=True), ".-", label=name, color=colour)
        panel.set(xlabel="iteration", title=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.yaxis.set_major_formatter("{x:.4g}")  # each number with its own exponent
        if panel.lines:
            panel.legend(frameon=False)

    volumes = [
        ("volume", "candidate", EDGE),
        *[("certified_volume", "proven", SAFE)] * is_confirmed,
    ]
    kinds = (*FAILING.items(), ("margin", OTHER_FAILING))
    charts = {"Volume": volumes}
    if any(record["failing"] for record in records):
        charts["Failing points"] = [(f"failing/{kind}", kind, colour) for kind, colour in kinds]
    return [
        Panel(f"{label} by iteration", partial(draw, label=label, lines=lines))
        for label, lines in charts.items()
    ]
