"""What a checkpoint holds, and how a solver continues from it."""

from typing import Any, Protocol

from .._solvers.fast import FastSolver
from .._solvers.paper import PaperSolver
from .._types import Host

Scores = dict[float, float]  # of the strengths that were tried


class Checkpoint(Protocol):
    def due(self) -> bool: ...
    def save(self, arrays: dict[str, Host], numbers: dict[str, Any]) -> None: ...
    def load(self) -> tuple[Any, dict[str, Any]] | None: ...


def save_state(checkpoint: Checkpoint, solver: FastSolver | PaperSolver, scores: Scores) -> None:
    problem = solver.problem
    arrays, numbers = solver.state()
    checkpoint.save(
        {name: problem.backend.download(a) for name, a in arrays.items() if a is not None},
        {
            "solver": numbers,
            "strength": problem.strength,
            "scores": list(scores.items()),
            "passes": problem.ledger.passes,
            "history": problem.ledger.history,
        },
    )


def restore_state(checkpoint: Checkpoint | None, solver: FastSolver | PaperSolver) -> Scores | None:
    """Returns the scores that were saved, or None if there is nothing to continue from."""
    saved = checkpoint.load() if checkpoint else None
    if saved is None:
        return None
    (read, numbers), problem = saved, solver.problem
    for name, array in solver.state()[0].items():
        if array is not None:
            problem.backend.write(array, read(name))
    solver.restore(numbers["solver"])
    problem.strength = numbers["strength"]
    problem.ledger.passes, problem.ledger.history = numbers["passes"], numbers["history"]
    if isinstance(solver, FastSolver):  # it repeats its last full pass, and records it again
        problem.ledger.passes -= 1
        problem.ledger.history.pop()
    return dict(numbers["scores"])
