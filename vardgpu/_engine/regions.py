"""Error bars for the mean of a region, by resampling the counts."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import to_host
from .._errors import DataWarning, InputError, whole
from .._geometry.grid import Grid
from .._report.progress import progress_bar
from .._scan import Scan
from .reconstruct import reconstruct


@dataclass(frozen=True)
class RegionMean:
    """`error` is the standard deviation of `mean` under the counting noise."""

    mean: float
    error: float
    voxels: int


def region_means(
    scan: Scan,
    regions: Any,
    grid: Grid | None = None,
    *,
    samples: int = 64,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> list[RegionMean]:
    """The mean attenuation in each region, with an error bar.

    `std` cannot give this: neighbouring voxels err together. So the counts are redrawn as Poisson
    about themselves and reconstructed `samples` times. The bar is itself uncertain by about
    1 / √(2 samples), and covers noise, not bias from smoothing or a wrong model.

    Args:
        regions: a Boolean mask shaped like the grid, or a list of them.
        options: those of `reconstruct`.
    """
    shape = (scan.geometry.default_grid() if grid is None else grid).shape
    masks = [
        np.asarray(to_host(m))
        for m in (regions if isinstance(regions, list | tuple) else [regions])
    ]
    for number, mask in enumerate(masks):
        if mask.shape != shape or not np.isin(mask, (0, 1)).all() or not mask.any():
            raise InputError(
                f"Region {number} must be a Boolean mask of shape {shape} with at least one voxel, "
                f"but has shape {mask.shape} and {np.count_nonzero(mask)} voxels set."
            )
    masks = [mask.astype(bool) for mask in masks]
    whole("samples", samples, least=2)

    def means(image: Any) -> list[float]:
        return [float(to_host(image)[mask].mean(dtype=float)) for mask in masks]

    result = reconstruct(scan, grid, progress=progress, **options)
    options |= {
        k: result.settings[k] for k in ("strength", "reference_attenuation") if k in result.settings
    }
    counts, random, draws = to_host(scan.counts), np.random.default_rng(seed), []
    with warnings.catch_warnings(), progress_bar(progress, samples, "sample") as show:
        warnings.simplefilter("ignore", DataWarning)  # redrawn counts have twice the variance
        for done in range(samples):
            redrawn = Scan(random.poisson(counts).astype(np.float32), scan.flat, scan.geometry)
            draws.append(means(reconstruct(redrawn, grid, progress=False, **options).mean))
            show(done + 1)
    errors = np.std(draws, axis=0, ddof=1)
    found = zip(means(result.mean), errors.tolist(), masks, strict=True)
    return [RegionMean(mean, error, int(mask.sum())) for mean, error, mask in found]
