"""Paganin's filter, which undoes the fringes that propagation gives an object of one material."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._formats.frames import RawScan
from .._formats.options import LoadOptions
from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import magnification
from .._types import Host

KEV_MM = 1.239842e-6  # a photon's energy times its wavelength
REACH = 8  # lengths of the filter; it holds under 0.2% of its weight beyond


@dataclass(frozen=True)
class Paganin:
    """`lengths` is the filter's, in (rows, columns)."""

    lengths: tuple[float, float]

    @property
    def halo(self) -> int:
        """The rows on each side that a row depends on."""
        return math.ceil(REACH * self.lengths[0])

    def apply(self, counts: Host, flat: Host) -> None:
        """Filters the transmission of (view, row, column) in place. Absent rays have no say."""
        from scipy.fft import dctn, idctn

        up, across = (
            (2 * length * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2
            for length, side in zip(self.lengths, counts.shape[1:], strict=True)
        )
        response = (1 / (1 + up[:, None] + across)).astype(np.float32)
        for seen, lit in zip(counts, flat, strict=True):
            both: Any = np.stack([seen / np.where(lit > 0, lit, np.inf), lit > 0], dtype=np.float32)
            transmission, weight = idctn(response * dctn(both, axes=(1, 2)), axes=(1, 2))
            seen[...] = lit * np.maximum(transmission, 0) / np.maximum(weight, 1e-6)


def paganin_for(raw: RawScan, options: LoadOptions, geometry: Geometry) -> Paganin | None:
    if options.paganin is None:
        return None
    sized = raw.pixel_size or raw.detector_pixel or options.pixel_size or options.geometry
    distance = options.propagation_distance or raw.propagation_distance
    needed = {
        "energy, in keV": options.energy or raw.energy,
        "propagation_distance, in mm": distance or getattr(geometry, "detector_distance", None),
        "pixel_size, in mm": 1.0 if sized is not None else None,
    }
    if lacking := [name for name, value in needed.items() if not value]:
        raise InputError(f"paganin needs {' and '.join(lacking)}, which the file lacks.")
    energy, distance, _ = (value or 0.0 for value in needed.values())
    optics = optics_of(geometry)
    length = math.sqrt(
        options.paganin * KEV_MM / energy * distance * magnification(optics) / 4 / np.pi
    )
    _, _, across, up = (float(np.linalg.norm(part[0])) for part in optics.parts())
    return Paganin((length / up, length / across))
