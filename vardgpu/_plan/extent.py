"""How far the object reaches, judged from the profiles of a few views."""

import math
from dataclasses import dataclass

import numpy as np

from .._geometry import coverage
from .._geometry.grid import Grid, lattice_of
from .._geometry.optics import Optics
from .._types import Host

PEAK_QUANTILE = 0.98  # of a profile: its peak, without the odd bad pixel
# A pixel shows the object, and not air, when its line integral is above a floor by more than its
# noise. The floor is a share of the peak or a flat's usual error, whichever is more.
FLOOR_SHARE, FLAT_ERROR, NOISE_DEVIATIONS = 0.05, 0.03, 4.5
EDGE_BAND = 50  # each edge of the detector is one part in this many of its width
COVERED_EDGE = 0.1  # the share of an edge's pixels that show an object that leaves the detector
DEEPEST_CUT = 0.85  # edge over peak. Nearer to 1, the guessed radius would grow without bound
SPARE_IF_GUESSED, SPARE_IF_SEEN = 1.12, 1.05  # room beyond the object's radius
STRAY_PIXELS = 2  # this few pixels outside the grid are noise, not object
LAMINOGRAPHIC = 0.2  # the sine of the rays' rise, above which the sample is taken to be thin


@dataclass(frozen=True)
class Profile:
    """Attenuation along one side of the detector, (view, pixel), and where it is clearly there."""

    line: Host
    present: Host
    peak: float


def profile_of(counts: Host, flat: Host) -> Profile:
    line = np.where(flat > 0, np.log((flat + 0.5) / (counts + 0.5)), 0)
    peak = float(np.median(np.quantile(line, PEAK_QUANTILE, axis=1)))
    floor = max(FLOOR_SHARE * peak, FLAT_ERROR)
    return Profile(line, line > floor + NOISE_DEVIATIONS / np.sqrt(flat + 0.5), peak)


def object_radius(optics: Optics, views: Host, across: Profile, grid: Grid) -> tuple[float, bool]:
    """How far the object reaches, or 0 if the grid holds it; and whether it leaves the detector."""
    offsets = np.abs(coverage.axis_offsets(optics, np.arange(optics.columns), views))
    band = max(optics.columns // EDGE_BAND, 1)
    edges = sorted((slice(band), slice(-band, None)), key=lambda edge: -offsets[:, edge].mean())
    if coverage.has_offset_axis(optics):
        edges.pop()  # the short side of an offset scan is meant to cut the object
    radius = 0.0
    for edge in edges:
        if across.present[:, edge].mean() > COVERED_EDGE:
            # Take the object for a uniform disc, whose chord at the edge gives its radius.
            chord = across.line[:, edge].mean(axis=1).max() / max(across.peak, 1e-9)
            spare = SPARE_IF_GUESSED * offsets[:, edge].mean()
            radius = max(radius, spare / math.sqrt(1 - min(chord, DEEPEST_CUT) ** 2))
    if radius:
        return (radius if radius > lattice_of(grid).radius else 0.0), True
    outside = across.present & (
        offsets > lattice_of(grid).radius + 2 * max(lattice_of(grid).sides[1:])
    )
    if outside.sum() > STRAY_PIXELS:
        return SPARE_IF_SEEN * float(offsets[outside].max()), False
    return 0.0, False


def object_height(optics: Optics, views: Host, up: Profile, grid: Grid, radius: float) -> float:
    """How far from the middle slice rays can be inside the object, or 0 if the grid holds it."""
    rows = np.arange(optics.rows)
    point, direction = optics.lines(np.full(len(rows), (optics.columns - 1) / 2), rows, views)
    level = np.hypot(direction[..., 0], direction[..., 1]) + 1e-12
    if np.abs(np.median(direction[..., 2])) > LAMINOGRAPHIC or not up.present.any():
        return 0.0
    to_axis = -np.sum(point[..., :2] * direction[..., :2], axis=-1) / level**2
    height = point[..., 2] + to_axis * direction[..., 2]
    spread = np.abs(direction[..., 2]) / level * radius
    present = height[up.present]
    leaves = present.max() >= height.max() - 1e-9 or present.min() <= height.min() + 1e-9
    misses = (np.abs(height) - spread)[up.present].max() > lattice_of(grid).half_extent[2]
    return float((np.abs(height) + spread)[up.present].max()) if leaves or misses else 0.0
