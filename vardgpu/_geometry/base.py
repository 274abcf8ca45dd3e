"""What every scanner reduces to: a source and a detector for each view."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._errors import InputError, one_of, whole
from .._types import Host
from .grid import Grid


class Geometry:
    """The base of all scanners.

    Attributes:
        vectors: (view, 12). The source (or the ray direction of a parallel beam), the detector's
            centre, and the steps to the next column and the next row, each as (x, y, z).
        columns, rows: the detector's size. `rows` is None for a single slice.
        shape: of the projections, (view, column) or (view, row, column).
    """

    _per_view = "angles"  # the argument that has an entry for each view

    def __init__(
        self,
        vectors: Host,
        *,
        columns: int,
        rows: int | None,
        parallel: bool,
        planar: bool,
        curved: bool = False,
    ) -> None:
        self.vectors = vectors
        self.vectors.flags.writeable = False
        self.columns = whole("columns", columns)
        self.rows = None if rows is None else whole("rows", rows)
        self._parallel = parallel
        self._planar = planar  # row k sees slice k alone
        self._curved = curved
        self._check_vectors()

    @property
    def shape(self) -> tuple[int, ...]:
        views = len(self.vectors)
        return (views, self.columns) if self.rows is None else (views, self.rows, self.columns)

    def default_grid(self) -> Grid:
        """The field of view, at the detector's resolution on the axis."""
        from .coverage import default_grid

        return default_grid(self)

    def __repr__(self) -> str:
        shown = {k: v for k, v in self._arguments().items() if k != self._per_view}
        listed = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}(<{len(self.vectors)} views>, {listed})"

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""
        raise NotImplementedError

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._arguments(), **changes})

    def _select(self, views: Host | slice) -> "Geometry":
        return self._replace(**{self._per_view: self._arguments()[self._per_view][views]})

    def _describe(self) -> dict[str, Any]:
        """The class and its arguments, ready for JSON."""
        arguments = self._arguments()
        arguments[self._per_view] = arguments[self._per_view].tolist()
        return {"type": type(self).__name__, **arguments}

    def _as_vectors(self) -> "VectorGeometry":
        beam = "parallel" if self._parallel else "fan" if self._planar else "cone"
        vectors = self.vectors[:, PLANAR_COLUMNS] if self._planar else self.vectors
        return VectorGeometry(
            vectors, beam=beam, columns=self.columns, rows=self.rows, curved=self._curved
        )

    def _parts(self) -> Sequence[Host]:
        """Source or direction, detector centre, column step and row step, each (view, 3)."""
        return np.split(self.vectors, 4, axis=1)

    def _lines(
        self, columns: Host, rows: Host, views: Host | slice = slice(None)
    ) -> Sequence[Host]:
        """A point and a unit direction, each (view, pixel, 3), for pixels at (columns, rows)."""
        source, centre, u, v = (part[views][:, None] for part in self._parts())
        across = (np.asarray(columns, float) - (self.columns - 1) / 2)[:, None]
        up = (np.asarray(rows, float) - ((self.rows or 1) - 1) / 2)[:, None]
        pixel = centre + across * u + (0 if self._planar else up * v)
        if self._curved:
            forward, sideways, step = (part[views][:, None] for part in self._arc())
            pixel = source + forward * np.cos(across * step) + sideways * np.sin(across * step)
        direction = np.broadcast_to(source if self._parallel else pixel - source, pixel.shape)
        return pixel, direction / np.linalg.norm(direction, axis=-1, keepdims=True)

    def _arc(self) -> Sequence[Host]:
        """A curved detector's central ray, its perpendicular, and the angle between columns."""
        source, centre, u, _ = self._parts()
        forward = centre - source
        radius = np.linalg.norm(forward, axis=1, keepdims=True)
        sideways = u - forward * np.sum(u * forward, axis=1, keepdims=True) / radius**2
        sideways *= radius / np.linalg.norm(sideways, axis=1, keepdims=True)
        return forward, sideways, np.linalg.norm(u, axis=1, keepdims=True) / radius

    def _headings(self) -> Host:
        """(view,): each view's rotation angle."""
        return np.arctan2(self.vectors[:, 0], -self.vectors[:, 1])

    def _check_vectors(self) -> None:
        source, centre, u, v = self._parts()
        ray = source if self._parallel else centre - source
        ray_name = "ray direction" if self._parallel else "step from the source to the detector"
        lengths = np.ones(len(ray))
        for name, vector in ((ray_name, ray), ("column step", u), ("row step", v)):
            length = np.linalg.norm(vector, axis=1)
            if not length.all():
                raise InputError(f"vectors: the {name} of view {length.argmin()} is a zero vector.")
            lengths *= length
        skew = np.abs(np.sum(np.cross(u, v) * ray, axis=1)) / lengths
        if skew.min() < 1e-6:
            raise InputError(
                f"vectors: in view {skew.argmin()} the detector is edge-on to the rays, or its "
                "rows are parallel to its columns. Check the order of the vectors."
            )
        if self._curved and (self._arc()[2] * self.columns).max() >= np.pi:
            raise InputError("The curved detector spans 180° or more. Check pixel_size.")


PLANAR_COLUMNS = [0, 1, 3, 4, 6, 7]


class VectorGeometry(Geometry):
    """Any scanner, as vectors for each view. The layout is that of ASTRA's `*_vec` geometries.

    Args:
        vectors: (view, 6) for rays in a plane: the source (or the ray direction), the detector's
            centre and the column step, each as (x, y). Or (view, 12): the same as (x, y, z), then
            the row step.
        beam: "parallel", "fan" (6 numbers a view) or "cone" (12).
        columns, rows: the detector's size. With 6 numbers a view, row k is slice k.
        curved: a fan's columns lie on an arc about the source.
    """

    _per_view = "vectors"

    def __init__(
        self,
        vectors: Any,
        *,
        beam: str,
        columns: int,
        rows: int | None = None,
        curved: bool = False,
    ) -> None:
        self.beam = one_of("beam", beam, ("parallel", "fan", "cone"))
        given = real_array("vectors", vectors)
        widths = {"parallel": (6, 12), "fan": (6,), "cone": (12,)}[beam]
        if given.ndim != 2 or given.shape[1] not in widths or not len(given):
            raise InputError(
                f"vectors for a {beam} beam must be (view, {' or '.join(map(str, widths))}), "
                f"but have shape {given.shape}."
            )
        planar = given.shape[1] == 6
        if not planar and rows is None:
            raise InputError("rows is needed when vectors has 12 numbers a view.")
        if curved and beam != "fan":
            raise InputError(f"curved is for fan beams, but beam is {beam!r}.")
        full = given
        if planar:
            full = np.zeros((len(given), 12))
            full[:, PLANAR_COLUMNS] = given
            full[:, 11] = np.linalg.norm(given[:, 4:], axis=1)
        super().__init__(
            full,
            columns=columns,
            rows=rows,
            parallel=beam == "parallel",
            planar=planar,
            curved=bool(curved),
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "vectors": self.vectors[:, PLANAR_COLUMNS] if self._planar else self.vectors,
            "beam": self.beam,
            "columns": self.columns,
            "rows": self.rows,
            "curved": self._curved,
        }


def real_array(name: str, values: Any) -> Host:
    """A finite float64 copy."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers on the host: {error}") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise InputError(
            f"{name} must be finite, but entry {where[0]} is NaN or infinite. "
            "Correct it, or drop that view."
        )
    return array
