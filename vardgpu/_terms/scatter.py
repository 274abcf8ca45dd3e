"""A background that the user gives, as a fraction of the flat. It is never learned."""

from typing import Any

import numpy as np

from .._backends import to_host
from .._backends.arrays import as_real
from .._errors import InputError
from .._operators.sources import Source
from .base import Term


class Scatter(Term):
    name, rank = "scatter", 6
    metavar, help = "LEVEL|FILE", "A share of the flat, or a .npy or TIFF of them."

    @classmethod
    def default(cls, prior: Any) -> Any:
        return cls.off

    @classmethod
    def checked(cls, value: Any) -> Any:
        levels = np.asarray(to_host(as_real("scatter", value)), np.float32)
        if not (levels.size and levels.min() >= 0 and levels.max() < 1):
            raise InputError(
                "scatter is a share of the flat, from 0 to below 1, but runs from "
                f"{levels.min(initial=np.inf):.4g} to {levels.max(initial=-np.inf):.4g}. "
                "Divide counts by the flat."
            )
        return levels if levels.ndim else float(value)

    @classmethod
    def from_file(cls, source: Source, given: Any, value: Any) -> Any:
        """An array becomes (view, row, column), where an axis of length 1 broadcasts."""
        if not isinstance(value, np.ndarray):
            return None
        shape, full = value.shape, source.geometry.shape
        if len(shape) > len(full) or any(
            a not in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False)
        ):
            raise InputError(
                f"scatter has shape {shape}, which does not broadcast against the counts, {full}. "
                "Give one number, one frame, or one frame for each view."
            )
        shape = (1,) * (len(full) - len(shape)) + shape
        return value.reshape(shape[0], -1, shape[-1])


TERM = Scatter
