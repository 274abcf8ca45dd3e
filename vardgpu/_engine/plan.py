"""What is decided once for a scan, from a few of its views: the grid to solve on, and its scale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backends.base import Backend
from .._errors import InputError
from .._geometry import coverage
from .._geometry.base import Geometry, optics_of
from .._geometry.completeness import MISSING_ANGLES, unmeasured_at_middle
from .._geometry.grid import LONGEST_SIDE, Grid, grid_like, lattice_of
from .._geometry.optics import Optics
from .._geometry.pairing import source_clearance
from .._model.priors import SparsePrior
from .._operators.sources import Source
from .._types import Host
from .extent import object_height, object_radius, profile_of
from .settings import Settings

SAMPLED_VIEWS = 16
SAMPLE_ROWS = 8  # on which the settings are learned, in a stack of more than twice as many
SOURCE_CLEARANCE = 0.9  # padding stops at this share of the distance to the source
FAINTEST_OBJECT = 0.02  # a typical line integral is taken to be at least this, even for pure air


@dataclass(frozen=True)
class Plan:
    """How a scan is solved.

    Attributes:
        margins: voxels of `grid` added on each side, (z, y, x).
        factors: how many times finer the solver's voxels are, (z, y, x).
        reference: the attenuation that the solvers count as 1.
        truncated: the object is wider than the detector.
        sample: the rows of a tall stack on which the settings are learned.
        clarity: a typical voxel's attenuation over its noise, if all the others were known.
        peak: about the longest line integral.
        unmeasured: the share of directions that no ray measures, at the grid's middle.
    """

    grid: Grid
    margins: tuple[int, int, int]
    factors: tuple[int, int, int]
    reference: float
    truncated: bool
    sample: slice | None
    peak: float = 0.0
    clarity: float = 1.0
    unmeasured: float = 0.0

    @property
    def misses_angles(self) -> bool:
        return self.unmeasured > MISSING_ANGLES

    @property
    def working(self) -> Grid:
        """The grid that is solved on."""
        shape = (
            np.add(lattice_of(self.grid).shape, np.multiply(2, self.margins)) * self.factors
        ).tolist()
        return grid_like(
            self.grid, shape, np.divide(lattice_of(self.grid).sides, self.factors).tolist()
        )

    def for_slab(self, slices: int) -> "Plan":
        """For this many slices of the padded grid, which get no padding of their own along z."""
        lattice = lattice_of(self.grid)
        grid = grid_like(self.grid, (slices, *lattice.shape[1:]), lattice.sides)
        return replace(self, grid=grid, margins=(0, *self.margins[1:]), sample=None)

    @property
    def delivered(self) -> range:
        """The slices of the padded grid that the user asked for."""
        return range(self.margins[0], self.slices - self.margins[0])

    @property
    def slices(self) -> int:
        """Of the grid that was asked for, with its padding."""
        return lattice_of(self.grid).shape[0] + 2 * self.margins[0]


def plain_plan(geometry: Geometry, grid: Grid, settings: Settings) -> Plan:
    """The plan before any data is seen: no padding. It gives the least memory that is needed."""
    fine = settings.oversample
    return Plan(
        grid, (0, 0, 0), (1 if optics_of(geometry).planar else fine, fine, fine), 1.0, False, None
    )


def make_plan(backend: Backend, source: Source, grid: Grid, settings: Settings) -> Plan:
    geometry, optics = source.geometry, optics_of(source.geometry)
    by_angle = coverage.views_by_angle(optics)
    views = by_angle[np.unique(np.linspace(0, len(by_angle) - 1, SAMPLED_VIEWS).astype(int))]
    sums = source.sums(backend, views)
    across, up = (profile_of(*pair.astype(float)) for pair in sums)

    radius, truncated = object_radius(optics, views, across, grid)
    margins = [0, 0, 0]
    if settings.pad != "auto":
        radius = settings.pad * lattice_of(grid).radius if settings.pad > 1 else 0.0
    elif isinstance(settings.prior, SparsePrior):
        radius = 0.0
    if settings.method != "fbp":
        if not optics_of(geometry).parallel:
            radius = min(radius, SOURCE_CLEARANCE * np.hypot(*geometry.vectors[:, :2].T).min())
        margins[1:] = (_margin(radius, grid, axis) for axis in (1, 2))
        if (
            not optics_of(geometry).planar
            and settings.pad != 1
            and not isinstance(settings.prior, SparsePrior)
        ):
            height = object_height(optics, views, up, grid, max(radius, lattice_of(grid).radius))
            margins[0] = _margin(height, grid, 0)

    # The solvers' unit: a typical line integral through the object, over the grid's diameter.
    line = np.maximum(across.line, 0)
    typical = max(float(np.sum(line**2) / (np.sum(line) + 1e-30)), FAINTEST_OBJECT) / (
        2 * lattice_of(grid).radius
    )
    fine, rows = settings.oversample, geometry.rows or 1
    sample = None
    if optics_of(geometry).planar and rows > 2 * SAMPLE_ROWS:
        first = int(np.convolve(up.line.mean(axis=0), np.ones(SAMPLE_ROWS), "valid").argmax())
        sample = slice(first, first + SAMPLE_ROWS)
    plan = Plan(
        grid,
        (margins[0], margins[1], margins[2]),
        plain_plan(geometry, grid, settings).factors,
        settings.reference_attenuation or typical,
        truncated and settings.pad != 1,
        sample,
        max(across.peak, up.peak),
        typical * _root_information(optics, sums[0][0], line, grid),
        unmeasured_at_middle(optics, grid),
    )
    if (max(grid.shape) + 2 * max(margins)) * fine > LONGEST_SIDE:
        raise InputError(
            f"Padded and oversampled, the grid would pass {LONGEST_SIDE} voxels a side. "
            "Use oversample=1 or pad=1, or bin the detector."
        )
    while any(plan.margins) and not optics_of(geometry).parallel:  # stay clear of the source
        if source_clearance(optics, plan.working).min() > 0:
            break
        z, y, x = (margin * 4 // 5 for margin in plan.margins)
        plan = replace(plan, margins=(z, y, x))
    return plan


def _root_information(optics: Optics, counts: Host, line: Host, grid: Grid) -> float:
    """One over a voxel's noise, from (view, column) counts summed over the rows."""
    dz, dy, dx = lattice_of(grid).sides
    through_object = float(np.average(counts, weights=line + 1e-9)) / optics.rows
    pixel = coverage.pixel_on_axis(optics)
    height = np.linalg.norm(optics.vectors[0, 9:]) / coverage.magnification(optics)
    rays = coverage.views_per_voxel(optics) * dx / pixel * (1 if optics.planar else dz / height)
    return math.sqrt(rays * through_object * dy * dx)


def _margin(reach: float, grid: Grid, axis: int) -> int:
    return max(
        math.ceil(reach / lattice_of(grid).sides[axis] - lattice_of(grid).shape[axis] / 2 - 1e-6), 0
    )
