"""Whole pictures: of an iteration, of a certificate, and of a run's history."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.candidate.planes import Planes
from cegis.certificate import Certificate
from cegis.language.problem import Problem
from cegis.report.planes import EDGE, FAILING, OTHER_FAILING, RASTER, SAFE, Plane, legend, planes
from cegis.support.terminal import printable
from cegis.support.types import Document

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def drawing(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Undefined states and glyphs that the font lacks are no cause for warnings."""

    @wraps(function)
    def draw(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        with (
            matplotlib.rc_context({"font.size": 9}),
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
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


@drawing
def record_figure(problem: Problem, candidate: Candidate, record: Document) -> Figure:
    backup = (
        Backup.from_document(record["backup"], problem.model, candidate)
        if "backup" in record
        else None
    )
    views = planes(problem.model, candidate, record["level"], 3, backup)
    title = f"{problem.name[:40]}, iteration {record['iteration']}: {record['outcome']}"
    figure, panels = grid(len(views), title)
    for view, panel in zip(views, panels, strict=True):
        view.draw_sets(panel, "")
        view.draw_points(panel, record["failing"])
    handles = legend(record["failing"], False, len(problem.model.states) > 2, views[0])
    figure.legend(
        handles=handles, loc="outside lower center", ncols=3 * min(len(views), 2), frameon=False
    )
    return figure


@drawing
def certificate_figure(certificate: Certificate) -> Figure:
    from cegis.prover.replay import cells_on_plane, stored_test

    model, candidate, claim = certificate.problem.model, certificate.candidate, certificate.claim
    views = planes(
        model, candidate, claim.level, 3 if len(model.states) < 6 else 6, certificate.backup
    )
    inputs = min(len(model.inputs), 2)
    figure, panels = grid(
        len(views) + inputs + candidate.is_neural,
        f"{certificate.problem.name[:60]}: {certificate.verdict}",
    )
    for view, panel in zip(views, panels, strict=False):
        view.draw_sets(panel)
        view.draw_trajectories(panel)
    for index in range(inputs):
        liveliest = views[int(np.argmax([view.control_range(index) for view in views]))]
        liveliest.draw_control(panels[len(views) + index], index)
    if candidate.is_neural:  # other proofs have few cells, in coordinates of their own
        test, proven = stored_test(model, candidate, claim, certificate.proof)
        cells = cells_on_plane(test, views[0].axes, views[0].anchor, 1 / RASTER, 600 * test.batch)
        views[0].draw_cells(panels[-1], cells, f"Cells of the proof of: {proven}")
    handles = legend({}, len(model.states) > 1, len(model.states) > 2, views[0])
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=3 if certificate.backup else 4,
        frameon=False,
    )
    return figure


@drawing
def trajectory_figure(problem: Problem, example: Document) -> Figure:
    """On the plane where it moves furthest, and each state and disturbance against the steps."""
    model, path = problem.model, np.array(example["trajectory"])
    box, pushes = model.states, np.array(example.get("disturbances", np.zeros((0, 0))))
    figure, (plane, *panels) = grid(2 + bool(pushes.size), f"{problem.name[:60]}: refuted")
    axes = tuple(sorted(np.argsort(-np.ptp(path, axis=0) / box.half, kind="stable")[:2].tolist()))
    nothing = Candidate(Planes(np.zeros((1, len(box))), -np.ones(1)), None)
    view = Plane(model, nothing, 0.0, axes, box.clip(path[-1]))
    view.draw_sets(plane, "The trajectory")
    if len(axes) == 2:
        view.draw_paths(plane, path[..., None])
    ends = np.column_stack([path[:, list(axes)], np.ones(len(path))])[[0, -1], :2]
    plane.plot(*ends[0], "o", color=SAFE, label="safe start")
    plane.plot(*ends[1], "X", color=FAILING["decay"], ms=9, clip_on=False, label="lost")
    plane.legend(handles=[*plane.get_legend_handles_labels()[0], legend({}, False, False)[2]])
    for panel, values, part in zip(panels, (path, pushes), (box, model.disturbances), strict=False):
        style: Document = (
            {"drawstyle": "steps-post"} if part is not box else {"marker": "." * (len(path) < 60)}
        )
        for name, column in zip(
            part.names[:12], ((values - part.middle) / part.half).T, strict=False
        ):
            panel.plot(column, label=f" {name}", **style)  # a leading _ would hide the label
        panel.set(xlabel="step", ylabel="-1 and 1 are the ends of its range")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend(frameon=False, ncols=1 + len(part) // 7)
    return figure


@drawing
def history_figure(records: Sequence[Document]) -> Figure:
    figure, (volume, failing) = grid(2, "", height=2.4)

    def line(panel: Axes, key: str, label: str, colour: str) -> None:
        points = [(r["iteration"], r["metrics"][key]) for r in records if key in r["metrics"]]
        if any(value for _, value in points):
            panel.plot(*zip(*points, strict=True), ".-", label=label, color=colour)

    line(volume, "volume", "candidate", EDGE)
    line(volume, "certified_volume", "certified", SAFE)
    for kind, colour in (*FAILING.items(), ("margin", OTHER_FAILING)):
        line(failing, f"failing/{kind}", kind, colour)
    for panel, label in ((volume, "volume"), (failing, "failing points")):
        panel.set(xlabel="iteration", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if panel.lines:
            panel.legend(frameon=False)
    return figure
