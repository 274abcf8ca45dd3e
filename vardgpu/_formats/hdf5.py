"""HDF5 access that never reads missing data as zeros, nor a same-named file from elsewhere."""

import contextlib
import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 - importing it registers the compression filters
import numpy as np

from .._errors import InputError
from .._store.opening import open_file
from .._types import Host
from .virtual import mappings

DEEPEST = 32  # links in a row, or groups within groups


class BrokenLink(InputError):  # noqa: N818
    """A link whose target is not there."""


class Files:
    """The files that one scan is spread over; each is opened once."""

    def __init__(self) -> None:
        self._open: dict[Path, h5py.File] = {}
        self.others = contextlib.ExitStack()  # closed along with them

    def open(self, path: Path) -> h5py.File:
        path = path.resolve()
        if path not in self._open:
            self._open[path] = open_file(path)
        return self._open[path]

    def close(self) -> None:
        for file in self._open.values():
            file.close()
        self.others.close()

    @property
    def paths(self) -> list[Path]:
        return list(self._open)

    def get(self, group: h5py.Group, path: str, depth: int = 0) -> Any:
        """The object at `path`, or None. A link to something missing raises BrokenLink."""
        node = group.file if path.startswith("/") else group
        for name in (part for part in path.split("/") if part not in ("", ".")):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.HardLink):
                node = node[name]
                continue
            what = f"{posixpath.join(node.name, name)} in {node.file.filename}"
            if depth > DEEPEST:
                raise BrokenLink(f"{what} is a link that leads back to itself.")
            home = (
                node if isinstance(link, h5py.SoftLink) else self._beside(node, link.filename, what)
            )
            node = self.get(home, link.path, depth + 1)
            if node is None:
                raise BrokenLink(f"{what} links to {link.path}, which {home.file.filename} lacks.")
        return node

    def optional(self, group: h5py.Group, path: str) -> Any:
        """As `get`, for what a scan can do without."""
        try:
            return self.get(group, path)
        except BrokenLink:
            return None

    def walk(self, group: h5py.Group, prefix: str = "") -> Iterator[tuple[str, Any]]:
        """(path, object) for all below the group. A broken link comes as its error."""
        for name in group:
            path = f"{prefix}/{name}"
            try:
                node = self.get(group, name)
            except BrokenLink as error:
                node = error
            yield path, node
            own = not isinstance(group.get(name, getlink=True), h5py.SoftLink)
            if isinstance(node, h5py.Group) and own and path.count("/") < 7:
                yield from self.walk(node, path)

    def _beside(self, node: Any, target: str, what: str) -> h5py.File:
        """HDF5 would also try the current folder, where the name may be another scan's."""
        folder = Path(node.file.filename).parent
        for candidate in (folder / target, folder / Path(target).name):
            if candidate.is_file():
                return self.open(candidate)
        raise BrokenLink(f"{what} needs the file {target}, which is missing. Put it in {folder}.")

    def check_written(self, dataset: h5py.Dataset, axis: int, wanted: Host | None = None) -> None:
        """Raises if any of the `wanted` indices along `axis` would read as the fill value."""
        what = f"{dataset.name} in {dataset.file.filename}"
        wanted = np.arange(dataset.shape[axis]) if wanted is None else wanted
        if dataset.is_virtual:
            self._check_sources(dataset, what, axis, wanted)
        elif dataset.chunks:
            counts = [
                -(-side // chunk) for side, chunk in zip(dataset.shape, dataset.chunks, strict=True)
            ]
            if dataset.id.get_num_chunks() == math.prod(counts):
                return
            written = np.zeros(counts[axis], np.int64)

            def count(chunk: Any) -> None:
                written[chunk.chunk_offset[axis] // dataset.chunks[axis]] += 1

            dataset.id.chunk_iter(count)
            lacking = wanted[
                written[wanted // dataset.chunks[axis]] < math.prod(counts) // counts[axis]
            ]
            if len(lacking):
                raise InputError(
                    f"{what} has chunks that were never written, in {len(lacking)} frames from "
                    f"frame {lacking.min()} on. Was the scan aborted? Select the rest with `views`."
                )
        elif dataset.size and not dataset.id.get_storage_size() and not dataset.external:
            raise InputError(f"{what} was declared but never written. Was the scan aborted?")

    def _check_sources(self, dataset: h5py.Dataset, what: str, axis: int, wanted: Host) -> None:
        mapped = np.zeros(dataset.shape[axis], np.int64)
        for name, path, filled, taken in mappings(dataset):
            needed = np.isin(filled[axis], wanted)
            if not needed.any():
                continue
            home = dataset.file if name == "." else self._source(dataset, name, what)
            inner = self.get(home, path)
            if not isinstance(inner, h5py.Dataset):
                raise BrokenLink(f"The virtual {what} needs {path}, which {name} lacks.")
            sides = taken(inner.shape)
            aligned = len(sides) == dataset.ndim and len(sides[axis]) <= len(needed)
            aligned = aligned and all(
                len(sides[k]) == len(filled[k]) for k in range(dataset.ndim) if k != axis
            )
            if aligned:
                needed[len(sides[axis]) :] = False
                sides[axis] = sides[axis][needed[: len(sides[axis])]]
            lacking = len(sides) != inner.ndim or any(
                (side >= length).any() for side, length in zip(sides, inner.shape, strict=True)
            )
            if lacking or (not aligned and inner.size < math.prod(map(len, filled))):
                raise InputError(f"The virtual {what} needs more than {path} in {name} holds.")
            if inner != dataset:
                self.check_written(inner, *((axis, sides[axis]) if aligned else (0, None)))
            mapped[filled[axis][needed]] += math.prod(map(len, filled)) // len(needed)
        if len(empty := wanted[mapped[wanted] < dataset.size // len(mapped)]):
            raise InputError(
                f"Part of the virtual {what} has no source, and would read as zeros, from frame "
                f"{empty.min()} on. If the scan was aborted, select the rest with `views`."
            )

    def _source(self, dataset: h5py.Dataset, name: str, what: str) -> h5py.File:
        """Only where HDF5 looks too, since HDF5 does the reading."""
        folder = Path(dataset.file.filename).parent
        places = [folder / name, *[folder / Path(name).name] * Path(name).is_absolute()]
        for place in places:
            if place.is_file():
                return self.open(place)
        raise BrokenLink(
            f"The virtual {what} needs the file {name}, which is missing. Put it at {places[-1]}."
        )


def text_of(value: Any) -> str:
    """An attribute or small dataset as text, however it was stored; empty if it is absent."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else None
    if isinstance(value, np.ndarray):
        return ":".join(text_of(part) for part in value.ravel())
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()


def units_of(dataset: h5py.Dataset) -> str:
    return text_of(dataset.attrs.get("units", dataset.attrs.get("unit"))).lower()


def number_of(dataset: Any) -> float | None:
    """A single finite number; NaN and text count as absent."""
    if (
        not isinstance(dataset, h5py.Dataset)
        or dataset.size != 1
        or dataset.dtype.kind not in "biuf"
    ):
        return None
    value = float(np.ravel(dataset[()])[0])
    return value if math.isfinite(value) else None
