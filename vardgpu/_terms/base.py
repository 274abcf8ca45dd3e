"""The shape that every term has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from .._backends.base import Backend
from .._errors import InputError, finite, positive
from .._geometry.base import Geometry
from .._geometry.plan import Plan
from .._model.ledger import Ledger
from .._model.problem import Problem
from .._operators.sources import Source
from .._solvers.fast import FastSolver
from .._types import Host


@dataclass(frozen=True)
class Unsolved:
    """A scan, or its sample of rows, before any solve.

    Attributes:
        budget: the passes over `source` that a term may spend.
        solver_for: gives a solver for a coarse copy of it, with the terms off.
    """

    backend: Backend
    source: Source
    plan: Plan
    budget: float
    solver_for: Callable[[Source, Plan, Ledger], FastSolver]


@dataclass(frozen=True)
class Fit:
    """A few rows of the last full pass, as (view, row, column) on the host.

    Attributes:
        residuals: of unit variance for Poisson noise; 0 for a ray that is left out.
        lines, weights: the fit's line integrals, and their Poisson precision.
        newly_set_aside, set_aside: (view,), the outliers of this review, and in all.
    """

    residuals: Host
    lines: Host
    weights: Host
    newly_set_aside: Host
    set_aside: Host


class Term:
    """The class describes an argument of `reconstruct`. An instance gathers one solve's evidence.

    Attributes:
        name: of the argument, its flag, and its entry in `result.estimates`.
        off: the value at which it adds nothing. False makes it a switch.
        metavar, help: for the flag.
        note: for the report, when it is not off; its value fills the braces.
        rank: orders the terms, in reviews and in stored settings.
        vard_only: it is about VARD's prior, and not about the scanner.
    """

    name: ClassVar[str]
    off: ClassVar[Any] = 0.0
    metavar: ClassVar[str] = ""
    help: ClassVar[str]
    note: ClassVar[str] = ""
    rank: ClassVar[int] = 100
    vard_only: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.values = problem, problem.likelihood.terms

    @classmethod
    def default(cls, prior: Any) -> Any:
        """Its value when it is not given, and terms are learned."""
        return True if cls.off is False else "auto"

    @classmethod
    def checked(cls, value: Any) -> Any:
        """A user's value, in its usual form."""
        if cls.off is False:
            if value not in (True, False):
                raise InputError(f"{cls.name} must be True or False, but is {value!r}.")
            return value
        if isinstance(value, bool):
            return "auto" if value else cls.off
        if isinstance(value, str):
            if value != "auto":
                raise InputError(f"{cls.name} must be 'auto' or a number, but is {value!r}.")
            return value
        return 0.0 if finite(cls.name, value) == cls.off == 0 else positive(cls.name, value)

    @classmethod
    def from_file(cls, source: Source, given: Any, value: Any) -> Any:
        """Its value, if the scan's preparation settles it; else None."""

    @classmethod
    def survey(cls, scan: Unsolved) -> tuple[Any, float] | None:
        """If it is learned before the solve: its value, and the passes that this took."""
        return None

    def review(self, fit: Fit) -> None:
        """If it is learned from the residuals, updates `values` after a full pass."""

    def conclude(self) -> None:
        """After the last review."""

    @property
    def settled(self) -> bool:
        """Whether another review would find the same."""
        return True

    @classmethod
    def before_solving(cls, solver: FastSolver, geometry: Geometry, plan: Plan) -> None:
        """If it is on: called once the terms are learned, and before the final epochs."""

    @classmethod
    def after_solving(cls, solver: FastSolver, geometry: Geometry, plan: Plan) -> None:
        """If it is on: called after the final epochs."""
