"""Chooses the curve of beam hardening by the likelihood.

The image can take up nearly all of a wrong curve, so each candidate needs a solve of its own. Those
are made on a coarse copy of the scan, since cupping is smooth.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._geometry.base import in_plane, optics_of
from .._geometry.coverage import (
    climb,
    level_row,
    rows_about,
)
from .._geometry.grid import lattice_of
from .._geometry.optics import Optics
from .._model.ledger import Ledger
from .._model.sample import Sampler, middle_slice
from .._operators.coarse import coarse_scan
from .._operators.sources import ArraySource
from .._types import Host
from .base import Term, Unsolved
from .cupping import flattest
from .noise_scale import NoiseScale
from .review import Review

COARSE_SIDE, COARSE_VIEWS, COARSE_SLICES = 56, 64, 4
# Candidates for b times the longest measured line integral, which is about twice the cupping.
LADDER = (0.0, 0.15, 0.35, 0.6, 0.9, 1.3, 1.8, 2.4)
# A curve must gain this much log likelihood, and this share of the misfit.
CONVINCING, LEAST_SHARE = 30.0, 0.015
SLIGHTEST = 0.07  # a curve below this rung cannot be told from the coarse voxels' own error
# A stiff prior leaves cupping in the residuals, where the likelihood sees it; a supple one
# leaves it in the image, which must show at least this share of the likelihood's curve.
STIFF, SUPPLE, CONFIRMED = 20.0, 1.2, 0.4
# An object with less than the first share plain is too textured to show it, and the curve must then
# remove the second share of the misfit.
PLAIN, UNCONFIRMED_SHARE = 0.25, 0.05
INCOMPLETE = 0.2  # the share of directions that no ray measures
LEVEL_ROWS, NEARLY_LEVEL = 4, 0.02  # and the sine of their rise
THINNEST = 0.1  # objects with no longer line integral than this cannot harden a beam measurably
FEWEST_VIEWS, FEWEST_COLUMNS = 8, 16
NARROWEST = 10  # coarse voxels across the object's shadow; a smaller one has no inside to cup
STEPS = 48
TYPICAL = 0.7  # line integral, over the longest
FEWEST_PASSES, RUNG_PASSES = 60, 30  # on the coarse scan, to begin the search and to go on


class Hardening(Term):
    name, rank = "hardening", 5
    metavar, help = "B", "Of the beam; 0 is off [auto]."
    note = "Beam hardening is corrected (b = {:.3g}). Values are for the beam in air."

    @classmethod
    def survey(cls, scan: Unsolved) -> tuple[float, float]:
        return choose_hardening(scan)


TERM = Hardening


def choose_hardening(scan: Unsolved) -> tuple[float, float]:
    """b, and the passes over the scan that finding it took."""
    backend, source, plan = scan.backend, scan.source, scan.plan
    optics, lattice = optics_of(source.geometry), lattice_of(plan.working)
    rays = math.prod(source.geometry.shape)
    if plan.peak < THINNEST or optics.views < FEWEST_VIEWS or optics.columns < FEWEST_COLUMNS:
        return 0.0, 0.0
    if (level := _level_rows(optics)) is not None:
        source = source.slab(level)
        optics = optics_of(source.geometry)
    coarser = max(round(max(lattice_of(plan.grid).shape[1:]) * plan.factors[1] / COARSE_SIDE), 1)
    up = optics.rows if level else max(optics.rows // COARSE_SLICES, 1)
    slices = optics.rows // up if optics.planar or level else math.ceil(lattice.shape[0] / up)
    small = coarse_scan(source.geometry, plan, coarser, COARSE_VIEWS, up=up, slices=slices)
    share, shape = (
        math.prod(small.geometry.shape) / (coarser * rays),
        lattice_of(small.plan.grid).shape,
    )

    coarse, ledger = small.rays(backend, source), Ledger(scan.budget / share)
    if level:
        coarse = ArraySource(coarse.counts, coarse.flat, in_plane(coarse.geometry))
    if ledger.left() < FEWEST_PASSES:
        return 0.0, 0.0
    solver = scan.solver_for(coarse, small.plan, ledger)
    problem = solver.problem
    review = Review(problem, [NoiseScale])
    solver.warm_up(STEPS)
    solver.anchor()
    review()
    assert problem.lines
    lines = Sampler(problem, 1).take(problem.lines.get)
    if np.mean(lines > lines.max() / 10) * max(shape) < NARROWEST:
        return 0.0, ledger.passes * share

    def fit(rung: float, strength: float) -> None:
        problem.strength, problem.likelihood.terms.hardening = strength, rung / plan.peak
        # The curve stretches the line integrals. The prior must not prefer the fainter image.
        problem.projector.rescale(math.expm1(rung * TYPICAL) / (rung * TYPICAL) if rung else 1.0)
        solver.reweigh()
        solver.warm_up(STEPS)

    @functools.cache
    def misfit(rung: float) -> float:
        fit(rung, STIFF)
        solver.anchor()
        return solver.evaluation.data

    def image(rung: float) -> Host:
        fit(rung, SUPPLE)
        return middle_slice(problem, problem.mean)

    best, gain = _likeliest(misfit, ledger)
    # With missing angles the image is too uneven to confirm anything.
    if best and plan.unmeasured < INCOMPLETE:
        flat, plain_share = flattest(image, best)
        if flat > CONFIRMED * best:
            best = max(best, flat)
        elif plain_share > PLAIN or gain < UNCONFIRMED_SHARE:
            best = 0.0  # the coarse voxels' error at a rim can pass for a curve, but cups no image
    return float(f"{best / plan.peak:.3g}"), ledger.passes * share


def _likeliest(misfit: Callable[[float], float], ledger: Ledger) -> tuple[float, float]:
    """The best rung, and the share of the misfit that it removes; or zeros."""
    tried = 1
    while tried < len(LADDER) - 1 and misfit(LADDER[tried]) < misfit(LADDER[tried - 1]):
        tried += 1
        if ledger.left() < RUNG_PASSES:
            break
    if tried == 1:
        return 0.0, 0.0
    rungs = LADDER[tried - 2 : tried + 1]
    curve = np.polyfit(rungs, [misfit(rung) for rung in rungs], 2)
    best = (
        float(np.clip(-curve[1] / (2 * curve[0]), rungs[0], rungs[2])) if curve[0] > 0 else rungs[2]
    )
    gain = misfit(0.0) - np.polyval(curve, best)
    if best < SLIGHTEST or gain < max(CONVINCING, LEAST_SHARE * misfit(0.0)):
        return 0.0, 0.0
    return best, float(gain / misfit(0.0))


def _level_rows(optics: Optics) -> slice | None:
    """The few rows of a circular cone that are nearly a fan. Coarse slices would fit them badly."""
    if optics.planar or climb(optics).any():
        return None
    row, rise = level_row(optics)
    return rows_about(optics, row, LEVEL_ROWS) if rise < NEARLY_LEVEL else None
