"""The picture of a preview: three planes, a sweep of centres, and what was found."""

import textwrap

import numpy as np

from .._geometry.grid import Grid
from .._types import Host, PathLike
from .figures import new_figure, save_figure
from .result_picture import FEWEST_SLICES, plot_planes


def plot_preview(
    path: PathLike, volume: Host, grid: Grid, sweep: dict[str, Host], lines: list[str], unit: str
) -> None:
    text = [part for line in lines for part in textwrap.wrap(line, 170)]
    heights = [4.6, 3.3, 0.2 * len(text) + 0.1]
    figure = new_figure(15, sum(heights))
    top, middle, bottom = figure.subfigures(3, 1, height_ratios=heights, squeeze=False)[:, 0]
    planes = top.subplots(1, 3 if len(volume) >= FEWEST_SLICES else 1, squeeze=False)[0]
    plot_planes(planes, volume, grid, len(volume) // 2, f"FBP of binned data, per {unit}", unit)
    peak = max(float(np.quantile(list(sweep.values()), 0.998)), 1e-30)
    for axes, (title, image) in zip(middle.subplots(1, len(sweep)), sweep.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=-0.1 * peak, vmax=peak)
        axes.set(title=title, xticks=[], yticks=[])
    bottom.text(0.01, 0.95, "\n".join(text), va="top", parse_math=False)
    save_figure(figure, path)
