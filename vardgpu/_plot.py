"""Pictures: of a result, and of a geometry."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ._backends import to_host
from ._errors import InputError
from ._geometry.base import Geometry
from ._geometry.coverage import check_pairing
from ._geometry.grid import Grid
from ._io.atomic import replacing
from ._result import POOR_FIT, Result
from ._types import PathLike

WIDEST = 1024  # voxels drawn across an image


def _save(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} does not name a kind of picture. End it in .png.")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=90, format=kind)


def plot_result(result: Result, path: PathLike, index: int | None = None) -> None:
    """The result's images may be arrays on any device, or datasets of an open file."""
    slices = result.grid._shape[0]
    index = slices // 2 if index is None else index
    if not -slices <= index < slices:
        raise InputError(f"index is {index}, but the result has {slices} slices.")
    names = [name for name in ("mean", "std") if getattr(result, name) is not None]
    graphs = len(result.objective) > 0
    figure = Figure(figsize=(5.2 * len(names) + 3.4 * graphs, 4.7), layout="constrained")
    cells = figure.add_gridspec(
        2, len(names) + graphs, width_ratios=[5] * len(names) + [2.8] * graphs
    )
    unit = result.estimates.get("length_unit", "unit length")
    x, y, _ = result.grid._half_extent
    for place, name in enumerate(names):
        volume = getattr(result, name)
        image = to_host(volume if len(volume.shape) == 2 else volume[index])
        step = -(-max(image.shape) // WIDEST)
        image = image[::step, ::step]
        axes = figure.add_subplot(cells[:, place])
        top = np.quantile(image[image > 0], 0.999) if (image > 0).any() else 1
        colours = "gray" if name == "mean" else "magma"
        shown = axes.imshow(image, cmap=colours, vmin=0, vmax=top, extent=(-x, x, -y, y))
        figure.colorbar(shown, shrink=0.85)
        axes.set(title=f"{name}, per {unit}" + f" (slice {index})" * (slices > 1))
    if graphs:
        _plot_convergence(figure.add_subplot(cells[0, -1]), result)
        _plot_fit(figure.add_subplot(cells[1, -1]), result.fit)
    _save(figure, path)


def _plot_convergence(axes: Any, result: Result) -> None:
    above = result.objective - result.objective[-1]
    axes.plot(result.objective_passes, above, ".-" if len(above) < 50 else "-")
    axes.set_yscale(
        "symlog", linthresh=max(float(above[above > 0].min(initial=np.inf).clip(max=1e3)), 1e-3)
    )
    state = "converged" if result.converged else "not converged"
    axes.set(
        title=f"{result.passes} passes, {state}", xlabel="passes", ylabel="objective − last", ylim=0
    )
    axes.yaxis.get_major_locator().set_params(numticks=5)


def _plot_fit(axes: Any, fit: dict[str, Any]) -> None:
    edges = np.array(fit["edges"])
    axes.stairs(fit["density"], edges, fill=True, alpha=0.6)
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", lw=1, label="Poisson")
    poor = fit["chi_square"] > POOR_FIT
    title = f"χ² a ray = {fit['chi_square']:.3g}" + ": poor fit" * poor
    axes.set_title(title, color="firebrick" if poor else "black")
    axes.set(xlabel="standardised residual", yticks=[])
    axes.legend(frameon=False, fontsize="small", handlelength=1)


def plot_geometry(
    geometry: Geometry, grid: Grid | None = None, path: PathLike | None = None
) -> Figure:
    """Draws the first view and the grid to scale, from above and from the side.

    An impossible pairing is drawn too, with its fault as the title. The figure is returned, and
    saved if `path` is given.
    """
    grid = geometry.default_grid() if grid is None else grid
    figure = Figure(figsize=(6 if geometry._planar else 12, 6.4), layout="constrained")
    try:
        check_pairing(geometry, grid)
    except InputError as error:
        figure.suptitle(str(error), color="firebrick", wrap=True, fontsize="medium")

    rows, along = geometry.rows or 1, np.linspace(-0.5, geometry.columns - 0.5, 17)
    rim = np.r_[along, along[::-1], along[0]], np.r_[[-0.5] * 17, [rows - 0.5] * 17, -0.5]
    pixels, directions = (part[0] for part in geometry._lines(*rim, slice(1)))
    path_of_source = geometry.vectors[:, :3]
    starts = np.broadcast_to(path_of_source[0], pixels.shape)
    if geometry._parallel:  # there is no source, and the detector's distance means nothing
        reach = 1.6 * np.linalg.norm(grid._half_extent)
        starts, pixels = pixels + reach * directions, pixels - reach * directions
        path_of_source = (
            reach * path_of_source / np.linalg.norm(path_of_source, axis=1, keepdims=True)
        )

    side = int(abs(directions[8, 1]) > abs(directions[8, 0]))
    planes = [(0, 1)] if geometry._planar else [(0, 1), (side, 2)]
    for axes, (a, b) in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        _plot_grid(axes, grid, a, b)
        for corner in (0, 16, 17, 33):
            axes.plot(
                *np.array([starts[corner], pixels[corner]]).T[[a, b]], color="goldenrod", lw=0.8
            )
        axes.plot(*path_of_source.T[[a, b]], ".", color="gray", ms=2, label="source, every view")
        axes.plot(*path_of_source[0, [a, b]], "*", color="goldenrod", ms=14, label="source, view 0")
        axes.plot(
            *path_of_source[len(path_of_source) // 8, [a, b]],
            "o",
            color="gray",
            label="1/8 of the way on",
        )
        axes.plot(*pixels.T[[a, b]], color="teal", lw=2, label="detector")
        axes.plot(*pixels[0, [a, b]], "s", color="teal", label="row 0, column 0")
        axes.set(
            xlabel="xyz"[a], ylabel="xyz"[b], title="from the side" if b == 2 else "from above"
        )
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    if path is not None:
        _save(figure, path)
    return figure


def _plot_grid(axes: Any, grid: Grid, a: int, b: int) -> None:
    outline = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    if b != 2 and grid.support == "cylinder":
        turn = np.linspace(0, 2 * np.pi, 100)
        outline = np.array([np.cos(turn), np.sin(turn)])
    axes.fill(
        *(outline * grid._half_extent[[a, b], None]), color="steelblue", alpha=0.4, label="grid"
    )
