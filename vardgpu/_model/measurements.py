"""A scan on a device, ordered so that every subset of views is one contiguous range."""

import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import views_by_angle
from .._operators.sources import Source
from .._types import Array, Host, PathLike

MOST_BLOCKS = 64


def view_order(geometry: Geometry) -> tuple[Host, list[int]]:
    """The order of the views, and where each block of them starts.

    A block is every 2ⁿ-th view by angle. Blocks come in bit-reversed order, so neighbouring blocks
    are far apart in angle and any aligned run of them is evenly spread too.
    """
    by_angle = views_by_angle(optics_of(geometry))
    bits = int(math.log2(min(len(by_angle), MOST_BLOCKS)))
    firsts = [int(f"{block:0{bits}b}"[::-1], 2) for block in range(1 << bits)]
    blocks = [by_angle[first :: 1 << bits] for first in firsts]
    return np.concatenate(blocks), [0, *np.cumsum([len(block) for block in blocks]).tolist()]


class Resident:
    """One value for each ray, on the device."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        self._array = backend.empty(shape)
        self._parts: dict[range, Array] = {}  # slicing a device array takes microseconds

    def get(self, views: range, *, read: bool = True) -> Array:
        if views not in self._parts:
            self._parts[views] = self._array[views.start : views.stop]
        return self._parts[views]

    def put(self, views: range) -> None:
        """Keeps what was written to the array that `get` gave."""


class Streamed:
    """The same in a nameless temporary file, with one batch on the device at a time."""

    def __init__(self, backend: Backend, batch_shape: tuple[int, ...], folder: PathLike) -> None:
        self._backend = backend
        self._buffer = backend.empty(batch_shape)
        self._host = np.empty(batch_shape, np.float32) if backend.name != "cpu" else self._buffer
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - lives as long as self

    def get(self, views: range, *, read: bool = True) -> Array:
        if read:
            self._file.seek(views.start * self._host[0].nbytes)
            self._file.readinto(self._host[: len(views)].data.cast("B"))
            if self._host is not self._buffer:
                self._backend.write(self._buffer[: len(views)], self._host[: len(views)])
        return self._buffer[: len(views)]

    def put(self, views: range) -> None:
        self._file.seek(views.start * self._host[0].nbytes)
        self._file.write(self._backend.download(self._buffer[: len(views)]).data.cast("B"))

    def __del__(self) -> None:
        self._file.close()


Store = Resident | Streamed


@dataclass(frozen=True)
class Totals:
    constant: float  # of the data term
    rays: float  # that are present


class Measurements:
    """Counts and flat, (view, column, row).

    Args:
        batch: the most views that are asked for at once.
        spill: a folder; if given, the rays are kept there and streamed.
    """

    def __init__(
        self, backend: Backend, source: Source, batch: int, spill: PathLike | None = None
    ) -> None:
        self.backend, self._batch, self._spill = backend, batch, spill
        geometry = source.geometry
        self.order, self._starts = view_order(geometry)
        self.views = range(len(self.order))
        self.ranks = np.argsort(views_by_angle(optics_of(geometry)))[self.order]  # by angle
        self.blocks = len(self._starts) - 1
        self.view_shape = (geometry.columns, geometry.rows or 1)
        self.pixels = math.prod(self.view_shape)
        self.counts, self.flat = self.new_store(), self.new_store()

        def send(views: range, rays: dict[str, Array]) -> None:
            source.send(backend, self.order[views.start : views.stop], rays["counts"], rays["flat"])

        self.alter(send, read=False)

    def alter(
        self, change: Callable[[range, dict[str, Array]], None], *, read: bool = True
    ) -> None:
        """Lets `change` write each batch's counts and flat, and finds the totals anew."""
        backend, sums = self.backend, self.backend.empty(2, np.float64)
        for views in self.batches():
            counts, flat = (store.get(views, read=read) for store in (self.counts, self.flat))
            change(views, {"counts": counts, "flat": flat})
            backend.total(
                "survey", counts.size, sums, add=views.start > 0, counts=counts, flat=flat
            )
            self.counts.put(views)
            self.flat.put(views)
        self.totals = Totals(*backend.download(sums).tolist())

    def new_store(self) -> Store:
        if self._spill is None:
            return Resident(self.backend, (len(self.views), *self.view_shape))
        return Streamed(self.backend, (self._batch, *self.view_shape), self._spill)

    def store_of(self, source: Source) -> Store:
        """The counts of another source with the same rays."""
        store, unused = self.new_store(), self.new_buffer()
        for views in self.batches():
            order = self.order[views.start : views.stop]
            source.send(self.backend, order, store.get(views, read=False), unused[: len(views)])
            store.put(views)
        return store

    def new_buffer(self) -> Array:
        """Room for one batch of rays."""
        return self.backend.empty((self._batch, *self.view_shape))

    def batches(self) -> Iterator[range]:
        for start in self.views[:: self._batch]:
            yield self.views[start : start + self._batch]

    def rays(self, views: range) -> dict[str, Array]:
        return {"counts": self.counts.get(views), "flat": self.flat.get(views)}

    def subsets(self, count: int, within: range) -> list[range]:
        """The subsets that lie in `within` when the scan is cut into `count`, a power of two."""
        edges = [min(start, within.stop) for start in self._starts[:: self.blocks // count]]
        return [range(a, b) for a, b in zip(edges, edges[1:], strict=False) if b > a]

    def halves(self) -> tuple[range, range]:
        """Every other view by angle, and the rest."""
        edge = self._starts[-(-self.blocks // 2)]
        return self.views[:edge], self.views[edge:]

    def split(self) -> tuple[range, range]:
        """Seven views in eight to fit, and every eighth to test on."""
        edge = self._starts[self.blocks - max(self.blocks // 8, 1)]
        return self.views[:edge], self.views[edge:]
