"""Faint features: those that the prior would flatten, though the data shows them.

An edge costs the prior something for each voxel of its length, so a wide, faint feature loses to
the prior however significant it is as a whole. What it loses stays in the residuals. So features
are sought in the image with its residuals added. Each one joins the model as a term that the prior
does not see, and the solve goes on.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._geometry.grid import Grid, lattice_of
from .._model.problem import Problem
from .._operators.filters import resample, smoothed, strongest
from .._solvers.fast import FastSolver
from .._types import Array, Host
from .plan import Plan
from .residual_image import ResidualImage

WIDTHS = (1.4, 2.3, 3.8, 6.2)  # of the Gaussians that features are sought with, in voxels
TALLEST = 2.3  # the same along z, where a slab's overlap limits it
FALSE_ALARMS = 0.02  # in a slice of noise, at each width
SURROUND = 2.0  # widths, over which a feature's background is taken
STRONG = 15.0  # standard deviations; the prior takes little from a feature that stands out more
LAG, ROUNDNESS = 1.5, 0.85  # widths over which a peak's shape is judged, and how round it must be
CLUTTER = 0.04  # of its height; among other structure a feature cannot be told from its background
SLOPE = 0.5  # heights; surroundings that rise by more across a peak make it part of an edge
REACH, OUTLINE = 2.0, 0.3  # a feature ends within this many widths, at this share of its peak
DETAIL, GAIN = 0.6, 1.2  # the residuals are smoothed by this share of the width, and made up for it
# Standard deviations beyond the threshold at which a feature is found nine times in ten.
RELIABLY = 1.9
NOISIEST = 0.95  # the quantile of the object's voxels for which the detection limit holds
DIAMETERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def threshold(plan: Plan, width: float) -> float:
    """In standard deviations; from the expected number of peaks of a smooth random field."""
    peaks = math.prod(lattice_of(plan.working).shape[1:]) / (6 * width**2) / FALSE_ALARMS
    return math.sqrt(2 * math.log(max(peaks, 300.0)))


def _widths(plan: Plan) -> list[tuple[float, float]]:
    """In the solver's voxels: in the slice, and along z."""
    fine_z, fine, _ = plan.factors
    tall = lattice_of(plan.working).shape[0] > 1
    return [(width * fine, tall * min(width, TALLEST) * fine_z) for width in WIDTHS]


def keep_features(solver: FastSolver, residuals: ResidualImage, plan: Plan) -> None:
    """The solver must be anchored on all the views, and is left so."""
    problem, backend = solver.problem, solver.problem.backend
    image, noise, one, other, third, fourth = solver.lend_volumes()
    residuals.image(image)
    residuals.noise(noise, one)
    for widths in _widths(plan):
        backend.combine(other, problem.mean, 1.0, image)
        mask, spare = smoothed(backend, other, widths, one, other)
        around, spare = smoothed(backend, mask, (SURROUND * widths[0], 0), spare, third)
        by_slice = backend.upload(residuals.variance_factors(*widths))
        shared = {"surroundings": around, "noise": noise, "by_slice": by_slice, "nz": mask.shape[2]}
        backend.launch("significance", mask.size, smoothed=mask, **shared)
        if not _mark_peaks(problem, mask, spare, plan, widths[0], shared):
            continue
        radii = math.ceil(REACH * widths[0]), math.ceil(REACH * widths[1])
        outside, spare = strongest(backend, spare, radii, around, spare)
        backend.launch("outline", mask.size, significance=mask, peak=outside, level=OUTLINE)
        if problem.features is None:
            problem.features = problem.new_volume()

        # The whole feature leaves the mean, or the prior would wear the rest of it down again.
        backend.multiply(fourth, outside, problem.mean)
        area, spare = smoothed(backend, outside, (widths[0], 0), spare, outside)
        total, spare = smoothed(backend, fourth, (widths[0], 0), spare, fourth)
        parts = {"features": problem.features, "mean": problem.mean, "mask": mask}
        backend.launch("lift", mask.size, sum=total, area=area, **parts)
        lost, _ = smoothed(backend, image, (DETAIL * widths[0], DETAIL * widths[1]), area, total)
        backend.multiply(lost, lost, mask)
        backend.combine(problem.features, problem.features, 1.0, lost, GAIN)
        backend.combine(image, image, 1.0, lost, -GAIN)
    if problem.features is not None:
        for volume in (problem.features, problem.mean):
            problem.projector.mask(volume)
        problem.add_known(problem.features, problem.projector)
    solver.drop_momentum()
    solver.start(projected=problem.features is None)


def _mark_peaks(
    problem: Problem,
    significance: Array,
    out: Array,
    plan: Plan,
    width: float,
    shared: dict[str, Any],
) -> bool:
    count = problem.backend.empty(1, np.float64)
    problem.backend.total(
        "peaks",
        out.size,
        count,
        out=out,
        significance=significance,
        nx=out.shape[1],
        lag=round(LAG * width),
        threshold=threshold(plan, width),
        ceiling=STRONG,
        roundness=ROUNDNESS,
        clutter=CLUTTER,
        slope=SLOPE,
        **shared,
    )
    return bool(problem.backend.download(count)[0])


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
            for width, height in _widths(plan)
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
