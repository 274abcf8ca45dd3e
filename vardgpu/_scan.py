"""A scan that is ready to reconstruct."""

from typing import Any

import numpy as np

from ._backends import select
from ._backends.arrays import as_real, check_shape, device_of, ray_axes
from ._errors import InputError
from ._geometry.base import Geometry
from ._operators.sources import ArraySource
from ._store.scan_file import write_scan
from ._types import Array, PathLike

# Radians. No scan spans less, but a full turn that was converted from degrees twice spans 0.11.
LEAST_SPAN = 0.12


class Scan:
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
        _check_broadcast(self.flat, geometry)
        check_span(geometry)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes an HDF5 file that `vg.load` and `vardgpu recon` read back, with its geometry."""
        write_scan(path, source_of(self), overwrite=overwrite)

    def __repr__(self) -> str:
        return f"Scan({self.geometry!r})"


def source_of(scan: Scan) -> ArraySource:
    counts, flat = (_as_frames(array, scan.geometry) for array in (scan.counts, scan.flat))
    return ArraySource(counts, flat, scan.geometry, scan.estimates)


def scan_from(source: ArraySource) -> Scan:
    """For arrays that we prepared ourselves, which need no checking."""
    scan = object.__new__(Scan)
    scan.counts, scan.flat = (
        array[:, 0] if source.geometry.rows is None else array
        for array in (source.counts, source.flat)
    )
    scan.geometry, scan.estimates = source.geometry, source.estimates
    return scan


def _as_frames(array: Array, geometry: Geometry) -> Array:
    """Something that broadcasts against the projections, as (view, row, column)."""
    shape = (1,) * (len(geometry.shape) - array.ndim) + array.shape
    return array.reshape(shape[0], *(shape[1:-1] or [1]), shape[-1])


def checked_flat(flat: Any, geometry: Geometry) -> Array:
    """A caller's flat as (view, row, column), where an axis of length 1 broadcasts."""
    flat = _checked("flat", flat)
    _check_broadcast(flat, geometry)
    return _as_frames(flat, geometry)


def _check_broadcast(flat: Array, geometry: Geometry) -> None:
    sizes = zip(flat.shape[::-1], geometry.shape[::-1], strict=False)
    if flat.ndim > len(geometry.shape) or any(own not in (1, full) for own, full in sizes):
        raise InputError(
            f"flat has shape {flat.shape}, which does not broadcast against counts, "
            f"{geometry.shape}. Give one number, one frame, or one frame for each view."
        )


def check_span(geometry: Geometry) -> None:
    angles = getattr(geometry, "angles", ())
    if len(angles) > 4 and 0 < np.ptp(angles) < LEAST_SPAN:
        raise InputError(
            f"angles span only {np.rad2deg(np.ptp(angles)):.3g}°, which looks like radians that "
            "were converted from degrees once more. Give them as they were."
        )


def _checked(name: str, values: Any) -> Array:
    array = as_real(name, values)
    if device_of(array) is not None:
        backend = select("auto", array)
        with backend.active():
            array, sums = backend.adopt(array), backend.empty(2, np.float64)
            backend.total("count_invalid", array.size, sums, x=array)
            invalid, lit = backend.download(sums)
        if invalid:
            raise InputError(
                f"{name} has {invalid:.0f} negative, NaN or infinite values. Mend them."
            )
        return _lit(name, array, lit > 0)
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
    return _lit(name, array, most > 0)


def _lit(name: str, array: Array, lit: bool) -> Array:
    if name == "flat" and not lit:
        raise InputError("flat is zero everywhere. Give the counts expected with no object.")
    return array
