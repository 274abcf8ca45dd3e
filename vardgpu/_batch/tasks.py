"""The engine's steps on a file, as tasks that run where the device is."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._backends import select
from .._backends.host import release_freed_memory
from .._engine.plan import Plan, plain_plan
from .._engine.settings import Settings
from .._engine.solve import Oversight, download, solve
from .._engine.survey import Survey, survey
from .._formats.options import LoadOptions
from .._geometry.choice import choose_grid
from .._operators.sources import Source
from .._prepare.load import calibrate, opened
from .._prepare.measured import Calibration
from .._store.checkpoint import FileCheckpoint
from .._store.record import IMAGES
from .._store.result_file import write_result
from .budget import Budget, Cut
from .spill import spilled
from .work import Work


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
class Brief:
    """All that a worker needs to know of a scan in order to solve any slab of it."""

    survey: Survey
    calibration: Calibration | None
    cut: Cut


def survey_file(order: Order) -> Brief:
    backend, settings = select(order.device), order.settings
    with opened(order.path, order.options) as scan, backend.active():
        budget = Budget(backend, order.memory, order.sharers)
        # What cannot fit even with no padding is refused before any frame is read.
        grid = choose_grid(scan.geometry, order.grid, order.voxel_size)
        budget.cut(scan, plain_plan(scan.geometry, grid, settings), settings)
        calibration = calibrate(scan)

        def will_be_cut(plan: Plan) -> bool:
            cut = budget.cut(scan, plan, settings)
            return cut.rows < (scan.geometry.rows or 1) and not cut.streamed

        grid = choose_grid(scan.geometry, order.grid, order.voxel_size)  # the centre has moved
        found = survey(backend, scan, grid, settings, will_be_cut)
        return Brief(found, calibration, budget.cut(scan, found.plan, settings))


def solve_slabs(
    order: Order,
    brief: Brief,
    work: Work,
    slabs: Sequence[range],
    on_work: Callable[[range, float | None], object] | None = None,
) -> None:
    """Writes each slab's result to the work folder, reading the next while this one is solved.

    `on_work` is given the slab and its passes so far, and None for them once it is written.
    """
    total, overlap = brief.survey.geometry.rows or 1, brief.cut.overlap
    with opened(order.path, order.options) as scan, ThreadPoolExecutor(1) as reader:
        calibrate(scan, brief.calibration)
        release_freed_memory()

        def widened(kept: range) -> slice:
            return slice(max(kept.start - overlap, 0), min(kept.stop + overlap, total))

        if brief.cut.streamed:
            with spilled(scan, brief.cut.rows, work.folder) as (source, left_out):
                _solve_slab(order, brief, work, slabs[0], 0, source, left_out, on_work)
            return
        coming = reader.submit(scan.counted_slab, widened(slabs[0]))
        for kept, following in zip(slabs, [*slabs[1:], None], strict=True):
            slab = coming.result()
            if following:
                coming = reader.submit(scan.counted_slab, widened(following))
            _solve_slab(order, brief, work, kept, widened(kept).start, *slab, on_work)
            del slab


def _solve_slab(
    order: Order,
    brief: Brief,
    work: Work,
    kept: range,
    first: int,
    source: Source,
    left_out: list[Counter[str]],
    on_work: Callable[[range, float | None], object] | None,
) -> None:
    """`source` starts at the scan's row `first`, and the rows in `kept` are written."""
    backend, rows, found = select(order.device), source.geometry.rows or 1, brief.survey
    checkpoint = FileCheckpoint(
        work.path(range(first, first + rows), "checkpoint"), order.checkpoint_every
    )
    oversight = Oversight(
        on_work=None if on_work is None else lambda passes: on_work(kept, passes),
        checkpoint=checkpoint,
        spill=work.folder if brief.cut.streamed else None,
    )
    with backend.active():
        piece = solve(backend, source, found, oversight)
        download(backend, piece)
    inner = slice(kept.start - first, kept.stop - first)
    if len(kept) < (found.geometry.rows or 1):
        piece.grid = found.plan.for_slab(len(kept)).grid
        for name in IMAGES:
            if getattr(piece, name) is not None:
                setattr(piece, name, getattr(piece, name)[inner])
    piece.estimates |= {"left_out": sum(left_out[inner], Counter()), "rows_solved": rows}
    write_result(work.path(kept, "slab"), piece, overwrite=True)
    checkpoint.path.unlink(missing_ok=True)
    if on_work:
        on_work(kept, None)
