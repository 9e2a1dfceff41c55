"""One panel: the problem, the barrier or the controller on a plane through the state space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter, zoom

from cegis.report.colours import EDGE, FAILING, HOME, OTHER_FAILING, PATH, SAFE, SET, UNSAFE
from cegis.report.pairs import covering, map_axes
from cegis.report.region import Region
from cegis.support.types import Document
from cegis.system.model import Model

_GRID = 193
_STEPS, _STEPS_WITH_NOISE = (8, 4, 2), (12, 4)  # between the grid's points that are followed home
RASTER = 512
_BAR = (1.04, 0.0, 0.05, 1.0)  # of colours, beside its panel
_TITLE = 38  # characters that fit above a panel


@dataclass(eq=False)
class Plane:
    """Two axes, or one for a system with one state; the other states are at `anchor`."""

    region: Region
    axes: tuple[int, ...]
    anchor: np.ndarray
    brought_home: np.ndarray | None = None  # from 0 to 1 at each point; `sliced` fills it in

    @property
    def model(self) -> Model:
        return self.region.model

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        return [np.linspace(a, b, _GRID) for a, b in self.model.states.inner.T[list(self.axes)]]

    @cached_property
    def points(self) -> np.ndarray:
        points = self.anchor[:, None].repeat(_GRID ** len(self.axes), 1)
        points[list(self.axes)] = [mesh.ravel() for mesh in np.meshgrid(*self._lines)]
        return points

    @cached_property
    def heights(self) -> np.ndarray:
        return self.region.heights(self.points)

    @property
    def home(self) -> np.ndarray:
        margins = self.heights - self.region.level
        if self.region.resting and self.brought_home is not None:
            margins = np.where(self.margins <= 0, margins, np.abs(margins) + 1e-9)
        return margins

    @cached_property
    def margins(self) -> np.ndarray:
        """At most 0 on the whole set."""
        if self.brought_home is None:
            return self.home
        is_home = (self.heights <= self.region.level) & (self.region.resting is None)
        return 0.5 - np.maximum(self.brought_home * self.region.allowed(self.points), is_home)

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
        if self.axes == map_axes(self.region) and 0.25 < np.divide(*box.half[list(self.axes)]) < 4:
            panel.set_aspect("equal")
        if len(self.axes) == 2:
            panel.set(ylabel=box.names[self.axes[1]], ylim=box.outer[:, self.axes[1]])
        others = [i for i in range(len(box)) if i not in self.axes]
        where = ", ".join(f"{box.names[i]} = {self.anchor[i]:.4g}" for i in others)
        if len(where) > _TITLE:
            is_rest = (self.anchor == self.region.rest).all()
            where = "the others' resting values" if is_rest else "the marked state's other values"
            where = "0 for the other states" if not self.anchor[others].any() else where
        panel.set_title(
            "\n".join(filter(None, [title, where and f"at {where}"])), fontsize="medium"
        )

    def draw_sets(self, panel: Axes, title: str = "Sets") -> None:
        safe, unsafe = (self.model.margin(which, self.points.T) for which in ("safe", "unsafe"))
        self._fill(panel, unsafe, UNSAFE, 0.55)
        self._fill(panel, self.margins, SET, 0.85)
        if self.region.backup:
            self._fill(panel, self.home, HOME, 0.85)
        self._fill(panel, safe, SAFE, 0.3)
        self.draw_edge(panel)
        if len(self.axes) == 1:
            panel.plot(self._lines[0], self.heights, color=EDGE)
            panel.axhline(self.region.level, color=EDGE, lw=0.6, ls="--")
        self.label(panel, title)

    def draw_edge(self, panel: Axes) -> None:
        self._outline(panel, self.margins, EDGE, 1.4)

    def draw_points(self, panel: Axes, failing: Document) -> None:
        """Projected onto the plane."""
        for kind, rows in reversed(failing.items()):
            points = np.array(rows)[:, : len(self.anchor)].T
            across = (
                points[self.axes[1]]
                if len(self.axes) == 2
                else self.region.candidate.height(np, points)
            )
            panel.plot(
                points[self.axes[0]], across, ".", ms=3.5, color=FAILING.get(kind, OTHER_FAILING)
            )

    def draw_trajectories(self, panel: Axes, count: int = 14, steps: int = 60) -> None:
        """From near the set's edge, under random disturbances, projected onto the plane."""
        inside = np.flatnonzero(self.margins <= (-0.49 if self.region.backup else 0))
        if not len(inside) or len(self.axes) == 1:
            return
        rng = np.random.default_rng(0)
        highest = inside[np.argsort(self.heights[inside])[-max(len(inside) // 8, 1) :]]
        path = [
            self.points[:, np.sort(highest)[np.linspace(0, len(highest) - 1, count).astype(int)]]
        ]
        for _ in range(steps):
            w = self.model.noise.sample(rng, count).T
            path.append(self.region.driven.successor(np, self.model, np.vstack([path[-1], w])))
        self.draw_paths(panel, np.array(path))

    def draw_paths(self, panel: Axes, paths: np.ndarray, width: float = 0.6) -> None:
        """By step, state and path. Each is broken where an angle wraps, or `assume` has ended."""
        model, paths = self.model, paths.repeat(2, axis=0)
        ended = np.cumsum([model.margin("assume", states.T) > 0 for states in paths], 0) > 2
        leaps = np.abs(paths - np.roll(paths, -1, 0)) > model.states.half[:, None]
        wraps = leaps[:, [axis for axis in model.periodic if axis in self.axes]].any(1)
        x, y = (np.where(ended | wraps, np.nan, paths[:, axis]) for axis in self.axes)
        panel.plot(x, y, color=PATH, lw=width, alpha=0.75)
        panel.plot(x[0], y[0], "o", color=PATH, ms=2.5)

    def control_range(self, index: int) -> float:
        return float(
            np.ptp(self.region.driven.control(np, self.model, self.points[:, ::37])[index])
        )

    def draw_control(self, panel: Axes, index: int) -> None:
        inputs = self.model.inputs
        u, (low, high) = (
            self.region.driven.control(np, self.model, self.points)[index],
            inputs.outer[:, index],
        )
        if len(self.axes) == 1:
            panel.plot(self._lines[0], u, color=EDGE)
        else:
            mesh = panel.pcolormesh(
                *self._image(u), cmap="coolwarm", vmin=low, vmax=high, rasterized=True
            )
            panel.figure.colorbar(mesh, panel.inset_axes(_BAR))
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
        bar = panel.figure.colorbar(mesh, panel.inset_axes(_BAR), format="{x:.1g}")
        bar.set_ticks(np.geomspace(sizes.min(), sizes.max(), 4).tolist())
        bar.minorticks_off()
        bar.ax.set_title("size", fontsize="medium")
        self._outline(panel, self.home, "#ff5555", 0.8)
        self.label(panel, title)


def sliced(region: Region, pairs: Sequence[tuple[int, ...]], anchor: np.ndarray) -> list[Plane]:
    """A backup's set is found on a coarse grid, which is then refined along its edge."""
    views = [Plane(region, pair, anchor) for pair in pairs]
    if region.backup is None:
        return views
    # Without noise, nearly every tube follows its trajectory.
    by_tubes, count = len(region.model.noise) > 0, len(pairs[0])
    steps = (8, 1) if count == 1 else _STEPS_WITH_NOISE if by_tubes else _STEPS
    shape = (len(views), *[_GRID] * count)
    points = np.stack([view.points for view in views], 1).reshape(-1, *shape)
    homes = np.reshape([view.heights <= region.level for view in views], shape)
    homes &= region.resting is None
    allowed = np.reshape([region.allowed(view.points) for view in views], shape)
    share = np.full(shape, 0.5)
    for step in steps:
        grid = (slice(None), *[slice(None, None, step)] * count)
        # A point is settled if all that were tried near it agree.
        near, known = (1, *[3] * count), np.maximum(share[grid] * allowed[grid], homes[grid])
        doubtful = (minimum_filter(known, near) < 0.999) & (maximum_filter(known, near) > 0.001)
        known[doubtful] = region.contains(points[(slice(None), *grid)][:, doubtful], by_tubes)
        share = zoom(known, (1, *[_GRID / known.shape[1]] * count), order=1, mode="nearest")
    share = uniform_filter(share, (1, *[2 * steps[-1] - 1] * count), mode="nearest")
    for view, values in zip(views, share, strict=True):
        view.brought_home = values.ravel()
    return views


def planes(region: Region, most: int | None = None) -> list[Plane]:
    """Through the state of rest. Without `most`, every state is on one of them."""
    return sliced(region, covering(region, region.rest)[:most], region.rest)


def legend(
    failing: Document, trajectories: bool, projected: bool, view: Plane | None = None
) -> list[Artist]:
    has_backup, has_safe = view and view.region.backup, not view or view.model.safe.variables()
    name = "the set" if view and view.region.is_proven else "the candidate's set"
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
            Line2D(
                [],
                [],
                color=colour,
                marker=".",
                ls="",
                label="fails: " * (kind != "undecided") + kind + ", projected" * projected,
            )
        )
    return handles
