"""The picture of a result."""

from typing import Any

import numpy as np

from .._backends import to_host
from .._errors import InputError
from .._geometry.grid import lattice_of
from .._store.record import Record
from .._types import PathLike
from .figures import new_figure, save_figure
from .text import POOR_FIT

WIDEST = 1024  # voxels drawn across an image


def plot_result(result: Record, path: PathLike, index: int | None = None) -> None:
    """The result's images may be arrays on any device, or datasets of an open file."""
    slices = lattice_of(result.grid).shape[0]
    index = slices // 2 if index is None else index
    if not -slices <= index < slices:
        raise InputError(f"index is {index}, but the result has {slices} slices.")
    names = [name for name in ("mean", "std") if getattr(result, name) is not None]
    graphs = len(result.objective) > 0
    figure = new_figure(5.2 * len(names) + 3.4 * graphs, 4.7)
    cells = figure.add_gridspec(
        2, len(names) + graphs, width_ratios=[5] * len(names) + [2.8] * graphs
    )
    unit = result.estimates.get("length_unit", "unit length")
    x, y, _ = lattice_of(result.grid).half_extent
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
    save_figure(figure, path)


def _plot_convergence(axes: Any, result: Record) -> None:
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
