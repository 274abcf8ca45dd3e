"""The count of the work that a run has done."""

from collections.abc import Callable
from dataclasses import dataclass, field


class Stop(Exception):  # noqa: N818 - not an error
    """The caller asked for the run to end."""


@dataclass
class Ledger:
    """The work done, and the objective along the way."""

    limit: float
    on_work: Callable[[float], object] | None = None
    passes: float = 0.0
    history: list[tuple[float, float]] = field(default_factory=list)  # (passes, objective)

    def spend(self, passes: float) -> None:
        self.passes += passes
        if self.on_work:
            self.on_work(self.passes)

    def left(self) -> float:
        return self.limit - self.passes + 1e-6

    def record(self, objective: float) -> None:
        self.history.append((self.passes, objective))
