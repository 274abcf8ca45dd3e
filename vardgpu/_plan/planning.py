"""What is decided once for a scan, from a few of its views: the grid to solve on, and its scale."""

import math
from dataclasses import replace

import numpy as np

from .._backends.base import Backend
from .._errors import InputError
from .._geometry import coverage
from .._geometry.base import Geometry, optics_of
from .._geometry.completeness import unmeasured_at_middle
from .._geometry.grid import LONGEST_SIDE, Grid, lattice_of
from .._geometry.optics import Optics
from .._geometry.pairing import source_clearance
from .._geometry.plan import Plan
from .._model.priors import SparsePrior
from .._operators.sources import Source
from .._types import Host
from .extent import object_height, object_radius, profile_of
from .settings import Settings

SAMPLED_VIEWS = 16
SAMPLE_ROWS = 8  # on which the settings are learned, in a stack of more than twice as many
SOURCE_CLEARANCE = 0.9  # padding stops at this share of the distance to the source
FAINTEST_OBJECT = 0.02  # a typical line integral is taken to be at least this, even for pure air


def plain_plan(geometry: Geometry, grid: Grid, settings: Settings) -> Plan:
    """The plan before any data is seen: no padding. It gives the least memory that is needed."""
    fine = settings.oversample
    return Plan(
        grid, (0, 0, 0), (1 if optics_of(geometry).planar else fine, fine, fine), 1.0, False, None
    )


def make_plan(backend: Backend, source: Source, grid: Grid, settings: Settings) -> Plan:
    geometry, optics = source.geometry, optics_of(source.geometry)
    if settings.mask:
        settings.mask.check(grid)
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
