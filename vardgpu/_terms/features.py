"""Faint features: those that the prior would flatten, though the data shows them.

An edge costs the prior something for each voxel of its length, so a wide, faint feature loses to
the prior however significant it is as a whole. What it loses stays in the residuals. So features
are sought in the image with its residuals added. Each one joins the model as a term that the prior
does not see, and the solve goes on.
"""

import math
from typing import Any

import numpy as np

from .._geometry.base import Geometry
from .._geometry.grid import lattice_of
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import ResidualImage
from .._operators.filters import smoothed, strongest
from .._solvers.fast import FastSolver
from .._types import Array
from .base import Term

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


class Features(Term):
    name, off, rank, vard_only = "features", False, 9, True
    help = "Keep faint features that the residuals show [on]."
    note = "Faint features that the prior would flatten are kept."

    @classmethod
    def before_solving(cls, solver: FastSolver, geometry: Geometry, plan: Plan) -> None:
        if solver.anchored and solver.problem.ledger.left() > 4:
            with solver.lent_volumes() as volumes:
                _keep(solver.problem, ResidualImage(solver.problem, geometry, plan), plan, volumes)
            solver.anchor(projected=solver.problem.features is None)


TERM = Features


def threshold(plan: Plan, width: float) -> float:
    """In standard deviations; from the expected number of peaks of a smooth random field."""
    peaks = math.prod(lattice_of(plan.working).shape[1:]) / (6 * width**2) / FALSE_ALARMS
    return math.sqrt(2 * math.log(max(peaks, 300.0)))


def search_widths(plan: Plan) -> list[tuple[float, float]]:
    """In the solver's voxels: in the slice, and along z."""
    fine_z, fine, _ = plan.factors
    tall = lattice_of(plan.working).shape[0] > 1
    return [(width * fine, tall * min(width, TALLEST) * fine_z) for width in WIDTHS]


def _keep(problem: Problem, residuals: ResidualImage, plan: Plan, volumes: list[Array]) -> None:
    backend, (image, noise, one, other, third, fourth) = problem.backend, volumes
    residuals.image(image)
    residuals.noise(noise, one)
    for widths in search_widths(plan):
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
            problem.limits.confine(backend, volume)
        problem.add_known(problem.features, problem.projector)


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
