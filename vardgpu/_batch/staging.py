"""Plain copies of compressed frames, so that a scan in many slabs is decompressed only once."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._formats.frames import Frames
from .._prepare.prepared import Prepared
from .._store.atomic import replacing
from .._types import Host

LEAST_BLOCK = 1 << 18  # pixels that are copied at once


def _packed(scan: Prepared, folder: Path) -> Iterator[tuple[Frames, Path]]:
    for number, frames in enumerate(scan.frames):
        if frames.packed and frames.rows > 1:
            yield frames, folder / f"frames-{number}.raw"


def _dtype(frames: Frames) -> Any:
    return frames.dtype if frames.dtype.itemsize <= 2 else np.dtype(np.float32)


def staged_bytes(scan: Prepared) -> int:
    rows = len(scan.selection.rows)
    return sum(len(f) * rows * f.columns * _dtype(f).itemsize for f, _ in _packed(scan, Path()))


def stage(scan: Prepared, folder: Path) -> None:
    """Copies the selected rows into `folder`, unless that was done before."""
    rows = scan.selection.rows
    for frames, path in _packed(scan, folder):
        if path.exists():
            continue
        assert frames.packed
        count, height = frames.packed
        height *= max(LEAST_BLOCK // (min(count, len(frames)) * height * frames.columns), 1)
        line = frames.columns * _dtype(frames).itemsize
        chunk_of = frames.indices // count
        with replacing(path) as draft, open(draft, "wb") as file:
            for chunk in np.unique(chunk_of):
                places = np.flatnonzero(chunk_of == chunk)
                for start in range(rows.start // height * height, rows.stop, height):
                    some = np.arange(max(start, rows.start), min(start + height, rows.stop))
                    for place, part in zip(places, frames.subset(places).read(some), strict=True):
                        file.seek(int(place * len(rows) + some[0] - rows.start) * line)
                        file.write(part.astype(_dtype(frames)).tobytes())


def use_staged(scan: Prepared, folder: Path) -> None:
    """From now on the scan reads the copies that are in `folder`."""
    for frames, path in _packed(scan, folder):
        if path.exists():
            slots = {int(index): slot for slot, index in enumerate(frames.indices)}
            reading = functools.partial(_read, path, _dtype(frames), slots, scan.selection.rows)
            frames.copy = functools.partial(
                _either, reading, frames.subset(slice(None)), scan.selection.rows
            )


def _either(
    copied: Any, original: Frames, held: range, indices: Host, rows: Host, out: Host
) -> None:
    if rows[0] in held and rows[-1] in held:
        copied(indices, rows, out)
    else:  # a cone is calibrated on its middle rows, whichever were selected
        original.indices = indices
        out[...] = original.read(rows)


def _read(
    path: Path, dtype: Any, slots: dict[int, int], held: range, indices: Host, rows: Host, out: Host
) -> None:
    runs = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) != 1) + 1)
    with open(path, "rb", buffering=0) as file:
        for run in runs:
            block = np.empty((len(run), out.shape[2]), dtype)
            for index, frame in zip(indices, out, strict=True):
                file.seek(
                    int(slots[index] * len(held) + rows[run[0]] - held.start) * block[0].nbytes
                )
                if file.readinto(block.view(np.uint8).data) != block.nbytes:
                    raise OSError(f"{path} is cut short. Delete it and run again.")
                frame[run[0] : run[-1] + 1] = block
