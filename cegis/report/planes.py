"""One panel: the problem, the barrier or the controller on a plane through the state space."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import uniform_filter

from cegis.candidate.backup import Backup
from cegis.candidate.candidate import Candidate
from cegis.support.types import Document
from cegis.system.model import Model
from cegis.system.sets import find_members
from cegis.tubes.batches import NEVER, arrivals, simulated_arrivals
from cegis.tubes.tube import Recovery

SET, SAFE, UNSAFE, EDGE, PATH = "#cfe3f5", "#1b7f4b", "#9a9a9a", "#14508c", "#333333"
FAILING = {
    "safe": "#e69f00",
    "unsafe": "#cc33aa",
    "box": "#7b3294",
    "decay": "#d7191c",
    "between": "#008b8b",
}
HOME = "#8fbde6"
OTHER_FAILING = "#f08a6c"
_GRID = 200
_STEP, _STEP_WITH_NOISE = 2, 4  # between the grid's points that are followed home
RASTER = 512
_TITLE = 42  # characters that fit above a panel


@dataclass(frozen=True, eq=False)
class Plane:
    """Two axes, or one for a system with one state; the other states are at `anchor`."""

    model: Model
    candidate: Candidate
    level: float
    axes: tuple[int, ...]
    anchor: np.ndarray
    backup: Backup | None = None

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        return [np.linspace(a, b, _GRID) for a, b in self.model.states.outer.T[list(self.axes)]]

    @cached_property
    def points(self) -> np.ndarray:
        points = self.anchor[:, None].repeat(_GRID ** len(self.axes), 1)
        points[list(self.axes)] = [mesh.ravel() for mesh in np.meshgrid(*self._lines)]
        return points

    @cached_property
    def heights(self) -> np.ndarray:
        heights = self.candidate.height(np, self.points)
        # Where the assumption is false, no state is in the set.
        unassumed = self.model.margin("assume", self.points.T) > 0
        return np.where(unassumed, self.level + np.abs(heights - self.level) + 1e-9, heights)

    @cached_property
    def margins(self) -> np.ndarray:
        """At most 0 on the whole set. Without noise, a trajectory stands in for its tube."""
        if self.backup is None:
            return self.heights - self.level
        model, count = self.model, len(self.axes)
        step = (_STEP_WITH_NOISE if len(model.noise) else _STEP) if count == 2 else 1
        chosen = np.arange(step // 2, _GRID, step)
        x = (
            self.points[:, (chosen[:, None] * _GRID + chosen).ravel()]
            if count == 2
            else self.points
        )
        recovery = Recovery(model, self.candidate, self.level, self.backup)
        kept = (simulated_arrivals(recovery, x) != NEVER) & (model.margin("assume", x.T) <= 0)
        if len(model.noise):
            kept[kept] = arrivals(recovery, x[:, kept], x[:, kept]) != NEVER
        share = np.kron(kept.reshape((len(chosen),) * count), np.ones((step,) * count))
        share = np.maximum(uniform_filter(share, 2 * step - 1).ravel(), self.heights <= self.level)
        return 0.5 - share * (model.margin("hazard", self.points.T) > 0)

    @cached_property
    def _driven(self) -> Candidate:
        own = self.backup.controller(self.candidate) if self.backup else self.candidate.controller
        return replace(self.candidate, controller=own)

    def _image(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        return *self._lines, np.nan_to_num(values, nan=1e30).clip(-1e30, 1e30).reshape(_GRID, _GRID)

    def _fill(self, panel: Axes, margin: np.ndarray, colour: str, alpha: float) -> None:
        if len(self.axes) == 1:
            span = panel.get_xaxis_transform()
            panel.fill_between(
                self._lines[0],
                0,
                1,
                where=margin <= 0,
                transform=span,
                lw=0,
                facecolor=colour,
                alpha=alpha,
            )
        elif (margin <= 0).any():
            panel.contourf(*self._image(margin), [-1e31, 0], colors=colour, alpha=alpha)

    def _outline(self, panel: Axes, margin: np.ndarray, colour: str, width: float) -> None:
        if len(self.axes) == 2 and (margin <= 0).any() and (margin > 0).any():
            panel.contour(*self._image(margin), [0], colors=colour, linewidths=width)

    def label(self, panel: Axes, title: str, vertical: str = "h") -> None:
        box = self.model.states
        panel.set(xlabel=box.names[self.axes[0]], xlim=box.outer[:, self.axes[0]], ylabel=vertical)
        if len(self.axes) == 2:
            panel.set(ylabel=box.names[self.axes[1]], ylim=box.outer[:, self.axes[1]])
        fixed = [
            f"{box.names[i]} = {self.anchor[i]:.3g}" for i in range(len(box)) if i not in self.axes
        ]
        shown = [text for i, text in enumerate(fixed) if len(", ".join(fixed[: i + 1])) <= _TITLE]
        where = "\nat " + ", ".join(shown + ["..."] * (shown != fixed)) if fixed else ""
        panel.set_title(title + where, fontsize=9)

    def draw_sets(self, panel: Axes, title: str = "Sets") -> None:
        safe, unsafe = (self.model.margin(which, self.points.T) for which in ("safe", "unsafe"))
        self._fill(panel, unsafe, UNSAFE, 0.55)
        self._fill(panel, self.margins, SET, 0.85)
        if self.backup:
            self._fill(panel, self.heights - self.level, HOME, 0.85)
        self._fill(panel, safe, SAFE, 0.3)
        self.draw_edge(panel)
        if len(self.axes) == 1:
            panel.plot(self._lines[0], self.heights, color=EDGE)
            panel.axhline(self.level, color=EDGE, lw=0.6, ls="--")
        self.label(panel, title)

    def draw_edge(self, panel: Axes) -> None:
        self._outline(panel, self.margins, EDGE, 1.4)

    def draw_points(self, panel: Axes, failing: Document) -> None:
        """Projected onto the plane."""
        for kind, rows in reversed(failing.items()):
            points = np.array(rows)[:, : len(self.anchor)].T
            across = (
                points[self.axes[1]] if len(self.axes) == 2 else self.candidate.height(np, points)
            )
            panel.plot(
                points[self.axes[0]], across, ".", ms=3.5, color=FAILING.get(kind, OTHER_FAILING)
            )

    def draw_trajectories(self, panel: Axes, count: int = 14, steps: int = 60) -> None:
        """From near the set's edge, under random disturbances, projected onto the plane."""
        inside = np.flatnonzero(self.margins <= (-0.49 if self.backup else 0))
        if not len(inside) or len(self.axes) == 1:
            return
        rng = np.random.default_rng(0)
        highest = inside[np.argsort(self.heights[inside])[-max(len(inside) // 8, 1) :]]
        path = [
            self.points[:, np.sort(highest)[np.linspace(0, len(highest) - 1, count).astype(int)]]
        ]
        for _ in range(steps):
            w = self.model.noise.sample(rng, count).T
            path.append(self._driven.successor(np, self.model, np.vstack([path[-1], w])))
        self.draw_paths(panel, np.array(path))

    def draw_paths(self, panel: Axes, paths: np.ndarray) -> None:
        """By step, state and path. Each is broken where an angle wraps, or `assume` has ended."""
        model, paths = self.model, paths.repeat(2, axis=0)
        ended = np.cumsum([model.margin("assume", states.T) > 0 for states in paths], 0) > 2
        leaps = np.abs(paths - np.roll(paths, -1, 0)) > model.states.half[:, None]
        wraps = leaps[:, [axis for axis in model.periodic if axis in self.axes]].any(1)
        x, y = (np.where(ended | wraps, np.nan, paths[:, axis]) for axis in self.axes)
        panel.plot(x, y, color=PATH, lw=0.6, alpha=0.75)
        panel.plot(x[0], y[0], "o", color=PATH, ms=2.5)

    def control_range(self, index: int) -> float:
        return float(np.ptp(self._driven.control(np, self.model, self.points[:, ::37])[index]))

    def draw_control(self, panel: Axes, index: int) -> None:
        inputs = self.model.inputs
        u, (low, high) = (
            self._driven.control(np, self.model, self.points)[index],
            inputs.outer[:, index],
        )
        if len(self.axes) == 1:
            panel.plot(self._lines[0], u, color=EDGE)
        else:
            mesh = panel.pcolormesh(
                *self._image(u), cmap="coolwarm", vmin=low, vmax=high, rasterized=True
            )
            panel.figure.colorbar(mesh, ax=panel, label=inputs.names[index])
            self._outline(panel, self.margins, "black", 1.2)
        self.label(panel, f"Controller: {inputs.names[index]}", inputs.names[index])

    def draw_cells(self, panel: Axes, cells: np.ndarray, title: str) -> None:
        """`cells` has the low and high ends of each cell; colour shows its share of the plane."""
        low, high = cells[:, list(self.axes)]
        ends = self.model.states.outer[:, list(self.axes), None]
        sizes = ((high - low) / (ends[1] - ends[0])).prod(0) ** (1 / len(self.axes))
        if len(self.axes) == 1:
            panel.bar(
                low[0], sizes, high[0] - low[0], align="edge", color=SET, edgecolor=EDGE, lw=0.3
            )
            return self.label(panel, title, "cell size / box size")
        corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]]]).transpose(2, 0, 1)
        edges = (
            {"edgecolors": "white", "linewidths": 0.2}
            if len(sizes) < 5000
            else {"linewidths": 0, "antialiaseds": False}
        )
        mesh = PolyCollection(corners, array=sizes, cmap="viridis", rasterized=True, **edges)  # type: ignore[arg-type]
        mesh.set_norm(LogNorm(0.9 * sizes.min(), 1.1 * sizes.max()))
        panel.add_collection(mesh)
        panel.figure.colorbar(mesh, ax=panel, label="cell size / box size")
        self._outline(panel, self.heights - self.level, "#ff5555", 0.8)
        self.label(panel, title)


