"""The least contrast at which a round feature is kept."""

import math

import numpy as np
from scipy.special import chndtr, ndtr

from .._geometry.grid import Grid, lattice_of
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import ResidualImage
from .._operators.filters import resample
from .._terms.features import Shape, shapes
from .._types import Host

# Standard deviations beyond the threshold at which a feature is found nine times in ten.
RELIABLY = 3.5
NOISIEST = 0.95  # the quantile of the object's voxels for which the detection limit holds
DIAMETERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def detection_limits(problem: Problem, residuals: ResidualImage, plan: Plan) -> list[list[float]]:
    """[diameter, least contrast] for discs in a slice or spheres in a volume, in user units."""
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
        return []
    worst, side = np.quantile(variance[inside], NOISIEST), min(lattice_of(plan.grid).sides[1:])
    stretch = min(lattice.sides[1:]) / lattice.sides[0]
    spots = [shape for shape in shapes(plan) if not (shape.length or shape.level)]
    heights = [
        (spot.threshold(plan) + RELIABLY) * math.sqrt(worst * spot.variances(residuals).max())
        for spot in spots
    ]
    limits = []
    for diameter in DIAMETERS:
        radius = diameter / 2 * plan.factors[1]
        responses = [_response(radius, spot, stretch, lattice.shape[0]) for spot in spots]
        limits.append(
            [diameter * side, float(np.min(np.divide(heights, responses)) * plan.reference)]
        )
    return limits


def _response(radius: float, spot: Shape, stretch: float, slices: int) -> float:
    """How far the middle of a smoothed disc or sphere of contrast 1 stands out."""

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
