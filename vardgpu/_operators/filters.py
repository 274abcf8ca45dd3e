"""Smoothing and resampling of (y, x, z) volumes."""

import math

import numpy as np

from .._backends.base import Backend
from .._geometry.grid import Grid, lattice_of
from .._types import Array, Host

REACH = 2.5  # standard deviations, beyond which a Gaussian is cut off
NARROW = 0.6
# kernels/edges.cu explains these. They were fitted to simulated objects finer than the grid.
EDGE_FILTER = {"doubt": 30.0, "along": 0.1, "round": 0.06, "steepening": 0.3}


def gaussian_taps(width: float) -> Host:
    """From the middle outward; with their mirror image they sum to 1."""
    taps = np.exp(-0.5 * (np.arange(math.ceil(REACH * width) + 1) / max(width, 1e-3)) ** 2)
    if 0 < width < NARROW:  # samples of so narrow a Gaussian would have too little variance
        taps = np.array([1 - width**2, width**2 / 2])
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def smoothed(
    backend: Backend, x: Array, widths: tuple[float, float], one: Array, other: Array
) -> tuple[Array, Array]:
    """A Gaussian of these widths in voxels, in the slice and along z.

    Returns `one` and `other`, the one with the result first. `other` may be `x` itself.
    """
    taps = [gaussian_taps(width) for width in widths]
    return _sweeps(backend, x, [(backend.upload(t), len(t) - 1) for t in taps], one, other)


def strongest(
    backend: Backend, x: Array, radii: tuple[int, int], one: Array, other: Array
) -> tuple[Array, Array]:
    """As `smoothed`, but gives the nearby value of the greatest magnitude."""
    return _sweeps(backend, x, [(None, radius) for radius in radii], one, other)


def _sweeps(
    backend: Backend, x: Array, filters: list[tuple[Array, int]], one: Array, other: Array
) -> tuple[Array, Array]:
    _, nx, nz = x.shape
    axes = [(nx * nz, 0, *filters[0]), (nz, nx * nz, *filters[0])]
    if nz > 1 and filters[1][1]:
        axes.append((1, nz, filters[1][0], min(filters[1][1], nz - 1)))
    for stride, period, taps, radius in axes:
        backend.launch(
            "sweep", x.size, out=one, x=x, taps=taps, stride=stride, period=period, radius=radius
        )
        x, one, other = one, other, one
    return other, one


def filter_edges(backend: Backend, mean: Array, variance: Array, out: Array) -> Array:
    """Returns `out`, in which the edges have lost their ripples and some of their width."""
    _, nx, nz = mean.shape
    backend.launch(
        "filter_edges", out.size, out=out, mean=mean, variance=variance, nx=nx, nz=nz, **EDGE_FILTER
    )
    return out


def resample(
    backend: Backend, coarse: Array, old: Grid, new: Grid, out: Array, height: float = 0.0
) -> Array:
    """Interpolates a volume on `old` into `out`, on `new`, whose middle is `height` above old's."""
    places = {}
    for k, axis in enumerate("zyx"):
        (side, count), (old_side, old_count) = (
            (lattice_of(grid).sides[k], lattice_of(grid).shape[k]) for grid in (new, old)
        )
        places[f"step_{axis}"] = side / old_side
        start = height * (axis == "z") - side * (count - 1) / 2
        places[f"first_{axis}"] = start / old_side + (old_count - 1) / 2
        places[f"coarse_n{axis}"] = old_count
    backend.launch(
        "resample", out.size, out=out, coarse=coarse, nx=out.shape[1], nz=out.shape[2], **places
    )
    return out
