"""The base of the scanners that users hold, and the ways to derive one from another."""

from typing import Any, TypeVar

import numpy as np

from .._errors import InputError, one_of, whole
from .._types import Host
from .coverage import default_grid
from .grid import Grid
from .optics import Optics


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
        self._optics = Optics(
            vectors,
            getattr(self, "angles", np.arctan2(vectors[:, 0], -vectors[:, 1])),
            self.columns,
            self.rows or 1,
            parallel,
            planar,
            curved,
            getattr(self, "center_row", ((self.rows or 1) - 1) / 2),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        views = len(self.vectors)
        return (views, self.columns) if self.rows is None else (views, self.rows, self.columns)

    def default_grid(self) -> Grid:
        """The field of view, at the detector's resolution on the axis."""
        return default_grid(self._optics, stacked=self.rows is not None)

    def __repr__(self) -> str:
        shown = {k: v for k, v in self._arguments().items() if k != self._per_view}
        listed = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}(<{len(self.vectors)} views>, {listed})"

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""
        raise NotImplementedError

    def _select(self, views: Host | slice) -> "Geometry":
        return replaced(self, **{self._per_view: self._arguments()[self._per_view][views]})


PLANAR_COLUMNS = [0, 1, 3, 4, 6, 7]  # of the 12 numbers of a view, those that lie in the plane
SomeGeometry = TypeVar("SomeGeometry", bound=Geometry)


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
            "vectors": self.vectors[:, PLANAR_COLUMNS] if self._optics.planar else self.vectors,
            "beam": self.beam,
            "columns": self.columns,
            "rows": self.rows,
            "curved": self._optics.curved,
        }


def optics_of(geometry: Geometry) -> Optics:
    return geometry._optics


def replaced(geometry: SomeGeometry, **changes: Any) -> SomeGeometry:
    """The same kind of scanner, with some of its constructor's arguments changed."""
    return type(geometry)(**{**geometry._arguments(), **changes})


def selected(geometry: Geometry, views: Host | slice) -> Geometry:
    """The scanner that takes only these views."""
    return geometry._select(views)


def with_vectors(geometry: Geometry, vectors: Host, **changes: Any) -> VectorGeometry:
    """The same beam and detector, placed by other (view, 12) vectors."""
    optics = geometry._optics
    arguments = {
        "beam": "parallel" if optics.parallel else "fan" if optics.planar else "cone",
        "columns": geometry.columns,
        "rows": geometry.rows,
        "curved": optics.curved,
        **changes,
    }
    return VectorGeometry(vectors[:, PLANAR_COLUMNS] if optics.planar else vectors, **arguments)


def cropped_geometry(geometry: Geometry, rows: slice) -> Geometry:
    """The scanner that has only these rows."""
    optics, kept = geometry._optics, range(geometry.rows or 1)[rows]
    if len(kept) == optics.rows:
        return geometry
    if optics.planar:
        return replaced(geometry, rows=len(kept))
    vectors = geometry.vectors.copy()
    vectors[:, 3:6] += vectors[:, 9:] * (kept.start + kept.stop - optics.rows) / 2
    return with_vectors(geometry, vectors, rows=len(kept))


def binned_geometry(geometry: Geometry, across: int, up: int) -> Geometry:
    """The scanner whose pixels are blocks of this one's, counted from row 0 and column 0."""
    optics = geometry._optics
    columns, rows = optics.columns // across, optics.rows // up
    middle = np.array([[columns * across - 1], [rows * up - 1]]) / 2
    source, _, u, v = optics.parts()
    vectors = np.hstack([source, optics.lines(*middle)[0][:, 0], u * across, v * up])
    return with_vectors(geometry, vectors, columns=columns, rows=geometry.rows and rows)


def in_plane(geometry: Geometry, shift: float = 0.0) -> Geometry:
    """One nearly level row as a fan or a parallel beam, with the centre `shift` columns on."""
    optics, vectors = geometry._optics, geometry.vectors.copy()
    vectors[:, 3:6] -= shift * vectors[:, 6:9]
    beam = "parallel" if optics.parallel else "fan"
    return VectorGeometry(
        vectors[:, PLANAR_COLUMNS],
        beam=beam,
        columns=optics.columns,
        rows=geometry.rows,
        curved=optics.curved,
    )


def lowered(geometry: Geometry, height: float) -> Geometry:
    """The scanner as a grid sees it whose middle lies at `height` on the axis."""
    vectors = geometry.vectors.copy()
    vectors[:, [5] if geometry._optics.parallel else [2, 5]] -= height
    return with_vectors(geometry, vectors)


def describe_geometry(geometry: Geometry) -> dict[str, Any]:
    """The class and its arguments, ready for JSON."""
    arguments = geometry._arguments()
    arguments[geometry._per_view] = arguments[geometry._per_view].tolist()
    return {"type": type(geometry).__name__, **arguments}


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
