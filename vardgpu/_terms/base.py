"""The shape that every term has."""

from dataclasses import dataclass
from typing import Any, ClassVar

from .._backends.base import Backend
from .._errors import InputError, finite, positive
from .._geometry.base import Geometry
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import ResidualImage
from .._operators.sources import Source
from .._types import Host


@dataclass(frozen=True)
class Unsolved:
    """A scan, or its sample of rows, before any solve.

    Attributes:
        estimates: what its preparation found.
        scatter: the mean of what was given, as a fraction of the flat.
    """

    backend: Backend
    source: Source
    plan: Plan
    estimates: dict[str, Any]
    scatter: float


@dataclass(frozen=True)
class Fit:
    """A few rows of the last full pass, as (view, row, column) on the host.

    Attributes:
        residuals: of unit variance for Poisson noise; 0 for a ray that is left out.
        lines, weights: the fit's line integrals, and their Poisson precision.
    """

    residuals: Host
    lines: Host
    weights: Host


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
    def survey(cls, scan: Unsolved) -> tuple[Any, dict[str, Any]] | None:
        """If it is learned before the solve: its value, and what else to report."""
        return None

    @classmethod
    def attach(cls, problem: Problem, geometry: Geometry, value: Any) -> None:
        """If it is on or "auto": adds what it needs to a new problem."""

    def review(self, fit: Fit) -> None:
        """If it is learned from the residuals, updates `values` after a full pass."""

    def conclude(self) -> None:
        """After the last review."""

    @classmethod
    def finish(cls, problem: Problem, residuals: ResidualImage, plan: Plan) -> None:
        """If it is on: called once the solve has ended."""

    @classmethod
    def reported(cls, value: Any) -> Any:
        """Its entry in `result.estimates`."""
        return value

    @classmethod
    def notes(cls, estimates: dict[str, Any]) -> list[str]:
        value = estimates.get(cls.name, cls.off)
        return [cls.note.format(value)] if cls.note and value != cls.off else []

    @classmethod
    def warnings(cls, estimates: dict[str, Any]) -> list[str]:
        """What may be wrong, and was left as measured."""
        return []
