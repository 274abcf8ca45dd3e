"""A prepared scan in a temporary file, for one that is streamed."""

import contextlib
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._backends.host import release_freed_memory
from .._engine.memory import STORES
from .._errors import InputError, size_text
from .._geometry.base import Geometry
from .._operators.sources import Source
from .._prepare.prepared import Prepared
from .._types import Host


class _Spilled(Source):
    """Prepared rows, written to a file so that they can be read back by view."""

    def __init__(self, geometry: Geometry, file: Any) -> None:
        self.geometry, self._file = geometry, file
        self._frame = (geometry.rows or 1, geometry.columns)

    def _seek(self, view: int, which: int, row: int) -> None:
        self._file.seek(4 * ((2 * int(view) + which) * self._frame[0] + row) * self._frame[1])

    def write(self, first_row: int, counts: Host, flat: Host) -> None:
        for which, array in enumerate(np.broadcast_arrays(counts, flat)):
            for view, part in enumerate(array):
                self._seek(view, which, first_row)
                self._file.write(part.tobytes())

    def slab(self, rows: slice) -> Source:
        raise NotImplementedError("A streamed scan is solved in one piece.")

    def read(self, views: Host) -> tuple[Host, Host]:
        both = np.empty((len(views), 2, *self._frame), np.float32)
        for view, pair in zip(views, both, strict=True):
            self._seek(view, 0, 0)
            self._file.readinto(pair)
        return both[:, 0], both[:, 1]


@contextlib.contextmanager
def spilled(
    scan: Prepared, rows_at_once: int, folder: Path
) -> Iterator[tuple[Source, list[Counter[str]]]]:
    needed, free = (
        4 * (2 + STORES) * int(np.prod(scan.geometry.shape)),
        shutil.disk_usage(folder).free,
    )
    if needed > free:
        raise InputError(
            f"Streaming this scan needs {size_text(needed)} of disk beside the output, and "
            f"{size_text(free)} is free. Choose another output folder, or `bin`."
        )
    with tempfile.TemporaryFile(dir=folder) as file:
        source, left_out = _Spilled(scan.geometry, file), []
        for start in range(0, scan.geometry.rows or 1, rows_at_once):
            block = scan.block(slice(start, start + rows_at_once))
            source.write(start, block.counts, block.flat)
            left_out += block.left_out
            del block
        release_freed_memory()
        yield source, left_out
