"""The least contrast at which a round feature or a crack is kept."""

import math
from typing import Any

import numpy as np
from scipy.special import chndtr, ndtr

from .._geometry.grid import Grid, lattice_of
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import ResidualImage
from .._operators.filters import resample
from .._terms.features import DIRECTIONS, Shape, shapes
from .._types import Host

# Standard deviations beyond the threshold at which a feature is found nine times in ten.
RELIABLY = 3.5
NOISIEST = 0.95  # the quantile of the object's voxels for which the detection limit holds
DIAMETERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def detection_limits(problem: Problem, residuals: ResidualImage, plan: Plan) -> dict[str, Any]:
    """For the estimates: [size, least contrast] in the user's units, for discs in a slice or
    spheres in a volume, and for long cracks that cross the slices."""
    backend, lattice = problem.backend, lattice_of(plan.working)
    shape = np.minimum(lattice.shape, (4, 16, 16))
    grid = Grid(shape.tolist(), (np.multiply(lattice.shape, lattice.sides) / shape).tolist())
    level, variance = (
        backend.download(
            resample(backend, x, plan.working, grid, backend.empty(lattice_of(grid).stored_shape))
        )
        for x in (problem.mean, residuals.noise)
    )
    inside = (level >= 0.2 * level.max()) & (variance > 0)
    if not inside.any():
        return {}
    worst, side = np.quantile(variance[inside], NOISIEST), min(lattice_of(plan.grid).sides[1:])
    stretch = min(lattice.sides[1:]) / lattice.sides[0]
    tables: dict[str, Any] = {}
    for name, cracks in (("detection_limits", False), ("crack_limits", True)):
        tried = [s for s in shapes(plan) if bool(s.length) == cracks and not (s.level or s.angle)]
        heights = [
            (s.threshold(plan) + RELIABLY) * math.sqrt(worst * s.variances(residuals).max())
            for s in tried
        ]
        tables[name] = []
        for size in DIAMETERS[: 4 if cracks else None]:
            radius = size / 2 * plan.factors[1]
            responses = [_response(radius, s, stretch, lattice.shape[0]) for s in tried]
            least = float(np.min(np.divide(heights, responses)) * plan.reference)
            tables[name].append([size * side, least])
    return tables


def _response(radius: float, spot: Shape, stretch: float, slices: int) -> float:
    """How far the middle of a smoothed disc, sphere or crack of contrast 1 stands out."""
    if spot.length:  # it may lie half way between two of the strokes' directions
        width = math.hypot(spot.width, spot.length * np.pi / (2 * DIRECTIONS))
        middle, side = (
            ndtr((k + radius) / width) - ndtr((k - radius) / width) for k in (0, spot.sides.max())
        )
        return float(middle - side) + 1e-12

    def against_sides(squares: Host) -> Host:
        middle, side = (
            chndtr(squares / spot.width**2, 2, (k / spot.width) ** 2) for k in (0, spot.sides.max())
        )
        return middle - side

    if not spot.height:
        return float(against_sides(np.array(radius**2))) + 1e-12
    faces = np.linspace(-1, 1, 21) * min(radius, slices / stretch / 2)
    squares = radius**2 - ((faces[1:] + faces[:-1]) / 2) ** 2
    return float(np.diff(ndtr(faces * stretch / spot.height)) @ against_sides(squares)) + 1e-12
