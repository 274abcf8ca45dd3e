"""The two steps that run where the device is: surveying a scan, and solving its slabs."""

import contextlib
import dataclasses
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._backends import select
from .._errors import InputError, size_text
from .._geometry.base import Geometry
from .._geometry.coverage import check_pairing
from .._geometry.grid import Grid
from .._io.load import calibrate, opened
from .._io.measured import Calibration
from .._io.options import LoadOptions
from .._io.prepared import Prepared
from .._io.result_file import write_result
from .._job import Job
from .._memory import STORES
from .._operators.priors import SparsePrior
from .._plan import SAMPLE_ROWS, Plan, make_plan, plain_plan
from .._reconstruct import download, settle_strength
from .._result import IMAGES
from .._scan import Source
from .._settings import Settings
from .._types import Host
from .budget import Budget, Cut, release_freed_memory
from .work import FileCheckpoint, Work


@dataclass(frozen=True)
class Order:
    """What the user asked for, for one scan."""

    path: Path
    options: LoadOptions
    settings: Settings
    grid: Any  # a Grid, a shape, a side, or None
    voxel_size: Any
    device: str
    memory: int | None
    sharers: int
    checkpoint_every: float


@dataclass(frozen=True)
class Survey:
    """What was decided for the whole scan, so that its slabs agree."""

    geometry: Geometry
    calibration: Calibration | None
    plan: Plan
    settings: Settings
    cut: Cut
    estimates: dict[str, Any]
    passes: float

    @property
    def divisible(self) -> bool:
        """Whether slabs of any size would agree."""
        own_matrix = isinstance(self.settings.prior, SparsePrior)
        return self.geometry._planar and self.settings.strength != "auto" and not own_matrix


def choose_grid(geometry: Geometry, grid: Any, voxel_size: Any) -> Grid:
    """The default grid's field, with another shape or voxel size if one is given."""
    if isinstance(grid, Grid):
        if voxel_size is not None:
            raise InputError(
                "grid is a vg.Grid, which has its own voxel size. Leave voxel_size out."
            )
        return grid
    usual = geometry.default_grid()
    field = np.multiply(usual._shape, usual._sides)
    if grid is None and voxel_size is None:
        return usual
    given = [] if grid is None else np.ravel(grid).tolist()
    given *= 2 if len(given) == 1 else 1
    if len(given) > len(usual.shape):
        raise InputError(f"grid is {grid}, but this scan needs {len(usual.shape)} numbers at most.")
    size = voxel_size or field[2] / Grid(given).shape[-1]
    lengths = Grid((1, 1, 1), size)._sides
    lengths = (usual._sides[0], *lengths[1:]) if geometry._planar else lengths
    shape = np.ceil(field / lengths - 1e-6).astype(int).tolist()
    return usual._like(shape[: 3 - len(given)] + given, lengths)


def survey(order: Order) -> Survey:
    backend, settings = select(order.device), order.settings
    with opened(order.path, order.options) as scan, backend.active():
        budget = Budget(backend, order.memory, order.sharers)
        grid = choose_grid(scan.geometry, order.grid, order.voxel_size)
        budget.cut(
            scan, plain_plan(scan.geometry, grid, settings), settings
        )  # refuse before reading
        calibration = calibrate(scan)
        grid = choose_grid(scan.geometry, order.grid, order.voxel_size)
        check_pairing(scan.geometry, grid)
        plan = make_plan(backend, scan, grid, settings)
        cut, rows = budget.cut(scan, plan, settings), scan.geometry.rows or 1
        if plan.sample is None and cut.rows < rows and not cut.streamed:
            first = max((rows - SAMPLE_ROWS) // 2, 0)
            plan = dataclasses.replace(plan, sample=slice(first, min(first + SAMPLE_ROWS, rows)))
        settings, searched, passes = settle_strength(
            backend, lambda r: scan.scan(r)[0], plan, settings
        )
        return Survey(
            scan.geometry, calibration, plan, settings, cut, {**scan.estimates, **searched}, passes
        )


def solve(
    order: Order,
    found: Survey,
    work: Work,
    slabs: Sequence[range],
    on_work: Callable[[range, float | None], object] | None = None,
) -> None:
    """Writes each slab's result to the work folder, reading the next while this one is solved.

    `on_work` is given the slab and its passes so far, and None for them once it is written.
    """
    total, overlap = found.geometry.rows or 1, found.cut.overlap
    with opened(order.path, order.options) as scan, ThreadPoolExecutor(1) as reader:
        calibrate(scan, found.calibration)
        release_freed_memory()

        def widened(kept: range) -> slice:
            return slice(max(kept.start - overlap, 0), min(kept.stop + overlap, total))

        if found.cut.streamed:
            with _spilled(scan, found.cut.rows, work.folder) as (source, left_out):
                _solve_slab(order, found, work, slabs[0], 0, source, left_out, on_work)
            return
        coming = reader.submit(scan.scan, widened(slabs[0]))
        for kept, following in zip(slabs, [*slabs[1:], None], strict=True):
            slab = coming.result()
            if following:
                coming = reader.submit(scan.scan, widened(following))
            _solve_slab(order, found, work, kept, widened(kept).start, *slab, on_work)
            del slab


def _solve_slab(
    order: Order,
    found: Survey,
    work: Work,
    kept: range,
    first: int,
    source: Source,
    left_out: list[Counter[str]],
    on_work: Callable[[range, float | None], object] | None,
) -> None:
    backend, rows = select(order.device), source.geometry.rows or 1
    whole = len(kept) == (found.geometry.rows or 1)
    checkpoint = FileCheckpoint(
        work.path(range(first, first + rows), "checkpoint"), order.checkpoint_every
    )
    with backend.active():
        result = Job(
            backend,
            source,
            found.plan if whole else found.plan.for_slab(rows),
            found.settings,
            on_work=None if on_work is None else lambda passes: on_work(kept, passes),
            checkpoint=checkpoint,
            spill=work.folder if found.cut.streamed else None,
        ).run()
        download(backend, result)
    inner = slice(kept.start - first, kept.stop - first)
    if not whole:
        result.grid = found.plan.for_slab(len(kept)).grid
        for name in IMAGES:
            if getattr(result, name) is not None:
                setattr(result, name, getattr(result, name)[inner])
    result.estimates |= {"left_out": sum(left_out[inner], Counter()), "rows_solved": rows}
    write_result(work.path(kept, "slab"), result, overwrite=True)
    checkpoint.path.unlink(missing_ok=True)
    if on_work:
        on_work(kept, None)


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

    def _read(self, views: Host, rows: slice) -> tuple[Host, Host]:
        both = np.empty((len(views), 2, *self._frame), np.float32)
        for view, pair in zip(views, both, strict=True):
            self._seek(view, 0, 0)
            self._file.readinto(pair)
        return both[:, 0, rows], both[:, 1, rows]


@contextlib.contextmanager
def _spilled(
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
