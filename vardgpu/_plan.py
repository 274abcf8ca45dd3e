"""What is decided once for a scan, from a few of its views: the grid to solve on, and its scale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ._backends.base import Backend
from ._errors import InputError
from ._geometry import coverage
from ._geometry.base import Geometry
from ._geometry.grid import LONGEST_SIDE, Grid
from ._operators.priors import SparsePrior
from ._scan import Source
from ._settings import Settings
from ._types import Host

SAMPLED_VIEWS = 16
SAMPLE_ROWS = 8  # on which the strength is chosen, in a stack of more than twice as many


@dataclass(frozen=True)
class Plan:
    """How a scan is solved.

    Attributes:
        margins: voxels of `grid` added on each side, (z, y, x).
        factors: how many times finer the solver's voxels are, (z, y, x).
        reference: the attenuation that the solvers count as 1.
        truncated: the object is wider than the detector.
        sample: the rows of a tall stack on which the strength is chosen.
    """

    grid: Grid
    margins: tuple[int, int, int]
    factors: tuple[int, int, int]
    reference: float
    truncated: bool
    sample: slice | None

    @property
    def working(self) -> Grid:
        """The grid that is solved on."""
        shape = (np.add(self.grid._shape, np.multiply(2, self.margins)) * self.factors).tolist()
        return self.grid._like(shape, np.divide(self.grid._sides, self.factors).tolist())

    def for_slab(self, slices: int) -> "Plan":
        grid = self.grid._like((slices, *self.grid._shape[1:]), self.grid._sides)
        return replace(self, grid=grid, sample=None)


@dataclass(frozen=True)
class Profile:
    """Attenuation along one side of the detector, (view, pixel), and where it is clearly there."""

    line: Host
    present: Host
    peak: float


def plain_plan(geometry: Geometry, grid: Grid, settings: Settings) -> Plan:
    """The plan before any data is seen: no padding. It gives the least memory that is needed."""
    fine = settings.oversample
    return Plan(grid, (0, 0, 0), (1 if geometry._planar else fine, fine, fine), 1.0, False, None)


def make_plan(backend: Backend, source: Source, grid: Grid, settings: Settings) -> Plan:
    geometry = source.geometry
    by_angle = coverage.views_by_angle(geometry)
    views = by_angle[np.unique(np.linspace(0, len(by_angle) - 1, SAMPLED_VIEWS).astype(int))]
    across, up = (_profile(*sums.astype(float)) for sums in source._sums(backend, views))

    radius, truncated = _object_radius(geometry, views, across, grid)
    margins = [0, 0, 0]
    if settings.pad != "auto":
        radius = settings.pad * grid._radius if settings.pad > 1 else 0.0
    elif isinstance(settings.prior, SparsePrior):
        radius = 0.0
    if settings.method != "fbp":
        if not geometry._parallel:
            radius = min(radius, 0.9 * np.hypot(*geometry.vectors[:, :2].T).min())
        margins[1:] = (_margin(radius, grid, axis) for axis in (1, 2))
        if (
            not geometry._planar
            and settings.pad != 1
            and not isinstance(settings.prior, SparsePrior)
        ):
            height = _object_height(geometry, views, up, grid, max(radius, grid._radius))
            margins[0] = _margin(height, grid, 0)

    line = np.maximum(across.line, 0)
    typical = max(float(np.sum(line**2) / (np.sum(line) + 1e-30)), 0.02) / (2 * grid._radius)
    fine, rows = settings.oversample, geometry.rows or 1
    sample = None
    if geometry._planar and rows > 2 * SAMPLE_ROWS:
        first = int(np.convolve(up.line.mean(axis=0), np.ones(SAMPLE_ROWS), "valid").argmax())
        sample = slice(first, first + SAMPLE_ROWS)
    plan = Plan(
        grid,
        (margins[0], margins[1], margins[2]),
        plain_plan(geometry, grid, settings).factors,
        settings.reference_attenuation or typical,
        truncated and settings.pad != 1,
        sample,
    )
    if (max(grid.shape) + 2 * max(margins)) * fine > LONGEST_SIDE:
        raise InputError(
            f"Padded and oversampled, the grid would pass {LONGEST_SIDE} voxels a side. "
            "Use oversample=1 or pad=1, or bin the detector."
        )
    while any(plan.margins) and not geometry._parallel:  # stay clear of the source
        if coverage.source_clearance(geometry, plan.working).min() > 0:
            break
        z, y, x = (margin * 4 // 5 for margin in plan.margins)
        plan = replace(plan, margins=(z, y, x))
    return plan


def _margin(reach: float, grid: Grid, axis: int) -> int:
    return max(math.ceil(reach / grid._sides[axis] - grid._shape[axis] / 2 - 1e-6), 0)


def _profile(counts: Host, flat: Host) -> Profile:
    line = np.where(flat > 0, np.log((flat + 0.5) / (counts + 0.5)), 0)
    peak = float(np.median(np.quantile(line, 0.98, axis=1)))
    return Profile(line, line > max(0.05 * peak, 0.03) + 4.5 / np.sqrt(flat + 0.5), peak)


def _object_radius(
    geometry: Geometry, views: Host, across: Profile, grid: Grid
) -> tuple[float, bool]:
    """How far the object reaches, or 0 if the grid holds it; and whether it leaves the detector."""
    offsets = np.abs(coverage.axis_offsets(geometry, np.arange(geometry.columns), views))
    near, far = coverage.field_radii(geometry)
    band = max(geometry.columns // 50, 1)
    edges = sorted((slice(band), slice(-band, None)), key=lambda edge: -offsets[:, edge].mean())
    if far > 1.1 * near and coverage.is_full_turn(geometry._headings()):
        edges.pop()  # the short side of an offset scan is meant to cut the object
    radius = 0.0
    for edge in edges:
        if across.present[:, edge].mean() > 0.1:  # continue it as a uniform disc would
            ratio = min(across.line[:, edge].mean(axis=1).max() / max(across.peak, 1e-9), 0.85)
            radius = max(radius, 1.12 * offsets[:, edge].mean() / math.sqrt(1 - ratio**2))
    if radius:
        return (radius if radius > grid._radius else 0.0), True
    outside = across.present & (offsets > grid._radius + 2 * max(grid._sides[1:]))
    return (1.05 * float(offsets[outside].max()) if outside.sum() > 2 else 0.0), False


def _object_height(
    geometry: Geometry, views: Host, up: Profile, grid: Grid, radius: float
) -> float:
    """How far from the middle slice rays can be inside the object, or 0 if the grid holds it."""
    rows = np.arange(geometry.rows or 1)
    point, direction = geometry._lines(np.full(len(rows), (geometry.columns - 1) / 2), rows, views)
    level = np.hypot(direction[..., 0], direction[..., 1]) + 1e-12
    if np.abs(np.median(direction[..., 2])) > 0.2 or not up.present.any():
        return 0.0  # laminography's samples are thin
    to_axis = -np.sum(point[..., :2] * direction[..., :2], axis=-1) / level**2
    height = point[..., 2] + to_axis * direction[..., 2]
    spread = np.abs(direction[..., 2]) / level * radius
    present = height[up.present]
    leaves = present.max() >= height.max() - 1e-9 or present.min() <= height.min() + 1e-9
    misses = (np.abs(height) - spread)[up.present].max() > grid._half_extent[2]
    return float((np.abs(height) + spread)[up.present].max()) if leaves or misses else 0.0
