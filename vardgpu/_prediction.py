"""The counts that a result's whole model expects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._backends import select
from ._backends.arrays import device_of
from ._backends.base import Backend
from ._errors import InputError, warn
from ._geometry.base import Geometry, optics_of, selected
from ._geometry.coverage import pixel_on_axis
from ._geometry.grid import Grid, grid_like, lattice_of
from ._geometry.pairing import check_pairing
from ._geometry.stand_in import stand_in
from ._model.likelihood import ScannerLikelihood, Terms
from ._model.measurements import Measurements
from ._operators.padding import block_means, restored
from ._operators.sources import ArraySource
from ._operators.views import SMOOTH_HEIGHT, ViewProjector
from ._operators.warped import WarpedProjector
from ._scan import Scan, checked_flat
from ._store.record import Record
from ._terms import all_terms
from ._types import Array, Host

ONE = np.ones((1, 1, 1), np.float32)
TOLERATED_MISFIT = 0.1  # what the kept flat may add to chi-square in air, without a warning
ASK_FOR_FLAT = "Pass the scan, as in result.predict(scan) or with --scan, or give `flat`."


def predict(result: Record, other: Any, flat: Any, scatter: Any, device: str) -> Array:
    """`Result.predict` describes the arguments."""
    geometry = result.geometry if other is None else other
    counts = None
    if isinstance(other, Scan):
        geometry, counts, flat = other.geometry, other.counts, other.flat if flat is None else flat
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"other must be a vg.Scan or a scanner such as vg.ParallelBeam, not "
            f"{type(other).__name__}. For a file, use vg.load."
        )
    check_pairing(geometry, result.grid)
    if flat is None:
        light = ArraySource(*own_flat(result, geometry), geometry)
    else:
        light = ArraySource(ONE, checked_flat(flat, geometry), geometry)
    background = ArraySource(_scatter(result, scatter, light), ONE, geometry)
    given = (result.mean, counts, light.flat)
    backend, on_device = select(device, *given), any(device_of(a) is not None for a in given)
    with backend.active():
        shape = (len(geometry.vectors), geometry.rows or 1, geometry.columns)
        out = backend.empty(shape) if on_device else np.empty(shape, np.float32)
        for views, rays in _expected(backend, result, light, background):
            if on_device:
                backend.gather(out[views], rays, (shape[1] * shape[2], 1, shape[1]))
            else:
                out[views] = backend.download(rays).transpose(0, 2, 1)
        return out.reshape(geometry.shape)


def own_flat(result: Record, geometry: Geometry) -> tuple[Host, Host]:
    """Levels and a frame, whose product broadcasts to that scanner's (view, row, column)."""
    if not result.beam:
        raise InputError(f"This result is from a release that kept no flat. {ASK_FOR_FLAT}")
    frame, levels, misfit = (result.beam[name] for name in ("frame", "levels", "misfit"))
    if np.isinf(misfit).any():
        warn(
            f"{np.isinf(misfit).sum()} rows of the detector miss the grid and were never read, so "
            f"they take the flat of the nearest row. {ASK_FOR_FLAT}"
        )
    elif misfit.mean() > TOLERATED_MISFIT:
        warn(
            "The scan's flat changed its shape from view to view, and the result keeps only its "
            f"mean shape. That adds about {misfit.mean():.2g} to chi-square in air. {ASK_FOR_FLAT}"
        )
    same_detector = _detector(geometry) == _detector(result.geometry)
    if same_detector and np.array_equal(geometry.vectors, result.geometry.vectors):
        return levels[:, :, None], frame[None]
    usual = levels.sum(axis=0, dtype=float) / np.maximum(np.count_nonzero(levels, axis=0), 1)
    frame = (usual[:, None] * frame).astype(np.float32)
    if same_detector:
        return ONE, frame[None]
    if frame.min() < (1 - 1e-4) * frame.max():
        raise InputError(
            f"The result's flat is for a detector of {_detector(result.geometry)} (row, column), "
            f"but this one is {_detector(geometry)}. {ASK_FOR_FLAT}"
        )
    return ONE, frame[None, :1, :1]


def _detector(geometry: Geometry) -> tuple[int, int]:
    return geometry.rows or 1, geometry.columns


