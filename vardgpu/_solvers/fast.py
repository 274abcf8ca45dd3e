"""The fast solver: ordered subsets with momentum, variance-reduced against an anchor.

An epoch takes STEPS steps, each on one subset of the views, and ends with a full pass. That pass
gives the objective and the exact gradient, which anchor the next epoch: a subset then only has to
estimate how the gradient has changed, so its error vanishes as the image settles. An epoch that
raised the objective is undone and repeated more carefully, so the recorded objective never rises.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from .._model.problem import Problem
from .._types import Array

STEPS = 64
NOISE_TOLERANCE = 0.006  # an epoch's change in the mean, in standard deviations of the data alone
TOLERANCE_RANGE = (3e-5, 4e-3)  # the same, relative to the mean
MOST_EPOCHS = 100
ROUNDING = 1e-7  # of the objective's terms


@dataclass
class Pace:
    subsets: int
    steps: int = 0  # since momentum was last dropped
    damping: float = 1.0
    epochs: int = 0


def subset_count(views: float, blocks: int) -> int:
    """A subset's own frequencies get a kick of 1 / (its views) once a cycle, and momentum resonates
    with it when subsets² exceeds about 4 × views."""
    return min(1 << int(math.log2(max(math.sqrt(3 * views), 1))), blocks)


class FastSolver:
    """`views_per_voxel` is how many views see a typical voxel; it limits the subsets."""

    def __init__(self, problem: Problem, views_per_voxel: float) -> None:
        self.problem, self._backend = problem, problem.backend
        self.pace = Pace(subset_count(views_per_voxel, problem.data.blocks))
        self.converged = False
        self._ahead, self._change, self._anchor, self._subset_gradient, self._curvature = (
            problem.new_volume() for _ in range(5)
        )
        self._anchor_variance = None if problem.variance is None else problem.new_volume()
        self._expected = problem.data.new_store()
        self._precision = self._set_up()

    def _set_up(self) -> float:
        """Finds the curvature Φᵀ(y ⊙ Φ1) and a first b̃; returns the mean of 2b̃."""
        problem, backend, projector = self.problem, self._backend, self.problem.projector
        inside = projector.fill(self._change, 1.0)
        for views in projector.batches(problem.views):
            rays, halves = problem.rays[: len(views)], problem.square_rays[: len(views)]
            projector.forward(views, inside, rays)
            problem.weigh_post_log(views, rays, slope=1, data=0, half_weights=halves)
            projector.back(
                views, rays, self._curvature, halves, problem.information, add=views.start > 0
            )
        backend.combine(self._curvature, self._curvature, 1.0, inside, 1e-12)
        precision = 2 * problem.dot(problem.information, inside) / problem.dot(inside, inside)
        backend.combine(problem.information, problem.information, problem.inflation)
        backend.combine(self._change)
        problem.spend(problem.views)
        return precision

    @property
    def passes_per_epoch(self) -> int:
        """Not counting its full pass."""
        return STEPS // self.pace.subsets

    def state(self) -> tuple[dict[str, Array], dict[str, float]]:
        """What a checkpoint needs, just after a full pass."""
        problem = self.problem
        arrays = {"mean": problem.mean, "variance": problem.variance, "ahead": self._ahead}
        return arrays, asdict(self.pace)

    def restore(self, numbers: dict[str, float]) -> None:
        self.pace = Pace(**numbers)  # type: ignore[arg-type]

    def warm_up(self) -> None:
        """Plain ordered subsets on the post-log model, which is linear and so safe from zero."""
        problem = self.problem
        if problem.variance is not None:
            self._update_variance()
        for _ in range(int(min(self.passes_per_epoch, problem.ledger.left() - 1))):
            self._sweep(anchored=False)

    def start(self) -> None:
        """Anchors at the present state; needed whenever the views change."""
        self.evaluation = self.problem.evaluate(self._expected)
        self._hold()

    def set_strength(self, strength: float) -> None:
        """Changes κ without a pass: F₁ moves by b̃ · v for each unit of κ, to first order."""
        problem, old = self.problem, self.evaluation
        ratio = strength / problem.strength
        moved = (strength - problem.strength) * problem.dot(problem.information, problem.variance)
        self.evaluation = replace(
            old,
            data=old.data + moved,
            prior_mean=ratio * old.prior_mean,
            prior_variance=ratio * old.prior_variance,
        )
        problem.strength, self.converged = strength, False

    def run(self, after_evaluation: Callable[[], None]) -> None:
        """Runs epochs until the mean settles or the passes run out."""
        ledger = self.problem.ledger
        self.converged = False
        self.start()
        ledger.record(self.evaluation.objective)
        after_evaluation()
        while not self.converged and ledger.left() >= 2 and self.pace.epochs < MOST_EPOCHS:
            if self.epoch():
                ledger.record(self.evaluation.objective)
                after_evaluation()

    def epoch(self) -> bool:
        """Returns whether the epoch was kept."""
        problem, before = self.problem, self.evaluation
        for _ in range(int(min(self.passes_per_epoch, problem.ledger.left() - 1))):
            self._sweep(anchored=True)
        self.pace.epochs += 1
        after = problem.evaluate(self._expected, self._anchor)
        rise = after.objective - before.objective
        if rise <= 0:
            self.evaluation = after
            self.converged = after.change < self.tolerance()
            self._hold()
            return True
        self._undo()
        self.converged = rise < ROUNDING * after.scale or self.pace.damping > 1e3
        problem.stale = True
        if problem.ledger.left() >= 1:
            self.start()
        return False

    def tolerance(self) -> float:
        """The relative change in one epoch below which the mean has settled."""
        noise = 1 / math.sqrt(self._precision * self.evaluation.mean_square + 1e-30)
        return float(np.clip(NOISE_TOLERANCE * noise, *TOLERANCE_RANGE))

    def _hold(self) -> None:
        self._backend.combine(self._anchor, self.problem.mean)
        self._backend.combine(self._change, self._ahead, 1.0, self._anchor, -1.0)
        if self._anchor_variance is not None:
            self._backend.combine(self._anchor_variance, self.problem.variance)

    def _undo(self) -> None:
        self.move_to(self._anchor, self._anchor_variance)
        if self.pace.subsets > 1:
            self.pace.subsets //= 2
        else:
            self.pace.damping *= 2

    def move_to(self, mean: Array, variance: Array) -> None:
        """Jumps to another state, and drops the momentum."""
        problem = self.problem
        self._backend.combine(problem.mean, mean)
        self._backend.combine(self._ahead, mean)
        if variance is not None:
            self._backend.combine(problem.variance, variance)
        if problem.penalty:
            problem.penalty.reweigh(problem.mean, problem.variance)
        self.pace.steps = 0

    def _sweep(self, anchored: bool) -> None:
        """One pass: a step on each subset."""
        problem, projector = self.problem, self.problem.projector
        for subset in problem.data.subsets(self.pace.subsets, problem.views):
            for views in projector.batches(subset):
                rays = problem.rays[: len(views)]
                projector.forward(views, self._change, rays)
                if anchored:
                    expected = self._expected.get(views)
                    self._backend.launch("residual_change", rays.size, rays=rays, expected=expected)
                else:
                    problem.weigh_post_log(views, rays, slope=1, data=1)
                projector.back(views, rays, self._subset_gradient, add=views.start > subset.start)
            self._step(len(problem.views) / len(subset))
        problem.spend(problem.views)

    def _step(self, subset_scale: float) -> None:
        problem, penalty, pace = self.problem, self.problem.penalty, self.pace
        if penalty:
            penalty.reweigh(self._ahead, problem.variance)
            penalty.expand(self._ahead)
        self._backend.launch(
            "fast_step",
            problem.voxels,
            mean=problem.mean,
            ahead=self._ahead,
            change=self._change,
            variance=problem.variance,
            anchor=self._anchor,
            anchor_gradient=problem.gradient,
            subset_gradient=self._subset_gradient,
            data_curvature=self._curvature,
            information=problem.information,
            prior_gradient=penalty and penalty.gradient,
            prior_curvature=penalty and penalty.curvature,
            xi=penalty and penalty.xi,
            subset_scale=subset_scale,
            damping=pace.damping,
            # More subsets mean noisier steps, which bear less momentum.
            momentum=min(pace.steps / (pace.steps + 3), 1 - 0.0125 * math.sqrt(pace.subsets)),
            strength=problem.strength,
        )
        pace.steps += 1

    def _update_variance(self) -> None:
        problem = self.problem
        assert problem.penalty
        self._backend.launch(
            "variance_step",
            problem.voxels,
            variance=problem.variance,
            information=problem.information,
            xi=problem.penalty.xi,
            data_curvature=self._curvature,
        )
