"""Slabs that are read from a scan's file, and kept in its work folder."""

import functools
from collections import Counter
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor

from .._backends import select
from .._backends.base import Backend
from .._engine.driver import Driver
from .._engine.solve import Oversight
from .._operators.sources import Source
from .._prepare.prepared import Prepared
from .._slabs.slabs import Slab
from .._store.checkpoint import FileCheckpoint
from .._store.record import Record
from .._store.result_file import write_result
from .._types import Host
from .brief import Brief
from .spill import spilled
from .work import Work


class FileDriver(Driver):
    """`on_work` is given a slab's slices and its passes so far, or None once it is written."""

    def __init__(
        self,
        scan: Prepared,
        brief: Brief,
        work: Work,
        device: str,
        checkpoint_every: float,
        on_work: Callable[[range, float | None], object] | None,
    ) -> None:
        super().__init__(brief.survey)
        self._scan, self._cut, self._work, self._device = scan, brief.cut, work, device
        self._interval, self._on_work = checkpoint_every, on_work or (lambda *_: None)
        self._left_out: list[Counter[str]] = []  # by row, of the rays that were read last

    def backend(self) -> Backend:
        return select(self._device)

    def rays(self, wanted: list[slice]) -> Generator[Source, None, None]:
        """Reads the next rows while these are solved, unless they are streamed."""
        scan = self._scan
        if self._cut.streamed:
            for rows in wanted:
                with spilled(scan, rows, self._cut.reading, self._work.scratch) as some:
                    yield self._noted(*some)
            return
        with ThreadPoolExecutor(1) as reader:
            coming = [reader.submit(scan.counted_slab, rows) for rows in wanted[:1]]
            for following in range(1, len(wanted) + 1):
                coming[0].result()
                coming += [reader.submit(scan.counted_slab, r) for r in wanted[following:][:1]]
                yield self._noted(*coming.pop(0).result())

    def _noted(self, source: Source, left_out: list[Counter[str]]) -> Source:
        self._left_out = left_out
        return source

    def oversight(self, slab: Slab | None, *, sketching: bool) -> Oversight:
        slices = slab.kept if slab and sketching else self.place(slab)
        return Oversight(
            on_work=functools.partial(self._on_work, slices),
            checkpoint=None if sketching else self._checkpoint(slab),
            spill=self._work.scratch if self._cut.streamed else None,
        )

    def _checkpoint(self, slab: Slab | None) -> FileCheckpoint:
        solved = slab.solved if slab else range(self.found.geometry.rows or 1)
        return FileCheckpoint(self._work.path(solved, "checkpoint"), self._interval)

    def keep_sketch(self, slab: Slab, volume: Host, passes: float) -> None:
        file = FileCheckpoint(self._work.path(slab.kept, "draft"), 0)
        file.save({"volume": volume}, {"passes": passes})
        self._on_work(slab.kept, None)

    def sketched(self) -> list[range]:
        return self._work.finished("draft")

    def sketch_of(self, slices: range) -> Host:
        saved = FileCheckpoint(self._work.path(slices, "draft"), 0).load()
        assert saved
        return saved[0]("volume")

    def keep(self, slab: Slab | None, piece: Record) -> None:
        # Slabs share rows, so each row's count is kept apart until they are joined.
        rows = enumerate(self._left_out, slab.rows.start if slab else 0)
        piece.estimates["left_out_by_row"] = {row: counts for row, counts in rows if counts}
        write_result(self._work.path(self.place(slab), "slab"), piece, overwrite=True)
        self._checkpoint(slab).path.unlink(missing_ok=True)
        self._on_work(self.place(slab), None)