def _scatter(result: Record, given: Any, rays: ArraySource) -> Host:
    """A share of the flat, as (view, row, column), where an axis of length 1 broadcasts."""
    term, kept = all_terms()["scatter"], result.settings.get("scatter") or 0.0
    if given is None and isinstance(kept, dict):
        raise InputError(
            f"This result was made with an array of scatter, of shape {tuple(kept['shape'])}, "
            "which it does not keep. Give it again as `scatter`."
        )
    value = term.checked(kept if given is None else given)
    return term.from_file(rays, given, value) if np.ndim(value) else value * ONE


def _expected(
    backend: Backend, result: Record, light: ArraySource, background: ArraySource
) -> Iterator[tuple[slice, Array]]:
    """Each batch of views, and its counts as (view, column, row), which the next one overwrites.

    The flat is the product of the two arrays in `light`.
    """
    geometry, volumes = light.geometry, _volumes(backend, result, light.geometry)
    projector = min((projector for projector, _ in volumes), key=lambda each: each.batch)
    # The solver's own likelihood is shown a batch with no counts. A ray that expects μ then has
    # the deviance 2μ, whose root is its residual.
    nothing = ArraySource(0 * ONE, ONE, selected(geometry, slice(projector.batch)))
    data = Measurements(backend, nothing, projector.batch)
    width = min(lattice_of(result.grid).sides[1:]) / pixel_on_axis(optics_of(geometry))
    likelihood = ScannerLikelihood(data, _terms(result), width)
    offsets = None
    if result.offsets is not None and _detector(geometry) == _detector(result.geometry):
        offsets = backend.adopt(result.offsets.reshape(_detector(geometry)).T)
    buffers = [data.new_buffer() for _ in range(4)]
    for views in projector.batches(range(projector.views)):
        lines, flat, scatter, out = (buffer[: len(views)] for buffer in buffers)
        backend.combine(lines)
        for each, volume in volumes:
            each.forward(views, volume, out)
            backend.combine(lines, lines, 1.0, out)
        background.send(backend, np.array(views), scatter, out)
        light.send(backend, np.array(views), out, flat)
        backend.multiply(flat, flat, out)
        likelihood.residuals(
            range(len(views)), lines, out, flat=flat, scatter=scatter, offsets=offsets
        )
        backend.multiply(out, out, out)
        backend.combine(out, out, 0.5)
        yield slice(views.start, views.stop), out


def _terms(result: Record) -> Terms:
    """Without the read noise, which adds to the counts' variance and not to their mean."""
    values = {name: result.settings.get(name) or term.off for name, term in all_terms().items()}
    return Terms(**values | {"read_noise": 0.0, "scatter": 0.0})


def _volumes(
    backend: Backend, result: Record, geometry: Geometry
) -> list[tuple[ViewProjector, Array]]:
    """(y, x, z) volumes whose projections add up to the object's, each with its projector."""

    def masked(grid: Grid, volume: Array) -> tuple[ViewProjector, Array]:
        wide = result.settings.get("oversample", 1) > 1
        if _terms(result).smooth and not wide and (upright := stand_in(geometry, grid)):
            projector: ViewProjector = WarpedProjector(backend, geometry, upright, grid)
        else:
            projector = ViewProjector(backend, geometry, grid, wide=wide)
        projector.height = SMOOTH_HEIGHT * _terms(result).smooth
        projector.mask(volume)
        return projector, volume

    lattice, margins = lattice_of(result.grid), result.estimates.get("padding")
    mean = backend.permuted(backend.adopt(result.mean).reshape(lattice.shape), (1, 2, 0))
    if margins and result.padding is None:
        warn(
            "The object reached beyond the grid, and this result is from a release that did not "
            "keep what lay there. The predicted counts are too high. Reconstruct it again."
        )
    if not margins or result.padding is None:
        return [masked(result.grid, mean)]
    shape = [side + 2 * margin for side, margin in zip(lattice.shape, margins, strict=True)]
    padded = grid_like(result.grid, shape, lattice.sides)
    check_pairing(geometry, padded)
    outer = masked(padded, restored(backend, result.padding, padded))
    # Within the grid, the mean takes the coarse copy's place.
    backend.combine(mean, mean, 1.0, block_means(backend, outer[1], mean.shape, margins), -1.0)
    return [outer, masked(result.grid, mean)]
