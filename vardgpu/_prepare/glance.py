"""A scan made small for a first look. Each frame that is used is read once."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._formats.frames import ArrayFrames, Frames
from .._formats.options import LoadOptions
from .._geometry.base import Geometry, binned_geometry, cropped_geometry, optics_of
from .._geometry.grid import Grid, grid_like, lattice_of
from .._operators.sources import ArraySource
from .._types import Host
from .calibration import Sample
from .load import calibrate, opened
from .measured import MeasuredScan
from .prepared import Prepared

MOST_VIEWS, WIDEST, TALLEST = 200, 192, 128
PIXELS_AT_ONCE = 1 << 22


@dataclass
class Glance:
    """`coarse` is the whole scan, binned for `grid`. `middle` is one row, not binned."""

    geometry: Geometry
    grid: Grid
    coarse: ArraySource
    middle: ArraySource
    estimates: dict[str, object]


def glance(path: Path, options: LoadOptions) -> Glance:
    with opened(path, options) as scan:
        views = scan.selection.views
    step = math.ceil(len(views) / MOST_VIEWS)
    if step > 1:
        stride = step * int(views[1] - views[0])
        options = dataclasses.replace(options, views=slice(views[0], None, stride))
        options.views = slice(views[0], views[-1] + 1, stride) if stride > 0 else options.views
    with opened(path, dataclasses.replace(options, bin=1, paganin=None)) as scan:
        return _glance(scan)


def _glance(scan: Prepared) -> Glance:
    rows, optics = scan.selection.rows, optics_of(scan.geometry)
    across = math.ceil(optics.columns / WIDEST)
    up = min(max(across, math.ceil(len(rows) / TALLEST)), len(rows))
    level = int(np.clip(round(optics.center_row), 0, len(rows) - 1))
    needed = [np.array([rows[level]])]
    if isinstance(scan, MeasuredScan):
        needed += dataclasses.astuple(Sample.of(scan))
    small = [
        _read_once(f, rows, np.unique(np.concatenate(needed)), up, across) for f in scan.frames
    ]
    calibration = calibrate(scan)
    geometry = binned_geometry(scan.geometry, across, up)
    if isinstance(scan, MeasuredScan) and calibration:
        flats = [
            (place, frames) for (place, _), frames in zip(scan.raw.flats, small[1:], strict=False)
        ]
        raw = dataclasses.replace(
            scan.raw,
            views=small[0],
            flats=[(float(np.searchsorted(scan.selection.views, at)) - 0.5, f) for at, f in flats],
            darks=list(small[1 + len(flats) :]),
            shifts=None,
            monitor=None if scan.raw.monitor is None else scan.raw.monitor[scan.selection.views],
        )
        binned = MeasuredScan(raw, LoadOptions(geometry=geometry, rings=False, spots=False))
        binned.calibration = calibration
        block = binned.block(slice(None), np.arange(len(raw.views)))
        counts, flat = block.counts, block.flat
    else:
        counts, flat = (frames.read(np.arange(frames.rows)) for frames in small)
    row = slice(level, level + 1)
    middle = ArraySource(
        *scan.read(np.arange(len(counts)), row), cropped_geometry(scan.geometry, row)
    )
    grid = geometry.default_grid()
    if optics.planar:
        grid = grid_like(
            grid, lattice_of(grid).shape, (up * optics.vectors[0, 11], *lattice_of(grid).sides[1:])
        )
    return Glance(scan.geometry, grid, ArraySource(counts, flat, geometry), middle, scan.estimates)


def _read_once(frames: Frames, rows: range, needed: Host, up: int, across: int) -> Frames:
    """Returns the binned `rows`. From now on `frames` reads the `needed` ones from memory."""
    if frames.rows == 1:  # a stored flat may be one row, or one column, for all
        rows, needed, up = range(1), np.zeros(1, int), 1
    across = min(across, frames.columns)
    read = np.union1d(needed, rows)
    first, shape = np.searchsorted(read, rows.start), (len(rows) // up, frames.columns // across)
    kept = np.empty((len(frames), len(needed), frames.columns), np.float32)
    small = np.empty((len(frames), *shape), np.float32)
    count = max(PIXELS_AT_ONCE // (len(read) * frames.columns), (frames.packed or (1,))[0])
    for start in range(0, len(frames), count):
        some = slice(start, start + count)
        block = frames.subset(some).read(read)
        kept[some] = block[:, np.searchsorted(read, needed)]
        block = block[:, first : first + shape[0] * up, : shape[1] * across]
        block = block.reshape(len(block), shape[0], up, -1).sum(axis=2)
        small[some] = block.reshape(len(block), *shape, across).sum(axis=3) / (up * across)
    frames.copy = functools.partial(_recall, kept, frames.indices, needed)
    return ArrayFrames(frames.name, small)


def _recall(kept: Host, held: Host, needed: Host, indices: Host, rows: Host, out: Host) -> None:
    order = np.argsort(held)
    places = order[np.searchsorted(held, indices, sorter=order)]
    out[...] = kept[np.ix_(places, np.searchsorted(needed, rows))]
