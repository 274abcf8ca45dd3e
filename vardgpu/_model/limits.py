"""What the user knows of the object: where it can be, and its greatest attenuation."""

from typing import NamedTuple

from .._backends.base import Backend
from .._types import Array

UNBOUNDED = 3e38


class Limits(NamedTuple):
    """The kernels' arguments of these names; see `confined` in kernels/step.h.

    Attributes:
        allowed: (y, x, z), positive where the object can be; None for anywhere.
        ceiling: the greatest attenuation, in the unit of the volume that it bounds.
    """

    allowed: Array = None
    ceiling: float = UNBOUNDED

    @property
    def given(self) -> bool:
        return self.allowed is not None or self.ceiling < UNBOUNDED

    def arguments(self) -> dict[str, Array]:
        return {"allowed": self.allowed, "ceiling": self.ceiling}

    def confine(self, backend: Backend, volume: Array) -> None:
        """Zeroes a volume outside the mask, and lowers it to the ceiling. It may stay negative."""
        if self.given:
            backend.launch("confine", volume.size, volume=volume, **self.arguments())
