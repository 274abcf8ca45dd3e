"""A result file in the making, whose slices any process can write in place, in any order.

HDF5 lays the file out once, and opens it once more to add all but the voxels. Its own bytes are
kept aside in between, so that this last step can begin afresh however often it is cut short.
"""

import contextlib
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._types import Host
from .atomic import draft_name, guarded_hdf5, new_hdf5, publish
from .record import IMAGES

VOXEL = np.dtype(np.float32)


class DraftResult:
    """`folder` appears whole, with the file and its layout, or not at all."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.path = folder, folder / "voxels"
        self._layout = folder / "layout"

    def exists(self) -> bool:
        return self.path.exists() and self._layout.exists()

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def create(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Makes room for these (z, y, x) volumes, unless another process has done so."""
        if self.exists():
            return
        ours = DraftResult(self._folder.with_name(draft_name()))
        ours._folder.mkdir()
        try:
            ours._lay_out(shapes)
            ours._folder.rename(self._folder)  # this fails if another's is there
        except OSError:
            if not self.exists():
                raise
        finally:
            ours.discard()

    def write(self, volumes: Mapping[str, tuple[int, Any]]) -> None:
        """Each is the index of a first slice, and the slices. They are on the disk on return."""
        layout = self._read_layout()
        with open(self.path, "rb+") as file:
            for name, (first, slices) in volumes.items():
                offsets = layout[name][first : first + len(slices)]
                for offset, image in zip(offsets, slices, strict=True):
                    voxels = np.ascontiguousarray(image, VOXEL).reshape(layout[f"{name}_shape"][1:])
                    file.seek(offset)
                    file.write(voxels.data)
            file.flush()
            os.fsync(file.fileno())

    @contextlib.contextmanager
    def completing(self, output: Path, *, overwrite: bool) -> Iterator[h5py.File]:
        """Yields the file with only its volumes, for the rest to be added; then names it."""
        layout = self._read_layout()
        structure, done = layout["structure"], 0
        with open(self.path, "rb+") as stream:
            stream.truncate(layout["size"])
            for start, stop in layout["gaps"]:
                stream.seek(start)
                done += stream.write(structure[done : done + stop - start].data)
        with guarded_hdf5(self.path, "r+") as file:
            yield file
        publish(self.path, output, overwrite=overwrite)

    def _read_layout(self) -> dict[str, Any]:
        if not self.exists():
            raise OSError(f"{self._folder} is missing. Do all workers share that folder?")
        with h5py.File(self._layout, "r") as file:
            return {name: values[()] for name, values in file.items()}

    def _lay_out(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        with guarded_hdf5(self.path, "w") as file:
            offsets = {name: _allocate(file, name, shape) for name, shape in shapes.items()}
        size = self.path.stat().st_size
        starts = np.concatenate(list(offsets.values()))
        stops = np.concatenate([offsets[name] + _slice_bytes(shapes[name]) for name in shapes])
        gaps = np.column_stack([np.append(0, np.sort(stops)), np.append(np.sort(starts), size)])
        gaps, structure = gaps[gaps[:, 0] < gaps[:, 1]], bytearray()
        with open(self.path, "rb") as stream:
            for start, stop in gaps:
                stream.seek(start)
                structure += stream.read(stop - start)
        with new_hdf5(self._layout, overwrite=True) as file:
            file.update(offsets, size=size, gaps=gaps, structure=np.frombuffer(structure, np.uint8))
            file.update({f"{name}_shape": shape for name, shape in shapes.items()})


def _slice_bytes(shape: tuple[int, ...]) -> int:
    return VOXEL.itemsize * math.prod(shape[1:])


def _allocate(file: h5py.File, name: str, shape: tuple[int, ...]) -> Host:
    """Where each slice of a new dataset begins. Nothing is written there."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if name in IMAGES:
        options.set_chunk((1, *shape[1:]))
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    options.set_obj_track_times(False)
    dataset = h5py.h5d.create(
        file.id, name.encode(), h5py.h5t.py_create(VOXEL), h5py.h5s.create_simple(shape), options
    )
    if name not in IMAGES:
        return np.array(dataset.get_offset() + _slice_bytes(shape) * np.arange(shape[0]))
    chunks = (dataset.get_chunk_info_by_coord((k, 0, 0)) for k in range(shape[0]))
    return np.array([chunk.byte_offset for chunk in chunks], np.int64)
