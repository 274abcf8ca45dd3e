"""The least contrast at which a round feature is kept."""

import math

import numpy as np
from scipy.special import ndtr

from .._geometry.grid import Grid, lattice_of
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import ResidualImage
from .._operators.filters import resample
from .._terms.features import SURROUND, search_widths, threshold
from .._types import Array, Host

# Standard deviations beyond the threshold at which a feature is found nine times in ten.
RELIABLY = 1.9
NOISIEST = 0.95  # the quantile of the object's voxels for which the detection limit holds
DIAMETERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def detection_limits(
    problem: Problem, residuals: ResidualImage, noise: Array, plan: Plan
) -> list[list[float]]:
    """[diameter, least contrast] for discs in a slice or spheres in a volume, in user units."""
    backend, lattice = problem.backend, lattice_of(plan.working)
    shape = np.minimum(lattice.shape, (4, 16, 16))
    grid = Grid(shape.tolist(), (np.multiply(lattice.shape, lattice.sides) / shape).tolist())
    level, variance = (
        backend.download(
            resample(backend, x, plan.working, grid, backend.empty(lattice_of(grid).stored_shape))
        )
        for x in (problem.mean, noise)
    )
    inside = (level >= 0.2 * level.max()) & (variance > 0)
    if not inside.any():
        return []
    worst, side = np.quantile(variance[inside], NOISIEST), min(lattice_of(plan.grid).sides[1:])
    limits = []
    for diameter in DIAMETERS:
        radius = diameter / 2 * plan.factors[1]
        stretch = min(lattice.sides[1:]) / lattice.sides[0]
        needed = [
            (threshold(plan, width) + RELIABLY)
            * math.sqrt(worst * residuals.variance_factors(width, height).max())
            / (_response(radius, width, height / stretch, lattice.shape[0] / stretch))
            for width, height in search_widths(plan)
        ]
        limits.append([diameter * side, float(min(needed) * plan.reference)])
    return limits


def _response(radius: float, width: float, height: float, thickness: float) -> float:
    """How far the middle of a smoothed disc or sphere of contrast 1 stands out."""

    def against_surroundings(squares: Host) -> Host:
        wide = (1 + SURROUND**2) * width**2
        return np.exp(-0.5 * squares / wide) - np.exp(-0.5 * squares / width**2)

    if not height:
        return float(against_surroundings(np.array(radius**2))) + 1e-12
    faces = np.linspace(-1, 1, 21) * min(radius, thickness / 2)
    squares = radius**2 - ((faces[1:] + faces[:-1]) / 2) ** 2
    return float(np.diff(ndtr(faces / height)) @ against_surroundings(squares)) + 1e-12
