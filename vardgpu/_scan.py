"""A scan that is ready to reconstruct."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ._arrays import as_real, check_shape, ray_axes
from ._backends import device_of, select
from ._backends.base import Backend
from ._errors import InputError
from ._geometry.base import Geometry
from ._types import Array, Host, PathLike


class Source(ABC):
    """Rays that can be sent to a device a few views at a time."""

    geometry: Geometry

    @abstractmethod
    def _read(self, views: Host, rows: slice) -> tuple[Array, Array]:
        """Counts and flat as (view, row, column), where an axis of length 1 broadcasts.

        A host array holds just these views; a device array holds all, to be picked from there.
        """

    def _send(self, backend: Backend, views: Host, counts: Array, flat: Array) -> None:
        """Writes these views into (view, column, row) arrays. An absent ray is zero in both."""
        for array, target in zip(self._read(views, slice(None)), (counts, flat), strict=True):
            held, rows, columns = array.shape
            picking = held > 1 and device_of(array) is not None
            order = backend.upload(views.astype(np.int32)) if picking else None
            strides = (rows * columns * (held > 1), int(columns > 1), columns * (rows > 1))
            backend.gather(target, backend.adopt(array), strides, order)
        backend.launch("drop_absent", counts.size, counts=counts, flat=flat)

    def _sums(self, backend: Backend, views: Host) -> list[Host]:
        """Counts and flat summed over rows, (2, view, column), and over columns, (2, view, row)."""
        columns, rows = self.geometry.columns, self.geometry.rows or 1
        frames = [backend.empty((1, columns, rows)) for _ in range(2)]
        layouts = ((columns, rows, rows, 1), (rows, columns, 1, rows))
        sums = [backend.empty((2, len(views), layout[0])) for layout in layouts]
        for k in range(len(views)):
            self._send(backend, views[k : k + 1], *frames)
            for out, (kept, length, stride_kept, stride) in zip(sums, layouts, strict=True):
                for which, frame in enumerate(frames):
                    steps = {"stride_kept": stride_kept, "stride": stride, "length": length}
                    backend.launch("sum_axis", kept, out=out[which][k], x=frame, **steps)
        return [backend.download(out) for out in sums]


class Rows(Source):
    """Some rows of a stack."""

    def __init__(self, source: Source, rows: slice) -> None:
        self._source, self._rows = source, rows
        self.geometry = source.geometry._replace(rows=rows.stop - rows.start)

    def _read(self, views: Host, rows: slice) -> tuple[Array, Array]:
        return self._source._read(views, self._rows)


class Scan(Source):
    """Photon counts, the counts expected with no object, and the scanner.

    Args:
        counts: (view, column) or (view, row, column), as `geometry.shape`; on the host or a GPU.
            They need not be whole, but their variance should equal their mean. Zeros are data.
        flat: broadcasts against `counts`. A ray whose flat is zero is left out.

    Attributes:
        estimates: what was estimated or assumed in preparing a measured file.
    """

    def __init__(self, counts: Any, flat: Any, geometry: Geometry) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"geometry must be a scanner such as vg.ParallelBeam, not {geometry!r}."
            )
        self.geometry = geometry
        self.estimates: dict[str, Any] = {}
        self.counts, self.flat = _checked("counts", counts), _checked("flat", flat)
        check_shape("counts", self.counts.shape, geometry.shape, ray_axes(geometry.shape))
        sizes = zip(self.flat.shape[::-1], geometry.shape[::-1], strict=False)
        if self.flat.ndim > len(geometry.shape) or any(own not in (1, full) for own, full in sizes):
            raise InputError(
                f"flat has shape {self.flat.shape}, which does not broadcast against counts, "
                f"{geometry.shape}. Give one number, one frame, or one frame for each view."
            )
        if isinstance(self.flat, np.ndarray) and not self.flat.any():
            raise InputError("flat is zero everywhere. Give the counts expected with no object.")
        check_span(geometry)

    @classmethod
    def _unchecked(cls, counts: Host, flat: Host, geometry: Geometry) -> "Scan":
        """For arrays that we prepared ourselves."""
        scan = object.__new__(cls)
        scan.counts, scan.flat, scan.geometry, scan.estimates = counts, flat, geometry, {}
        return scan

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes an HDF5 file that `vg.load` and `vardgpu recon` read back, with its geometry."""
        from ._io.scan_file import write_scan

        write_scan(path, self, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"Scan({self.geometry!r})"

    def _read(self, views: Host, rows: slice) -> tuple[Array, Array]:
        found = []
        for array in (self.counts, self.flat):
            array = as_frames(array, self.geometry)
            array = array[:, rows] if array.shape[1] > 1 else array
            found.append(array if device_of(array) is not None or len(array) == 1 else array[views])
        return found[0], found[1]


def as_frames(array: Array, geometry: Geometry) -> Array:
    """Something that broadcasts against the projections, as (view, row, column)."""
    shape = (1,) * (len(geometry.shape) - array.ndim) + array.shape
    return array.reshape(shape[0], *(shape[1:-1] or [1]), shape[-1])


def check_span(geometry: Geometry) -> None:
    angles = getattr(geometry, "angles", ())
    if len(angles) > 4 and 0 < np.ptp(angles) < 0.12:
        raise InputError(
            f"angles span only {np.rad2deg(np.ptp(angles)):.3g}°, which looks like radians that "
            "were converted from degrees once more. Give them as they were."
        )


def _checked(name: str, values: Any) -> Array:
    array = as_real(name, values)
    if device_of(array) is not None:
        backend = select("auto", array)
        with backend.active():
            array, sums = backend.adopt(array), backend.empty(1, np.float64)
            backend.total("count_invalid", array.size, sums, x=array)
            if invalid := int(backend.download(sums)[0]):
                raise InputError(
                    f"{name} has {invalid} negative, NaN or infinite values. Mend them."
                )
        return array
    if not array.size:
        return array
    least, most = float(array.min()), float(array.max())
    if not (np.isfinite(least) and most < 1e30):
        raise InputError(
            f"{name} must be finite, but has NaN or infinite values. To leave a ray out, set its "
            "counts and flat to zero."
        )
    if least < 0:
        raise InputError(
            f"{name} must not be negative, but its least value is {least:.4g}. Give photon counts, "
            "not logged data; after subtracting a dark, clip at zero."
        )
    return array
