"""The detector's own noise, which the darks show."""

from typing import Any

from .._operators.sources import Source
from .base import Term

QUIETEST = 0.1  # counts; less read noise than this changes no ray's weight


class ReadNoise(Term):
    name, rank = "read_noise", 2
    metavar, help = "COUNTS", "Its standard deviation [from the darks]."
    note = "Read noise of {:.3g} counts is allowed for."

    @classmethod
    def from_file(cls, source: Source, given: Any, value: Any) -> Any:
        noise = source.estimates.get("read_noise", 0.0)
        return noise * (noise > QUIETEST) if value == "auto" else None


TERM = ReadNoise
