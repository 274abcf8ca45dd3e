"""Rays and views that are far from the fit, and are set aside."""

import numpy as np

from .._model.likelihood import ScannerLikelihood
from .._model.problem import Problem
from .._model.sample import Sampler
from .._types import Host
from .base import Term
from .statistics import SAMPLE_ROWS, typical_variance

MANY_OUTLIERS = 1e-3  # a fraction of the rays that will have left its mark on the image
SHADOWED = 0.3  # a view with this share of its rays far from the fit is set aside whole
MOST_SET_ASIDE = 0.2  # if more of the views disagree, the fault is the geometry's and not theirs


class Outliers(Term):
    """`set_aside` counts the rays by view, and `dropped` is 1 for a whole view."""

    name, off, rank = "outliers", False, 4
    help = "Set aside rays that are far from the fit [on]."
    note = "{} rays are far from the fit, and are set aside."

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.likelihood, ScannerLikelihood)
        self._likelihood, self._sampler = problem.likelihood, Sampler(problem, SAMPLE_ROWS)
        self.set_aside = np.zeros(len(problem.data.views))
        self.dropped = np.zeros(len(problem.data.views), np.float32)

    def screen(self, views: range, lenience: float = 1.0, *, early: bool = False) -> None:
        """Sets aside the outliers among these views, whose `lines` must be up to date.

        An `early` fit has had its warm-up and no more.
        """
        problem = self.problem
        if not self.values.outliers:
            return
        assert problem.weights
        residuals = self._sampler.take(problem.residuals)
        weights = self._sampler.take(problem.weights.get) * (residuals != 0)
        noise = typical_variance(residuals, weights)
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
        problem, backend = self.problem, self.problem.backend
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


TERM = Outliers
