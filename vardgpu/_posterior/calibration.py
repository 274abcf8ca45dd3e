"""How much error there is, by the views that the search never fitted."""

import math
from dataclasses import dataclass

from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import is_full_turn, pixel_on_axis, views_per_voxel
from .._geometry.grid import lattice_of
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.sample import Sampler
from .._terms.judge import DOUBTED, ROWS
from .._types import Array

# The views see the voxels' own misfit too, and the expectation does not know the object. Where both
# can speak they are about as good, so the views get at most this weight, in the logarithm.
TRUST = 0.5
RANGE = 1.5  # the factor within which the true error then lies in about six scans of seven
WIDENING = 1.2  # of std, so that it still covers the error when the estimate is too low


@dataclass(frozen=True)
class Calibration:
    """Factors on the expected squared error. `low` is 0 if the views give only a bound."""

    factor: float = 1.0
    low: float = 0.0
    high: float = 0.0
    limited_by: str = ""


def calibrated(
    problem: Problem, expected: Array, unseen: list[float], geometry: Geometry, plan: Plan
) -> Calibration:
    """`unseen` is from `squared_error` in the judge. The expectation is summed over the same rays,
    so the geometry drops out."""
    projector, sampler, total = problem.projector, Sampler(problem, ROWS), 0.0
    views, optics = problem.data.split()[1], optics_of(geometry)
    for some in projector.batches(views):
        projector.forward(some, expected, rays := problem.rays[: len(some)])
        total += sampler.pick(rays).sum(axis=2).mean(axis=1).sum() / len(views)
    problem.spend(views, 0.5)
    total = max(float(total) * plan.reference * pixel_on_axis(optics), 1e-30)
    measured, error, noise = (value / total for value in unseen)
    measured, error = max(measured, 0.0), max(error, 1e-6)
    weight = TRUST / (1 + (2 * error / max(measured, 1.0)) ** 2)
    factor = max(measured, error) ** weight
    low, high = 0.0, max(measured + DOUBTED * error, factor * RANGE**2)
    if measured > DOUBTED * error:
        low, high = min(factor / RANGE**2, measured), max(factor * RANGE**2, measured)
    directions = views_per_voxel(optics) / (1 + (optics.parallel and is_full_turn(optics.headings)))
    cause = "views" if directions < lattice_of(plan.grid).shape[-1] else "model"
    return Calibration(factor, low, high, "noise" if measured < noise else cause)


def relative_error(calibration: Calibration, error: float, image: float) -> dict[str, object]:
    """For the estimates, from the sums of the squares of `std` and of the mean."""
    if not (calibration.high and image):
        return {}
    factors = (calibration.factor, calibration.low, calibration.high)
    squares = (error / WIDENING**2 * factor / calibration.factor for factor in factors)
    # What smoothing took is missing from the image, but not from the object.
    found, *ends = (math.sqrt(square / (image + square)) for square in squares)
    return {"error": found, "error_range": ends, "limited_by": calibration.limited_by}
