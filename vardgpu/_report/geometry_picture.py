"""A drawing of a scanner and its grid."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._errors import InputError
from .._geometry.base import Geometry, optics_of
from .._geometry.grid import Grid, lattice_of
from .._geometry.pairing import check_pairing
from .._types import PathLike
from .figures import new_figure, save_figure


def plot_geometry(
    geometry: Geometry, grid: Grid | None = None, path: PathLike | None = None
) -> Figure:
    """Draws the first view and the grid to scale, from above and from the side.

    An impossible pairing is drawn too, with its fault as the title. The figure is returned, and
    saved if `path` is given.
    """
    grid = geometry.default_grid() if grid is None else grid
    figure = new_figure(6 if optics_of(geometry).planar else 12, 6.4)
    try:
        check_pairing(geometry, grid)
    except InputError as error:
        figure.suptitle(str(error), color="firebrick", wrap=True, fontsize="medium")

    rows, along = geometry.rows or 1, np.linspace(-0.5, geometry.columns - 0.5, 17)
    rim = np.r_[along, along[::-1], along[0]], np.r_[[-0.5] * 17, [rows - 0.5] * 17, -0.5]
    pixels, directions = (part[0] for part in optics_of(geometry).lines(*rim, slice(1)))
    path_of_source = geometry.vectors[:, :3]
    starts = np.broadcast_to(path_of_source[0], pixels.shape)
    if optics_of(
        geometry
    ).parallel:  # there is no source, and the detector's distance means nothing
        reach = 1.6 * np.linalg.norm(lattice_of(grid).half_extent)
        starts, pixels = pixels + reach * directions, pixels - reach * directions
        path_of_source = (
            reach * path_of_source / np.linalg.norm(path_of_source, axis=1, keepdims=True)
        )

    side = int(abs(directions[8, 1]) > abs(directions[8, 0]))
    planes = [(0, 1)] if optics_of(geometry).planar else [(0, 1), (side, 2)]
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
        save_figure(figure, path)
    return figure


def _plot_grid(axes: Any, grid: Grid, a: int, b: int) -> None:
    outline = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    if b != 2 and grid.support == "cylinder":
        turn = np.linspace(0, 2 * np.pi, 100)
        outline = np.array([np.cos(turn), np.sin(turn)])
    axes.fill(
        *(outline * lattice_of(grid).half_extent[[a, b], None]),
        color="steelblue",
        alpha=0.4,
        label="grid",
    )
