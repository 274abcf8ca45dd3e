"""Error bars for the mean of a region."""

import inspect
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

from .._backends import to_host
from .._errors import DataWarning, InputError, parse_size, warn, whole
from .._geometry.grid import Grid
from .._model.residual_image import ResidualImage
from .._plan.settings import TERMS, Settings
from .._report.progress import progress_bar
from .._report.text import warnings_about
from .._scan import Scan
from .._types import Array, Host
from .images import Images
from .reconstruct import reconstruct, run
from .solve import Inspector

NOISE_IMAGES = 40  # an error bar is itself uncertain by 1 / √(2 × this)
SHARED, DETAIL = 0.4, 2.0  # a fraction of std, and the voxels within which it is shared
FALLBACK_SAMPLES = 64


@dataclass(frozen=True)
class RegionMean:
    """`error` is the standard deviation of `mean`. `label` is the region's, in a label image."""

    mean: float
    error: float
    voxels: int
    label: int | None = None


def region_means(
    scan: Scan,
    regions: Any,
    grid: Grid | None = None,
    *,
    samples: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> list[RegionMean]:
    """The mean attenuation in each region, with an error bar that holds the truth.

    `std` cannot give this: neighbouring voxels err together, and smoothing moves attenuation across
    a region's border. So what the residuals show in a region is added to its mean, and the bar is
    the noise of that sum. Any number of regions cost about two reconstructions.

    Args:
        regions: a Boolean mask shaped like the grid, a list of them, or an image of whole numbers
            in which each label but 0 is a region.
        samples: instead, reconstruct this many redrawn scans, and give the spread of the image's
            own mean, which leaves out bias. The paper's solver, SBL and FBP always do so.
        options: those of `reconstruct`.
    """
    grid = scan.geometry.default_grid() if grid is None else grid
    members, labels = _members(regions, grid.shape)
    settings = Settings.of(options)
    if unknown := options.keys() - inspect.signature(reconstruct).parameters.keys():
        raise TypeError(f"region_means() got an unexpected keyword argument {min(unknown)!r}")
    if samples is None and settings.solver == "fast":
        means, errors = _corrected(scan, members, grid, settings, seed, progress, options)
    else:
        count = whole("samples", FALLBACK_SAMPLES if samples is None else samples, least=2)
        means, errors = _resampled(scan, members, grid, count, seed, progress, options)
    rows = zip(
        means.tolist(), errors.tolist(), np.diff(members.indptr).tolist(), labels, strict=True
    )
    return [RegionMean(*row) for row in rows]


def _members(regions: Any, shape: tuple[int, ...]) -> tuple[csr_array, list[Any]]:
    """(region, voxel) weights that take each region's mean, and the regions' labels."""
    listed = isinstance(regions, list | tuple)
    masks = [np.asarray(to_host(mask)) for mask in (regions if listed else [regions])]
    labelled = not listed and masks[0].dtype.kind in "iu"
    for number, mask in enumerate(masks):
        if mask.shape != shape or not (labelled or np.isin(mask, (0, 1)).all()) or not mask.any():
            raise InputError(
                f"Region {number} must be a Boolean mask, or alone an image of labels, of shape "
                f"{shape} with at least one voxel; it has shape {mask.shape} and "
                f"{np.count_nonzero(mask)} voxels set."
            )
    voxels = [np.flatnonzero(mask) for mask in masks]
    labels: list[Any] = [None] * len(masks)
    rows = np.repeat(np.arange(len(masks)), [len(some) for some in voxels])
    if labelled:
        names, rows = np.unique(masks[0].ravel()[voxels[0]], return_inverse=True)
        labels = names.tolist()
    weights = 1 / np.bincount(rows)[rows]
    places = rows, np.concatenate([*voxels, np.zeros(0, int)])
    return csr_array((weights, places), shape=(len(labels), math.prod(shape))), labels


def _corrected(
    scan: Scan,
    members: csr_array,
    grid: Grid,
    settings: Settings,
    seed: int,
    progress: bool | None,
    options: dict[str, Any],
) -> tuple[Host, Host]:
    sums, random = np.zeros((2 + NOISE_IMAGES, members.shape[0])), np.random.default_rng(seed)
    plane = math.prod(grid.shape[-2:])

    def inspector(slices: range, inner: slice) -> Inspector:
        weights = members[:, slices.start * plane : slices.stop * plane]

        def add(residuals: ResidualImage, images: Images, unmeasured: Array) -> None:
            def shaped(volume: Array, power: int = 1) -> Host:
                return (
                    images.on_host(images.cropped(volume), power).reshape(-1, plane)[inner].ravel()
                )

            volume = images.new_volume()
            sums[0] += weights @ shaped(residuals.left)
            if unmeasured is not None:  # neighbours err together there
                sums[1] += weights @ np.sqrt(shaped(unmeasured, 2))
            for row in sums[2:]:
                row += weights @ shaped(residuals.drawn(volume, random))

        return add

    device, cap = options.get("device", "auto"), parse_size(options.get("memory"))
    result = run(scan, grid, settings, device, cap, progress, options.get("callback"), inspector)
    for message in warnings_about(result):
        warn(message)
    image = to_host(result.mean)
    level = result.estimates.get("hardening_doubt", 0.0) * (means := members @ image.ravel())
    blurred = 0.0 if result.std is None else members @ _shared_error(image, to_host(result.std))
    errors = np.sqrt(np.mean(sums[2:] ** 2, axis=0) + sums[1] ** 2 + blurred**2 + level**2)
    return means + sums[0], errors


def _shared_error(image: Host, std: Host) -> Host:
    """Flat: the part of `std` that does not average out. It has the sign of the image's detail, so
    it adds up in a thin region and cancels in one that holds both sides of an edge."""
    detail = image - gaussian_filter(image, DETAIL)
    return (SHARED * std * detail / np.sqrt(gaussian_filter(detail**2, DETAIL) + 1e-30)).ravel()


def _resampled(
    scan: Scan,
    members: csr_array,
    grid: Grid,
    samples: int,
    seed: int,
    progress: bool | None,
    options: dict[str, Any],
) -> tuple[Host, Host]:
    result = reconstruct(scan, grid, progress=progress, **options)
    learned = {"strength", "reference_attenuation", *TERMS} - {"scatter"}
    options = options | {name: result.settings[name] for name in learned if name in result.settings}
    given = {name: options[name] for name in ("scatter", "device") if name in options}
    counts = to_host(result.predict(scan, **given))  # the scan's own would have twice the noise
    random, draws = np.random.default_rng(seed), []
    with warnings.catch_warnings(), progress_bar(progress, samples, "sample") as show:
        warnings.simplefilter("ignore", DataWarning)  # the scan itself has given them
        for done in range(samples):
            redrawn = Scan(random.poisson(counts).astype(np.float32), scan.flat, scan.geometry)
            draws.append(
                members
                @ to_host(reconstruct(redrawn, grid, progress=False, **options).mean).ravel()
            )
            show(done + 1)
    noise = math.sqrt(result.settings.get("noise_scale", 1))
    return members @ to_host(result.mean).ravel(), noise * np.std(draws, axis=0, ddof=1)
