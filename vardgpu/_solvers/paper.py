"""The paper's Algorithms 1 to 3: one step on the separable surrogates for each pass."""

from collections.abc import Callable

from .._model.problem import Problem
from .._types import Array

START_VARIANCE, START_GAMMA = 1.0, 100.0
FLAT = 1e-6  # the relative change in the mean, in one iteration, that counts as converged


class PaperSolver:
    """It has no stopping rule: it runs until the ledger's limit."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.converged = False
        self.inside = problem.projector.fill(problem.new_volume(), 1.0)
        self._back_counts, self._previous = problem.new_volume(), problem.new_volume()
        self._fresh = True
        self._ray_sum = self._set_up()

    def _set_up(self) -> float:
        """Projects the counts back, and returns Z₁."""
        problem, projector = self.problem, self.problem.projector
        longest = 1e-30
        for views in projector.batches(problem.views):
            rays, squares = problem.rays[: len(views)], problem.square_rays[: len(views)]
            projector.forward(views, self.inside, rays, self.inside, squares)
            if problem.variance is not None:
                problem.backend.combine(rays, rays, 1.0, squares, 0.5)
            longest = max(longest, float(problem.backend.download(rays).max()))
            counts = problem.data.counts.get(views)
            problem.backend.combine(squares, counts, 0.5)
            projector.back(
                views, counts, self._back_counts, squares, problem.information, add=views.start > 0
            )
        if problem.variance is not None:
            projector.fill(problem.variance, START_VARIANCE)
        return longest

    def state(self) -> tuple[dict[str, Array], dict[str, float]]:
        problem = self.problem
        return {"mean": problem.mean, "variance": problem.variance}, {"fresh": self._fresh}

    def restore(self, numbers: dict[str, float]) -> None:
        self._fresh = bool(numbers["fresh"])

    def run(self, after_evaluation: Callable[[], None]) -> None:
        """A pass is counted as an iteration, as the paper counts them."""
        problem, ledger = self.problem, self.problem.ledger
        ledger.passes -= 1  # the first evaluation only starts the first iteration
        self.evaluation = problem.evaluate()
        while ledger.left() >= 1:
            self.step()
            self.evaluation = problem.evaluate(reference=self._previous)
            self.converged = self.evaluation.change < FLAT
            ledger.record(self.evaluation.objective)
            after_evaluation()

    def step(self) -> None:
        """Lines 7, 11 and 12 of Algorithm 1; `Problem.evaluate` does the rest."""
        problem, penalty = self.problem, self.problem.penalty
        if penalty:
            if self._fresh and penalty.weights is not None:
                problem.backend.combine(penalty.weights, self.inside, 1 / START_GAMMA)
            penalty.expand(problem.mean)
        self._fresh = False
        problem.backend.combine(self._previous, problem.mean)
        problem.backend.launch(
            "paper_step",
            problem.voxels,
            mean=problem.mean,
            variance=problem.variance,
            data_gradient=problem.gradient,
            back_counts=self._back_counts,
            information=problem.information,
            prior_gradient=penalty and penalty.gradient,
            prior_curvature=penalty and penalty.curvature,
            xi=penalty and penalty.xi,
            inside=self.inside,
            ray_sum=self._ray_sum,
            strength=problem.strength,
            inflation=problem.inflation,
            **problem.limits.arguments(),
        )
