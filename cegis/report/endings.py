"""The picture of how a run ended: its set, its counterexample, or where it is stuck."""

from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cegis.candidate.candidate import Candidate
from cegis.candidate.planes import Planes
from cegis.report.colours import FAILING, PATH, SAFE
from cegis.report.failures import Failure
from cegis.report.figures import Panel, Picture, candidate_picture, certificate_picture, drawing
from cegis.report.outcome import Outcome
from cegis.report.pairs import covering
from cegis.report.planes import Plane, legend, planes, sliced
from cegis.report.region import Region
from cegis.system.model import Model
from cegis.system.variables import Box

_RED = FAILING["decay"]
_LINES = 5  # on one panel


def no_set(model: Model) -> Region:
    """For pictures of the problem alone."""
    nothing = Planes(np.zeros((1, len(model.states))), -np.ones(1))
    return Region(model, Candidate(nothing, None), 0.0)


@drawing
def final_picture(outcome: Outcome) -> Picture:
    problem, region = outcome.folder.problem, outcome.region
    title = f"{problem.name[:60]}: {outcome.result.verdict}"
    if outcome.certificate and region:
        return certificate_picture(outcome.certificate, region)
    if outcome.failure:
        return _failure_picture(
            title, region or no_set(problem.model), outcome.failure, bool(region)
        )
    picture = candidate_picture(title, planes(region or no_set(problem.model)), outcome.failing)
    return picture if region else picture._replace(legend=picture.legend[1:])


def _mark(panel: Axes, x: float, y: float) -> None:
    panel.plot(x, y, "X", color=_RED, mec="white", ms=12, clip_on=False, zorder=5)


def _on_a_plane(view: Plane, failure: Failure, panel: Axes) -> None:
    view.draw_sets(panel, "")
    path = failure.path[:, list(view.axes)]
    if len(view.axes) == 2:
        view.draw_paths(panel, failure.path[..., None], 1.4)
    else:
        path = np.column_stack([path, view.region.heights(failure.path.T)])
    if len(path) > 1:
        panel.plot(*path[0], "o", color=SAFE, mec="white", ms=8, clip_on=False, zorder=4)
    _mark(panel, *path[-1])
    for place, (axis, value) in enumerate(zip(view.axes, path[-1], strict=False)):
        (low, high), room = view.model.states.outer[:, axis], 0.08 * view.model.states.half[axis]
        if not low <= value <= high:
            panel.set(**{f"{'xy'[place]}lim": (min(low, value - room), max(high, value + room))})
        if axis == failure.axis and failure.limit is not None:
            if place:
                panel.axhline(failure.limit, color=_RED, ls="--", lw=1.2)
            else:
                panel.axvline(failure.limit, color=_RED, ls="--", lw=1.2)


def _against_its_limit(name: str, failure: Failure, panel: Axes) -> None:
    assert failure.limit is not None
    values = failure.path[:, failure.axis]
    panel.plot(failure.times, values, color=PATH, marker="." * (len(values) < 60))
    panel.axhline(failure.limit, color=_RED, ls="--", lw=1.2)
    panel.annotate(
        f"limit: {failure.limit:.4g}",
        (0.03, failure.limit),
        (0, 4),
        ("axes fraction", "data"),
        "offset points",
        color=_RED,
    )
    _mark(panel, failure.times[-1], values[-1])
    panel.margins(0.06, 0.15)
    panel.set(xlabel="step", ylabel=name)
    panel.set_title(f"{name} = {values[-1]:.4g} at step {failure.times[-1]:.4g}", fontsize="medium")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _in_time(box: Box, first: int, values: np.ndarray, is_held: bool, panel: Axes) -> None:
    shares = ((values - box.middle) / box.half).T[first : first + _LINES]
    for name, line in zip(box.names[first:], shares, strict=False):
        label = f" {name}"  # a leading _ would hide it
        if is_held:
            panel.plot([*line, line[-1]], label=label, drawstyle="steps-post")
        else:
            panel.plot(line, label=label, marker="." * (len(line) < 60))
    panel.set(xlabel="step", ylabel="-1 and 1: the ends of its range")
    panel.set_title("Disturbances" if is_held else "States", fontsize="medium")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panel.legend(frameon=False)


def _failure_picture(title: str, region: Region, failure: Failure, has_set: bool) -> Picture:
    model, box = region.model, region.model.states
    anchor = box.clip(failure.state)
    pairs = sorted(covering(region, anchor), key=lambda pair: failure.axis not in pair)
    is_long = len(failure.path) > 2
    views = sliced(region, pairs[:1] if is_long else pairs, anchor)
    panels = [
        Panel(
            "The failing state over " + " and ".join(box.names[axis] for axis in view.axes),
            partial(_on_a_plane, view, failure),
        )
        for view in views
    ]
    if failure.axis is not None:
        panels = panels * (
            has_set or len(box) > 1
        )  # a line with no barrier on it shows nothing new
        name = box.names[failure.axis]
        panels.insert(0, Panel(f"{name} and its limit", partial(_against_its_limit, name, failure)))
    for part, values in ((box, failure.path), (model.disturbances, failure.disturbances)):
        if is_long and values.size and (part is not box or len(box) > 2 or failure.axis is None):
            panels += [
                Panel(
                    ", ".join(part.names[first : first + _LINES]) + " by step",
                    partial(_in_time, part, first, values, part is not box),
                )
                for first in range(0, len(part), _LINES)
            ]
    handles: list[Artist] = legend({}, False, False, views[0])[0 if has_set else 1 :]
    if len(failure.path) > 1:
        handles.append(Line2D([], [], color=SAFE, marker="o", ls="", label="start"))
    handles.append(Line2D([], [], color=_RED, marker="X", ms=9, ls="", label="the failing state"))
    if failure.axis is not None:
        handles.append(Line2D([], [], color=_RED, ls="--", label="the limit that it breaks"))
    return Picture(title, panels, handles)