def planes(
    model: Model, candidate: Candidate, level: float, most: int, backup: Backup | None = None
) -> list[Plane]:
    """Through a safe state, with the pairs of states that drive each other most first."""
    box, rng = model.states, np.random.default_rng(0)
    members = find_members(lambda points: model.margin("safe", points), box, rng)
    anchor = box.middle
    if not len(members):  # there is no safe set
        members = find_members(lambda points: candidate.height(np, points.T) - level, box, rng)
        anchor = members.mean(0) if len(members) else anchor
    elif model.margin("safe", anchor[None])[0] > 0:
        anchor = members[candidate.height(np, members.T).argmin()]
    pairs: list[tuple[int, ...]] = list(itertools.combinations(range(len(box)), 2)) or [(0,)]
    if len(box) > 2:
        x = anchor + 0.05 * box.half * np.eye(len(box) + 1, len(box))
        u, w = (np.tile(side.middle, (len(x), 1)) for side in (model.inputs, model.noise))
        image = model.next_states(x, u, w)
        drive = np.nan_to_num(np.abs(image[:-1] - image[-1]) / box.half)
        pairs.sort(key=lambda pair: -drive[pair] - drive[pair[::-1]])
    return [Plane(model, candidate, level, pair, anchor, backup) for pair in pairs[:most]]


def legend(
    failing: Document, trajectories: bool, projected: bool, view: Plane | None = None
) -> list[Artist]:
    has_backup, has_safe = view and view.backup, not view or view.model.safe.variables()
    name = "all that the backup brings home" if has_backup else "barrier's set"
    handles: list[Artist] = [Patch(facecolor=SET, edgecolor=EDGE, label=name)]
    handles += [Patch(facecolor=HOME, label="home")] if has_backup else []
    handles += [Patch(facecolor=SAFE, alpha=0.35, label="safe")] if has_safe else []
    handles += [Patch(facecolor=UNSAFE, alpha=0.55, label="unsafe")]
    suffix = ", projected: they leave the slice, not the set" * projected
    if trajectories:
        handles.append(Line2D([], [], color=PATH, lw=0.8, label="trajectories" + suffix))
    for kind in failing:
        colour = FAILING.get(kind, OTHER_FAILING)
        handles.append(
            Line2D([], [], color=colour, marker=".", ls="", label=f"fails: {kind}{suffix}")
        )
    return handles
