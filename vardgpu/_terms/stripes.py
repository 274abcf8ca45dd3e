"""The spread of the pixels' gains. Each pixel's offset is then solved for with the image."""

from typing import Any

import numpy as np

from .._geometry.base import Geometry
from .._geometry.plan import Plan
from .._model.offsets import Offsets
from .._model.problem import Problem
from .._model.sample import Sampler
from .._operators.sources import Source
from .._solvers.fast import FastSolver
from .._types import Host
from . import stripe_evidence as stripes
from .base import Fit, Term
from .levelling import level_rings
from .outliers import MANY_OUTLIERS
from .statistics import SAMPLE_ROWS, rounded, typical_variance

# The image holds part of each stripe as a ring: much before the offsets are freed, and then less.
UNFREED, FREED = 2.0, 1.15
LONE = 0.5  # times a lone stripe, the spread under which an offset can reach it
RISEN = 1.3  # offsets under a spread that was this much too small have not yet found their size


class Stripes(Term):
    name, rank = "stripes", 3
    metavar, help = "S", "The spread of the pixels' gains; 0 is off [auto]."
    note = "The pixels' gains differ by {:.2%}, which is allowed for. Some rings may remain."

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._sampler, self._reviews_since_rise = Sampler(problem, SAMPLE_ROWS), 2
        self._set_aside, self._widespread = np.zeros(len(problem.data.views)), False

    @classmethod
    def from_file(cls, source: Source, given: Any, value: Any) -> Any:
        declined = given is None and value == "auto" and source.estimates.get("rings") is False
        return 0.0 if declined else None

    def review(self, fit: Fit) -> None:
        offsets, rays = self.problem.likelihood.offsets, self.problem.data.totals.rays
        self._reviews_since_rise += 1
        if offsets and np.abs(fit.newly_set_aside).sum() <= MANY_OUTLIERS * rays:
            # An outlier that is still in the fit leaves small errors in every pixel.
            calm = np.array_equal(fit.set_aside, self._set_aside) and not self.values.stripes
            spread = self._spread(offsets, fit.residuals, fit.lines, fit.weights, calm)
            self._reviews_since_rise *= spread <= RISEN * self.values.stripes
            self.values.stripes = max(rounded(spread), self.values.stripes)
        self._set_aside = fit.set_aside.copy()

    @property
    def settled(self) -> bool:
        return self._reviews_since_rise >= 2

    @classmethod
    def after_solving(cls, solver: FastSolver, geometry: Geometry, plan: Plan) -> None:
        level_rings(solver, geometry, plan)

    def _spread(
        self, offsets: Offsets, residuals: Host, lines: Host, weights: Host, calm: bool
    ) -> float:
        """The spread of the pixels' gains."""
        terms = self.values
        values, gradient, curvature = (
            self._sampler.pick(a)[0] for a in (offsets.values, offsets.gradient, offsets.curvature)
        )
        rest = typical_variance(residuals - residuals.mean(axis=0), weights)
        seen = values - gradient / np.maximum(curvature, 1e-9)
        evidence = curvature, lines, max(rest, min(terms.noise_scale, 1))
        uneven = stripes.without_rings(seen, curvature, lines, offsets.mirrors)
        spread = stripes.stripe_spread(uneven, *evidence, calm=calm or self._widespread)
        self._widespread |= calm and spread > 0
        return max(
            spread * (FREED if terms.stripes else UNFREED),
            stripes.spread_in_air(seen, *evidence),
            LONE * stripes.lone_stripe(residuals, lines, weights, offsets.mirrors),
        )


TERM = Stripes
