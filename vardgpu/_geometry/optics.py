"""What every scanner reduces to: a source and a detector for each view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._types import Host

# The volume that the ray and the detector's two steps span, as unit vectors. Below this the three
# lie in one plane, and no point has a place on the detector.
EDGE_ON = 1e-6


@dataclass(frozen=True, eq=False)
class Optics:
    """A scanner as the rest of the package sees it; `optics_of` gives a geometry's.

    Attributes:
        vectors: (view, 12), as a geometry has them.
        headings: (view,), each view's rotation angle in radians.
        rows: 1 for a single slice.
        parallel: the rays of a view are parallel, and do not come from a point.
        planar: row k sees slice k alone.
        curved: the columns lie on an arc about the source.
        center_row: the row that is level with the grid's centre.
    """

    vectors: Host
    headings: Host
    columns: int
    rows: int
    parallel: bool
    planar: bool
    curved: bool
    center_row: float

    @property
    def views(self) -> int:
        return len(self.vectors)

    def parts(self) -> Sequence[Host]:
        """Source or direction, detector centre, column step and row step, each (view, 3)."""
        return np.split(self.vectors, 4, axis=1)

    def lines(self, columns: Host, rows: Host, views: Host | slice = slice(None)) -> Sequence[Host]:
        """A point and a unit direction, each (view, pixel, 3), for pixels at (columns, rows)."""
        source, centre, u, v = (part[views][:, None] for part in self.parts())
        across = (np.asarray(columns, float) - (self.columns - 1) / 2)[:, None]
        up = (np.asarray(rows, float) - (self.rows - 1) / 2)[:, None]
        pixel = centre + across * u + (0 if self.planar else up * v)
        if self.curved:
            forward, sideways, step = (part[views][:, None] for part in self.arc())
            pixel = source + forward * np.cos(across * step) + sideways * np.sin(across * step)
        direction = np.broadcast_to(source if self.parallel else pixel - source, pixel.shape)
        return pixel, direction / np.linalg.norm(direction, axis=-1, keepdims=True)

    def arc(self) -> Sequence[Host]:
        """A curved detector's central ray, its perpendicular, and the angle between columns."""
        source, centre, u, _ = self.parts()
        forward = centre - source
        radius = np.linalg.norm(forward, axis=1, keepdims=True)
        sideways = u - forward * np.sum(u * forward, axis=1, keepdims=True) / radius**2
        sideways *= radius / np.linalg.norm(sideways, axis=1, keepdims=True)
        return forward, sideways, np.linalg.norm(u, axis=1, keepdims=True) / radius

    def __post_init__(self) -> None:
        source, centre, u, v = self.parts()
        ray = source if self.parallel else centre - source
        ray_name = "ray direction" if self.parallel else "step from the source to the detector"
        lengths = np.ones(len(ray))
        for name, vector in ((ray_name, ray), ("column step", u), ("row step", v)):
            length = np.linalg.norm(vector, axis=1)
            if not length.all():
                raise InputError(f"vectors: the {name} of view {length.argmin()} is a zero vector.")
            lengths *= length
        skew = np.abs(np.sum(np.cross(u, v) * ray, axis=1)) / lengths
        if skew.min() < EDGE_ON:
            raise InputError(
                f"vectors: in view {skew.argmin()} the detector is edge-on to the rays, or its "
                "rows are parallel to its columns. Check the order of the vectors."
            )
        if self.curved and (self.arc()[2] * self.columns).max() >= np.pi:
            raise InputError("The curved detector spans 180° or more. Check pixel_size.")
