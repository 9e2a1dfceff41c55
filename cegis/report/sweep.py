"""A sweep's CSV and the paper's three pictures."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cegis.prover import cells as geometry
from cegis.prover.paper.net import Net
from cegis.prover.paper.sweep import CountedNet
from cegis.prover.replay import cells_on_plane
from cegis.report.figures import drawing, grid, rendered
from cegis.report.planes import legend, planes
from cegis.report.region import Region
from cegis.support.files import write_atomically
from cegis.support.types import Document


def write_sweep(folder: Path, nets: Sequence[CountedNet]) -> Document:
    rows, table = [counted.row for counted in nets], io.StringIO()
    writer = csv.DictWriter(table, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(folder / "sweep.csv", table.getvalue())
    recursive = [counted.net for counted in nets if counted.row["levels"] == "recursive"]
    shown = recursive or [nets[0].net]
    for name, figure in (
        ("levels", _levels(shown)),
        ("samples", _samples(shown[0])),
        ("counts", _counts(rows)),
    ):
        write_atomically(folder / f"{name}.png", rendered(figure, "png"))
    constants = nets[0].net.constants
    slopes = {"barrier": constants.barrier, "closed_loop": constants.closed_loop}
    return {"rows": rows, "lipschitz": slopes, "folder": str(folder.absolute())}


@drawing
def _levels(nets: Sequence[Net]) -> Figure:
    figure, (panel,) = grid(1, "The level sequence", 6)
    for net in nets:
        panel.plot(net.levels, ".-", label=rf"$\bar\alpha$ = {net.rates.alpha_bar:g}")
    panel.set(xlabel="i", ylabel=r"$\gamma_i$")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(frameon=False)
    return figure


@drawing
def _samples(net: Net) -> Figure:
    figure, (panel,) = grid(1, f"Samples by segment, alpha_bar = {net.rates.alpha_bar:g}", 7.5, 6.5)
    (view,) = planes(Region(net.model, net.candidate, net.claim.level), 1)
    view.draw_sets(panel, "")
    cells = cells_on_plane(net, view.axes, view.anchor, 2.0**-13, 2_000_000)
    x = geometry.centres(cells)
    height = net.heights(x)
    kept = ~net.misses_level(height, net.radii(cells)[1], net.claim.level)
    segment = np.searchsorted(net.levels[1:-1], height.high[kept]) + 1
    across = x[view.axes[1], kept] if len(view.axes) == 2 else height.high[kept]
    dots = panel.scatter(
        x[view.axes[0], kept], across, 1.0, segment, cmap="turbo", lw=0, rasterized=True
    )
    figure.colorbar(dots, ax=panel, label="segment", ticks=MaxNLocator(integer=True))
    view.draw_trajectories(panel)
    handles = legend({}, True, len(net.box) > 2, view)
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


@drawing
def _counts(rows: Sequence[Document]) -> Figure:
    figure, (panel,) = grid(1, "Samples against the number of segments", 7, 4.2)
    for index, alpha_bar in enumerate(dict.fromkeys(row["alpha_bar"] for row in rows)):
        counted = [row for row in rows if row["alpha_bar"] == alpha_bar and row["samples"]]
        for kind, style in (("uniform", ".-"), ("recursive", "s"), ("optimal", "*")):
            chosen = [
                r
                for r in counted
                if (r["levels"] if isinstance(r["levels"], str) else "uniform") == kind
            ]
            if points := sorted((row["segments"], row["samples"]) for row in chosen):
                label = rf"$\bar\alpha$ = {alpha_bar:g}, {kind}"
                panel.plot(*zip(*points, strict=True), style, color=f"C{index}", label=label)
    panel.set(xlabel="segments q", ylabel="samples")
    if panel.lines:
        panel.set_yscale("log")
        figure.legend(loc="outside right center", frameon=False)
    return figure
