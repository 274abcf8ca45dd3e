"""Frames that are the pages of TIFF files."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._errors import InputError
from .._types import Host
from .frames import Frames


class TiffFrames(Frames):
    """One frame a file, or the pages of each file in turn."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths
        count, shape, dtype, plain = describe(paths[0])
        if len(shape) != 2:
            raise InputError(f"{paths[0]} holds images of {shape}; frames must be grey.")
        counts = [count, *(describe(path)[0] if count > 1 else 1 for path in paths[1:])]
        self._starts = np.cumsum([0, *counts])
        super().__init__(str(paths[0]), (sum(counts), *shape), dtype)
        self.read_overhead = 2 * self.rows * self.columns * self.dtype.itemsize
        self.packed = None if plain else (1, self.rows)

    def _read(self, rows: Host, out: Host) -> None:
        homes = np.searchsorted(self._starts, self.indices, side="right") - 1
        for home in np.unique(homes):
            path, (first, stop) = self.paths[home], self._starts[home : home + 2]
            try:
                with tifffile.TiffFile(path) as file:
                    several = file.pages.is_multipage
                    if several and stop - first == 1:
                        raise ValueError(f"it has several pages, but {self.paths[0].name} has one")
                    for k in np.flatnonzero(homes == home):
                        number = int(self.indices[k] - first)
                        page = file.pages[number * several]
                        out[k] = self._rows_of(file, page, rows, number * (not several))
            except Exception as error:  # each codec fails in its own way
                raise InputError(f"Cannot read {path}: {error}") from None

    def _rows_of(self, file: tifffile.TiffFile, page: Any, rows: Host, skip: int) -> Host:
        """`skip` counts the frames that lie between the page's own and the wanted one."""
        if page.shape != (self.rows, self.columns):
            raise ValueError(
                f"it is {page.shape}, but the first frame is {self.rows, self.columns}"
            )
        if not page.is_memmappable:
            return np.asarray(page.asarray()[rows])
        dtype = page.dtype.newbyteorder(file.byteorder)
        line, parts = self.columns * dtype.itemsize, []
        for run in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1):
            file.filehandle.seek(page.dataoffsets[0] + (skip * self.rows + int(run[0])) * line)
            parts.append(file.filehandle.read(len(run) * line))
        if sum(map(len, parts)) < len(rows) * line:
            raise ValueError("it is cut short")
        return np.frombuffer(b"".join(parts), dtype).reshape(-1, self.columns)


def describe(path: Path) -> tuple[int, tuple[int, ...], Any, bool]:
    """The number of frames, their shape and type, and whether they are uncompressed."""
    try:
        with tifffile.TiffFile(path) as file:
            first, count = file.pages.first, len(file.pages)
            declared = _declared(file)
            last = file.pages[count - 1]
            end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
            if count == 1 and declared > 1 and first.is_memmappable:
                # Past 4 GB, ImageJ describes the first frame alone and lays the rest after it.
                count, end = declared, first.dataoffsets[0] + declared * first.nbytes
            whole = declared <= count and end <= file.filehandle.size and not _points_on(file)
            found = count, first.shape, first.dtype, first.is_memmappable
    except (OSError, ValueError, IndexError, struct.error) as error:
        raise InputError(f"{path} cannot be read as TIFF: {error}") from None
    if not whole:
        raise InputError(f"{path} is cut short: it was not fully copied or written. Copy it again.")
    return found


def _declared(file: tifffile.TiffFile) -> int:
    """The frames that the file's description promises."""
    if file.is_imagej:
        return int(file.imagej_metadata.get("images", 1))
    if file.is_shaped and (shape := file.shaped_metadata[0].get("shape")):
        return int(np.prod(shape)) // max(int(file.pages.first.size), 1)
    return 1


def _points_on(file: tifffile.TiffFile) -> bool:
    """Whether the last page that could be read names another after it."""
    file.filehandle.seek(file.pages.next_page_offset)
    return any(file.filehandle.read(file.tiff.offsetsize))
