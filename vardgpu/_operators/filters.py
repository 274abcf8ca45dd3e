"""Smoothing and resampling of (y, x, z) volumes."""

import math

import numpy as np

from .._backends.base import Backend
from .._geometry.grid import Grid, lattice_of
from .._types import Array, Host

REACH = 2.5  # standard deviations, beyond which a Gaussian is cut off
NARROW = 0.6
# kernels/edges.cu explains these. They were fitted to simulated objects finer than the grid.
EDGE_FILTER = {"doubt": 30.0, "along": 0.1, "round": 0.06, "steepening": 0.25}
EDGE_REACH = 3  # voxels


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
    _, nx, nz = x.shape
    level, upright = (gaussian_taps(width) for width in widths)
    axes = [(nx * nz, 0, level), (nz, nx * nz, level)]
    if nz > 1 and len(upright) > 1:
        axes.append((1, nz, upright[:nz]))
    for stride, period, taps in axes:
        line = {"taps": backend.upload(taps), "radius": len(taps) - 1}
        backend.launch("sweep", x.size, out=one, x=x, stride=stride, period=period, **line)
        x, one, other = one, other, one
    return other, one


def stroked(
    backend: Backend, x: Array, length: float, angle: float, stride: int, out: Array
) -> Array:
    """A Gaussian of this standard deviation along one direction of the slice, with taps `stride`
    voxels apart."""
    direction = np.array([math.sin(angle), math.cos(angle)])
    step = stride * direction / np.abs(direction).max()
    taps = gaussian_taps(length / float(np.hypot(*step)))
    table = []
    for k in range(1 - len(taps), len(taps)):
        low, high = np.floor((k * step).round(6)), np.ceil((k * step).round(6))
        part = float(np.sum(k * step - low))  # one of the two is whole
        table += [[*low, taps[abs(k)] * (1 - part)], [*high, taps[abs(k)] * part]]
    entries = np.array([entry for entry in table if entry[2] > 1e-4], np.float32)
    shape = {"nx": x.shape[1], "nz": x.shape[2], "entries": len(entries)}
    backend.launch("stroke", x.size, out=out, x=x, table=backend.upload(entries), **shape)
    return out


def filter_edges(backend: Backend, mean: Array, variance: Array, out: Array) -> Array:
    """Returns `out`, in which the edges have lost their ripples and some of their width.

    A volume is filtered in its three planes in turn. Nothing is known beyond the ends of z, so the
    slices there are filtered in their own plane alone.
    """
    _, nx, nz = mean.shape
    y, x, z = (nx * nz, 0), (nz, nx * nz), (1, nz)
    steps = [(y, x, mean, out)]
    if nz > 2 * EDGE_REACH:
        spare = backend.empty(mean.shape)
        steps += [(y, z, out, spare), (x, z, spare, out)]
    for first, second, before, after in steps:
        plane = zip(("stride_y", "period_y", "stride_x", "period_x"), first + second, strict=True)
        images = {"out": after, "mean": before, "variance": variance}
        settings = {**EDGE_FILTER, **dict(plane), "margin": EDGE_REACH * (second is z)}
        backend.launch("filter_edges", out.size, **images, **settings)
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
