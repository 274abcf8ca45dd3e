"""How well a solution fits its counts, and what the residuals blame if it fits poorly."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from .._geometry.coverage import mirrored_columns
from .._geometry.optics import Optics
from .._model.noise import MEDIAN_SQUARE
from .._model.problem import Evaluation, Problem
from .._model.sample import Sampler
from .._types import Host

RESIDUAL_EDGES = np.linspace(-6, 6, 49)  # of the histogram, in standard deviations
WIDEST_SINOGRAM = 1024
MISFIT = 1.3  # χ² a ray below which no cause is sought
# A cause is named when it explains this share of the residuals, and stands this far above chance.
LEAST_SHARE, OVER_CHANCE = 0.15, 4.0
HELD_SHARE = 0.08  # of χ², that a mask or a ceiling is blamed for; true ones hold back about 0.01
KEPT_BESIDE_FRINGES = ("motion", "centre", "limits")
# Fringes show as rays brighter than the open beam beside an edge: by this much attenuation and
# this many standard deviations, in this share of the views.
BRIGHT, BRIGHT_DEVIATIONS, BRIGHT_VIEWS = 0.02, 4.0, 0.3
FRINGE_REACH, FRINGE_EDGE = 9, 0.1  # columns within which the attenuation rises by this much
ALONG_VOXELS = 0.03  # rays so near a grid axis stay in one row of voxels, which looks like a shift
SMOOTH_WIDTH = 1 / 25  # of the detector; hardening and scatter leave residuals that are this smooth


def fit_of(
    problem: Problem, evaluation: Evaluation, optics: Optics, *, settled: bool
) -> tuple[dict[str, Any], Host]:
    """`Result.fit`, and a sinogram of residuals by angle. Only a sample leaves the device.

    Causes are sought only if the solve has `settled`; before that the misfit is the solver's own.
    """
    sampler = Sampler(problem, int(np.clip(problem.data.view_shape[1] // 16, 1, 4)))
    angles = optics.headings[problem.data.order[: len(sampler.views)]]
    by_angle = np.argsort(angles, kind="stable")
    residuals = sampler.take(problem.residuals)[by_angle]
    counts = np.histogram(residuals[residuals != 0].clip(-5.9, 5.9), RESIDUAL_EDGES)[0]
    fit = {
        "chi_square": evaluation.chi_square / max(problem.data.totals.rays, 1),
        "edges": RESIDUAL_EDGES.tolist(),
        "density": (counts / max(counts.sum(), 1) / np.diff(RESIDUAL_EDGES)).tolist(),
    }
    if problem.lines and problem.weights and residuals.shape[2] >= 8:
        fit["causes"] = []
        if settled:
            lines, weights = (
                sampler.take(s.get)[by_angle] for s in (problem.lines, problem.weights)
            )
            if fit["chi_square"] > MISFIT * min(1 / problem.data_weight, 1):
                fit["causes"] = diagnose(
                    residuals, lines, weights, angles[by_angle], mirrored_columns(optics)
                )
                limited = problem.limits.given and problem.ledger.left() >= 0.5
                if limited and held_back(problem) > HELD_SHARE * evaluation.chi_square:
                    # What they hold back also looks like motion or hardening.
                    fit["causes"] = ["limits", *{"centre"} & set(fit["causes"])]
            if problem.likelihood.terms.stripes and not problem.likelihood.offsets:
                # They were sought and not found, so what stays in its columns is the object's.
                fit["causes"] = [cause for cause in fit["causes"] if cause != "stripes"]
            bright = _brighter_than_air(sampler, residuals)[by_angle]
            if _has_fringes(bright, lines, striped=bool(problem.likelihood.offsets)):
                others = [cause for cause in fit["causes"] if cause in KEPT_BESIDE_FRINGES]
                fit["causes"] = ["fringes", *others]
    step = -(-residuals.shape[2] // WIDEST_SINOGRAM)
    return fit, residuals[:, residuals.shape[1] // 2, ::step].astype(np.float32)


def held_back(problem: Problem) -> float:
    """The χ² that one step would remove if the mask and the ceiling let go; half a pass."""
    assert problem.weights
    backend, step, stiffness = problem.backend, problem.new_volume(), 1e-30
    state = {"data_gradient": problem.gradient, "information": problem.information}
    backend.launch(
        "held_step", step.size, out=step, mean=problem.mean, **state, **problem.limits.arguments()
    )
    problem.projector.mask(step)
    for views in problem.projector.batches(problem.views):
        rays, weighted = problem.buffers(len(views))
        problem.projector.forward(views, step, rays)
        backend.multiply(weighted, rays, problem.weights.get(views))
        stiffness += problem.dot(rays, weighted)
    problem.spend(problem.views, 0.5)
    return problem.dot(step, problem.gradient) ** 2 / stiffness


def diagnose(residuals: Host, lines: Host, weights: Host, angles: Host, mirrors: Host) -> list[str]:
    """The causes that the residuals show, the strongest first. Arrays are (view, row, column)."""
    views, _, columns = residuals.shape
    total = np.sum(residuals**2) + 1e-30
    scale = np.sqrt(weights) * (residuals != 0)
    shares: dict[str, float] = {}

    def weigh(cause: str, explained: float, numbers: float) -> None:
        share, chance = explained / total, numbers / residuals.size
        if share > max(LEAST_SHARE, OVER_CHANCE * chance):
            shares[cause] = share

    # A view that is out of place leaves residuals shaped like the slope of its projection.
    slopes = scale * np.gradient(lines, axis=2)
    size = np.sum(slopes**2, axis=(1, 2)) + 1e-30
    shifts = np.sum(residuals * slopes, axis=(1, 2)) / size
    shifts[np.abs(np.sin(2 * angles)) < ALONG_VOXELS] = 0
    # The image takes up the part of a constant shift that moving the object would explain.
    turning = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    pattern = 1 - turning @ np.linalg.lstsq(turning, np.ones(views))[0]
    steady = (size * pattern @ shifts) ** 2 / (size @ pattern**2 + 1e-30)
    moving = float(size @ shifts**2)
    weigh("centre" if steady > moving / 2 else "motion", moving, views)

    still = residuals.mean(axis=0)
    still -= gaussian_filter1d(still, 3)
    # The misfit at an edge round the axis stays in its columns too, but is alike on both sides.
    mirrored = still[:, np.nan_to_num(mirrors).round().astype(int)] * np.isfinite(mirrors)
    weigh("stripes", views * np.sum(still * (still - mirrored)), still.size)
    width = max(SMOOTH_WIDTH * columns, 3)
    smooth = gaussian_filter1d(residuals * (lines > 0.2 * lines.max()), width)
    weigh("hardening", np.sum(smooth**2), residuals.size / (3.5 * width))
    causes = sorted(shares, key=lambda cause: -shares[cause])
    return causes[:1] if causes[:1] in (["centre"], ["motion"]) else causes


def _brighter_than_air(sampler: Sampler, residuals: Host) -> Host:
    """(view, row, column). From the counts, since the fit may have set these rays aside."""
    data, likelihood = sampler.problem.data, sampler.problem.likelihood
    counts, flat = sampler.take(data.counts.get), np.abs(sampler.take(data.flat.get))
    scatter = (
        sampler.take(likelihood.scatter.get) if likelihood.scatter else likelihood.terms.scatter
    )
    air, noise = flat * (1 + scatter), max(np.median(residuals**2) / MEDIAN_SQUARE, 1)
    spread = np.sqrt(noise * (air + likelihood.terms.read_noise**2))
    return (flat > 0) & (counts > (1 + BRIGHT) * air + BRIGHT_DEVIATIONS * spread)


def _has_fringes(bright: Host, lines: Host, *, striped: bool) -> bool:
    """A stripe can be as bright beside one edge, but seldom beside two."""
    beside = maximum_filter1d(lines, FRINGE_REACH, axis=2) > FRINGE_EDGE
    fringe, columns = bright & beside, np.arange(lines.shape[2])
    apart = np.where(fringe, columns, -1).max(axis=2) - fringe.argmax(axis=2)
    in_views = np.mean(apart >= striped * FRINGE_REACH)
    return bool(in_views > BRIGHT_VIEWS and fringe.sum() > 2 * (bright & ~beside).sum())
