"""From an object to Poisson counts."""

import itertools
from typing import Any

import numpy as np

from .._backends import to_host
from .._backends.arrays import as_real
from .._errors import InputError, whole
from .._geometry.base import Geometry, optics_of, with_vectors
from .._geometry.grid import Grid
from .._operators.projector import Projector
from .._scan import Scan


def simulate(
    attenuation: Any,
    geometry: Geometry,
    grid: Grid,
    *,
    photons: Any,
    seed: int | None = 0,
    subrays: int = 1,
    device: str = "auto",
) -> Scan:
    """A scan of an object, with Poisson noise.

    Args:
        attenuation: shaped like `grid`, per unit of length. The scan is made on the host.
        photons: the expected count of a ray through air; broadcasts against the projections.
        subrays: transmission is averaged over this many rays along each side of a pixel. With a
            finer grid than the reconstruction's, this keeps the data from flattering the solver.
    """
    photons = to_host(as_real("photons", photons))
    if not (np.isfinite(photons).all() and (photons >= 0).all()):
        raise InputError("photons must be finite and not negative.")
    places = (np.arange(whole("subrays", subrays)) + 0.5) / subrays - 0.5
    shifts = list(itertools.product(places, [0.0] if optics_of(geometry).planar else places))
    transmission = np.zeros(geometry.shape)
    for shift in shifts:
        projector = Projector(_shifted(geometry, *shift), grid, device)
        transmission += np.exp(-to_host(projector.forward(attenuation)).astype(float)) / len(shifts)
    counts = np.random.default_rng(seed).poisson(photons * transmission)
    return Scan(counts.astype(np.float32), photons, geometry)


def _shifted(geometry: Geometry, columns: float, rows: float) -> Geometry:
    """The same scanner with every pixel moved by a fraction of itself."""
    if not (columns or rows):
        return geometry
    optics, vectors = optics_of(geometry), geometry.vectors.copy()
    middle = np.array([[optics.columns - 1], [optics.rows - 1]]) / 2
    vectors[:, 3:6] = optics.lines(middle[0] + columns, middle[1] + rows)[0][:, 0]
    return with_vectors(geometry, vectors)
