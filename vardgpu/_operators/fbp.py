"""Filtered back projection for circular scans: parallel and fan beams, and FDK for cone beams."""

from collections.abc import Callable

import numpy as np

from .._backends.base import Backend
from .._errors import InputError
from .._geometry.base import optics_of
from .._geometry.coverage import (
    WEDGE,
    axis_offsets,
    field_radii,
    has_offset_axis,
    is_full_turn,
    magnification,
)
from .._geometry.frames import cameras
from .._geometry.grid import Grid, lattice_of
from .._geometry.optics import Optics
from .._types import Array, Host
from .sources import Source
from .views import views_per_batch

# Of the frequency in cycles a column, from 0 to 1/2.
WINDOWS: dict[str, Callable[[Host], Host]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def filtered_back_projection(
    backend: Backend, source: Source, grid: Grid, window: str, *, truncated: bool
) -> Array:
    """A (y, x, z) volume, not yet masked. A `truncated` row is continued past its ends."""
    optics = optics_of(source.geometry)
    _check_circular(optics)
    columns, rows, views = optics.columns, optics.rows, optics.views
    pixel = np.linalg.norm(optics.vectors[0, 6:9]) / magnification(optics)
    margin = (
        int(
            np.clip(
                1.5 * (lattice_of(grid).radius - field_radii(optics)[0]) / pixel, 0, 2 * columns
            )
        )
        + 2
    )
    width = columns + 2 * margin
    # Detail that a much coarser grid cannot hold would come back as noise and streaks.
    coarser = min(lattice_of(grid).sides[1:]) / pixel
    cutoff = 1 / coarser if coarser > 1.25 else 1
    taps, tails = map(backend.upload, _filter(optics, window, cutoff, margin, truncated))
    by_view, by_row = backend.upload(_view_weights(optics)), backend.upload(_slant(optics))
    maps = backend.upload(cameras(optics, grid))

    volume = backend.zeros(lattice_of(grid).stored_shape)
    batch = views_per_batch(optics, volume.size, backend.batch_rays)
    counts, flat, lines = (backend.empty((batch, columns, rows)) for _ in range(3))
    filtered = backend.empty((batch, rows, width))
    ny, nx, nz = lattice_of(grid).stored_shape
    frame = {"columns": columns, "rows": rows}
    for start in range(0, views, batch):
        count = min(batch, views - start)
        rays = count * rows * columns
        source.send(backend, start + np.arange(count), counts[:count], flat[:count])
        backend.launch("line_integrals", rays, out=lines, counts=counts, flat=flat, **frame)
        backend.launch(
            "weigh_rays", rays, rays=lines, by_view=by_view[start:], by_row=by_row, **frame
        )
        backend.launch(
            "filter_rows",
            count * rows * width,
            out=filtered,
            rays=lines,
            taps=taps,
            tails=tails,
            columns=columns,
            width=width,
        )
        backend.launch(
            "smear",
            volume.size,
            volume=volume,
            rays=filtered,
            cameras=maps[start:],
            ny=ny,
            nx=nx,
            nz=nz,
            views=count,
            width=width,
            margin=margin,
            rows=rows,
            planar=optics.planar,
            curved=optics.curved,
        )
    return volume


def _check_circular(optics: Optics) -> None:
    source, centre, u, _ = optics.parts()
    ray = source if optics.parallel else centre - source
    sizes = [np.linalg.norm(u, axis=1)]
    if not optics.parallel:
        sizes += [np.linalg.norm(source, axis=1), np.linalg.norm(ray, axis=1)]
    height = np.abs(source[:, 2]) / np.linalg.norm(source, axis=1)
    if height.max() > 0.02 or any(np.ptp(size) > 0.01 * size.mean() for size in sizes):
        raise InputError(
            "method='fbp' needs a circular scan, not a helix, laminography or a free path. "
            "Use method='vard' or 'mle'."
        )


def _filter(
    optics: Optics, window: str, cutoff: float, margin: int, truncated: bool
) -> tuple[Host, Host]:
    """The `taps` and `tails` of kernels/fbp.cu; `cutoff` is a share of the detector's band."""
    columns = optics.columns
    width = columns + 2 * margin
    lags = np.fft.fftfreq(4 * width, 1 / (4 * width)).round()
    ramp = np.where(lags % 2, -1 / (np.pi * np.maximum(np.abs(lags), 1)) ** 2, 0.25 * (lags == 0))
    frequencies = np.fft.rfftfreq(len(lags)) / cutoff
    kernel = np.fft.irfft(np.fft.rfft(ramp) * WINDOWS[window](frequencies) * (frequencies < 0.5001))
    if optics.curved:
        angles = lags * optics.arc()[2][0, 0]
        kernel *= np.where(np.abs(angles) < 3, np.sinc(angles.clip(-3, 3) / np.pi) ** -2.0, 0)
    taps = kernel[np.arange(width + columns - 1) - (width - 1) + margin]
    beyond = np.arange(1, columns // 3 + 1)
    fade = truncated * np.cos(np.pi / 2 * beyond / (len(beyond) + 1))
    place = np.arange(width)[:, None] - margin
    tails = [kernel[place + beyond] @ fade, kernel[place - (columns - 1) - beyond] @ fade]
    return taps.astype(np.float32), np.array(tails, np.float32)


def _slant(optics: Optics) -> Host:
    """(row, column): the Jacobian from lines to detector pixels, with the filter's scale."""
    source, centre, u, v = (part[0] for part in optics.parts())
    rows, columns = np.indices((optics.rows, optics.columns))
    direction = optics.lines(columns.ravel(), rows.ravel(), slice(1))[1][0]
    if optics.parallel:
        weights = 1 / np.linalg.norm(np.cross(direction, u), axis=1)
    else:
        normal = centre - source if optics.curved else np.cross(u, v)
        distance = abs(normal @ (centre - source)) / np.linalg.norm(normal)
        weights = -direction[:, :2] @ source[:2] / (distance * np.linalg.norm(u))
    return weights.reshape(rows.shape).astype(np.float32)


def _spacing(angles: Host, period: float) -> tuple[Host, float, float]:
    """The arc that each view stands for; where the scanned arc starts, and its length."""
    order = np.argsort(angles % period)
    ordered = angles[order] % period
    gaps = np.diff(ordered, append=ordered[0] + period)
    widest, start, length = int(gaps.argmax()), 0.0, period
    if len(gaps) > 2 and gaps[widest] > WEDGE * (usual := np.sort(gaps)[-2]):  # a missing wedge
        start = ordered[(widest + 1) % len(gaps)] - usual / 2
        length, gaps[widest] = period - gaps[widest] + usual, usual
    arcs = np.empty(len(angles))
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    return arcs, start, length


def _view_weights(optics: Optics) -> Host:
    """(view, column): each view's arc, shared out among the rays that measure the same line."""
    headings, columns = optics.headings, np.arange(optics.columns)
    offsets = axis_offsets(optics, columns, slice(1))[0]
    near = field_radii(optics)[0]
    full = is_full_turn(headings)
    if has_offset_axis(optics):  # the long side takes over smoothly across the overlap
        toward_long_side = offsets * np.sign(offsets[np.abs(offsets).argmax()]) / near
        share = np.sin(np.pi / 4 * (1 + toward_long_side.clip(-1, 1))) ** 2
        weights = np.outer(_spacing(headings, 2 * np.pi)[0], share)
    elif optics.parallel:
        weights = np.outer(_spacing(headings, np.pi)[0], np.ones(len(columns)))
    elif full:
        weights = np.outer(_spacing(headings, 2 * np.pi)[0], np.full(len(columns), 0.5))
    else:  # a short scan: each end fades out, and its opposite rays make up the rest
        arcs, start, length = _spacing(headings, 2 * np.pi)
        source = optics.vectors[0, :2]
        fan = np.arcsin(offsets / np.linalg.norm(source))
        along = (headings - start)[:, None]

        def presence(angle: Host) -> Host:
            inside = np.minimum(angle % (2 * np.pi), length - angle % (2 * np.pi))
            return np.sin(np.pi / 2 * (inside / min(0.5, length / 2)).clip(0, 1)) ** 2

        own = presence(along)
        weights = arcs[:, None] * own / np.maximum(own + presence(along + np.pi - 2 * fan), 1e-12)
    return weights.astype(np.float32)
