"""Learns the noise scale, the stripes and the outliers from the residuals of a fit."""

import math
from collections.abc import Collection
from functools import partial

import numpy as np

from .._model.likelihood import ScannerLikelihood
from .._model.offsets import Offsets
from .._model.problem import Problem
from .._model.sample import Sampler
from .._types import Array, Host
from . import statistics, stripes

SAMPLE_ROWS = 4
# The image holds part of each stripe as a ring: much before the offsets are freed, and then less.
UNFREED, FREED = 2.0, 1.15
LONE = 0.5  # times a lone stripe, the spread under which an offset can reach it
RISEN = 1.3  # offsets under a spread that was this much too small have not yet found their size
SHADOWED = 0.3  # a view with this share of its rays far from the fit is set aside whole
MOST_SET_ASIDE = 0.2  # if more of the views disagree, the fault is the geometry's and not theirs
MANY_OUTLIERS = 1e-3  # a share of the rays that will have left its mark on the image
HARMLESS = 1 / 16  # outliers in each row of a view; so few, at first, do not mark the image
GROWING = 0.1  # while this share of the outliers is new, more are hidden in the image


class Review:
    """`wanted` names the terms that are to be learned; the others keep their values."""

    def __init__(self, problem: Problem, wanted: Collection[str]) -> None:
        assert isinstance(problem.likelihood, ScannerLikelihood)
        self._problem, self._likelihood, self._wanted = problem, problem.likelihood, wanted
        self._sampler = Sampler(problem, SAMPLE_ROWS)
        self.set_aside = np.zeros(len(problem.data.views))  # rays, by view
        self._last, self._widespread = self.set_aside.copy(), False
        self.calls_since_stripes_rose = 2
        self.dropped = np.zeros(len(problem.data.views), np.float32)

    def __call__(self, *, judging: bool = True) -> tuple[bool, bool]:
        """Just after a full pass. Returns whether the rays changed, and whether to start afresh."""
        problem, terms = self._problem, self._likelihood.terms
        before, noise, rays = self.set_aside.copy(), terms.noise_scale, problem.data.totals.rays
        if terms.outliers and judging:
            self.judge(problem.views, early=True)
        assert problem.lines
        assert problem.weights
        residuals, lines, weights = (
            self._sampler.take(some)
            for some in (problem.residuals, problem.lines.get, problem.weights.get)
        )
        weights[residuals == 0] = 0
        if "noise_scale" in self._wanted:
            terms.noise_scale = _rounded(statistics.noise_scale(residuals, lines, weights))
        change, offsets = self.set_aside - before, self._likelihood.offsets
        self.calls_since_stripes_rose += 1
        if offsets and "stripes" in self._wanted and np.abs(change).sum() <= MANY_OUTLIERS * rays:
            spread = self._stripes(offsets, residuals, lines, weights)
            self.calls_since_stripes_rose *= spread <= RISEN * terms.stripes
            terms.stripes = max(_rounded(spread), terms.stripes)
        self._last = self.set_aside.copy()
        if offsets and terms.stripes:
            offsets.set_prior(terms.stripes, terms.noise_scale)
        few = 2 if before.any() else max(HARMLESS * rays / problem.data.view_shape[0], 2)
        many = min(MANY_OUTLIERS * rays, GROWING * self.set_aside.sum() + few)
        afresh = change.clip(0).sum() > many or terms.noise_scale < noise / 3
        return bool(change.any()), bool(afresh)

    def _stripes(self, offsets: Offsets, residuals: Host, lines: Host, weights: Host) -> float:
        """The spread of the pixels' gains."""
        terms = self._likelihood.terms
        values, gradient, curvature = (
            self._sampler.pick(a)[0] for a in (offsets.values, offsets.gradient, offsets.curvature)
        )
        rest = statistics.typical_variance(residuals - residuals.mean(axis=0), weights)
        seen = values - gradient / np.maximum(curvature, 1e-9)
        evidence = curvature, lines, max(rest, min(terms.noise_scale, 1))
        # An outlier that is still in the fit leaves small errors in every pixel.
        calm = np.array_equal(self.set_aside, self._last) and not terms.stripes
        uneven = stripes.without_rings(seen, curvature, lines, offsets.mirrors)
        spread = stripes.stripe_spread(uneven, *evidence, calm=calm or self._widespread)
        self._widespread |= calm and spread > 0
        return max(
            spread * (FREED if terms.stripes else UNFREED),
            stripes.spread_in_air(seen, *evidence),
            LONE * stripes.lone_stripe(residuals, lines, weights, offsets.mirrors),
        )

    def forget_stripes(self) -> None:
        """For when the model has changed, since they may have been its own misfit."""
        offsets = self._likelihood.offsets
        if offsets and "stripes" in self._wanted:
            self._likelihood.terms.stripes = 0.0
            offsets.clear()

    def judge(self, views: range, lenience: float = 1.0, *, early: bool = False) -> None:
        """Sets aside the outliers among these views, whose `lines` must be up to date.

        An `early` fit has had its warm-up and no more.
        """
        problem = self._problem
        assert problem.weights
        residuals = self._sampler.take(problem.residuals)
        weights = self._sampler.take(problem.weights.get) * (residuals != 0)
        noise = statistics.typical_variance(residuals, weights)
        noise = lenience * max(noise, min(self._likelihood.terms.noise_scale, 4 * noise), 1e-3)
        if self._likelihood.offsets:
            self._likelihood.offsets.note_dimness()
        part = slice(views.start, views.stop)
        self.dropped[part] = 0
        self.set_aside[part] = self._count(views, noise, early)
        shadowed = self.set_aside[part] > SHADOWED * problem.data.totals.rays / len(self.dropped)
        if shadowed.mean() > MOST_SET_ASIDE:
            self.set_aside[part] = self._count(views, 1e30, early)
        elif shadowed.any():
            self.dropped[part] = shadowed
            self.set_aside[part] = self._count(views, noise, early)

    def _count(self, views: range, noise: float, early: bool) -> Host:
        problem, backend = self._problem, self._problem.backend
        assert problem.lines
        columns, rows = problem.data.view_shape
        dropped, counts = backend.upload(self.dropped), backend.empty(len(views))
        for some in problem.projector.batches(views):
            marks, by_column = problem.buffers(len(some))
            self._likelihood.judge(
                some, problem.lines.get(some), marks, noise, dropped[some.start :], early=early
            )
            for out, x, size, length in (
                (by_column, marks, len(some) * columns, rows),
                (counts[some.start - views.start :], by_column, len(some), columns),
            ):
                backend.launch(
                    "sum_axis", size, out=out, x=x, stride_kept=length, stride=1, length=length
                )
        return backend.download(counts)


def noise_of_counts(problem: Problem) -> float:
    """The noise scale with no fit, from how rough the counts are where they are smoothest."""

    def linearised(views: range, which: int) -> Array:
        both = problem.buffers(len(views))
        problem.likelihood.linearise(views, *both)
        return both[which]

    sampler = Sampler(problem, SAMPLE_ROWS)
    found = statistics.roughness(*(sampler.take(partial(linearised, which=k)) for k in (0, 1)))
    return 1.0 if statistics.POISSON[0] < found < statistics.POISSON[1] else _rounded(found) or 1.0


def _rounded(value: float) -> float:
    """To steps of 9%, so that rounding errors seldom change what is learned."""
    return float(f"{2 ** (round(8 * math.log2(value)) / 8):.3g}") if value else 0.0
