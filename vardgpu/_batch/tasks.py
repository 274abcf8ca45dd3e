"""The engine's steps on a file, as tasks that run where the device is."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._backends import select
from .._backends.base import Backend
from .._backends.host import release_freed_memory
from .._engine.in_slabs import trimmed
from .._engine.plan import Plan, plain_plan
from .._engine.settings import Settings
from .._engine.slabs import Slab
from .._engine.solve import Oversight, download, sketch, solve
from .._engine.survey import survey
from .._formats.options import LoadOptions
from .._geometry.base import optics_of
from .._geometry.choice import choose_grid
from .._geometry.grid import lattice_of
from .._operators.sources import Source
from .._prepare.load import calibrate, opened
from .._prepare.prepared import Prepared
from .._store.checkpoint import FileCheckpoint
from .._store.result_file import write_result
from .._types import Array
from .brief import Brief, load_survey, save_survey
from .budget import Budget
from .outlook import check_disk, plan_line
from .spill import spilled
from .staging import stage, use_staged
from .work import Work

LONG_RUN = 2e8  # rays times voxels along each; a scan with more is told its plan before it starts
Rows = tuple[Source, list[Counter[str]]]  # and, for each of them, the rays that were left out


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


def look_ahead(order: Order, work: Work, workers: int) -> str | None:
    """Refuses what cannot fit before any frame is read. Returns the plan, if the run is long."""
    backend, settings = select(order.device), order.settings
    with opened(order.path, order.options) as scan, backend.active():
        budget = Budget.of(backend, order.memory, order.sharers)
        plan = plain_plan(
            scan.geometry, choose_grid(scan.geometry, order.grid, order.voxel_size), settings
        )
        check_disk(budget, scan, plan, settings, order.sharers, work.folder, work.scratch)
        if math.prod(scan.geometry.shape) * plan.working.shape[-1] < LONG_RUN:
            return None
        return plan_line(backend, budget, scan, plan, settings, workers)


def survey_file(order: Order, work: Work) -> Brief:
    backend, settings = select(order.device), order.settings
    with opened(order.path, order.options) as scan, backend.active():
        budget = Budget.of(backend, order.memory, order.sharers)
        plan = plain_plan(
            scan.geometry, choose_grid(scan.geometry, order.grid, order.voxel_size), settings
        )
        if budget.needs(scan, plan, settings, budget.cut(scan, plan, settings)).staging:
            stage(scan, work.scratch)
        use_staged(scan, work.scratch)

        def will_be_cut(plan: Plan) -> bool:
            return bool(work.finished()) or budget.cut(scan, plan, settings).rows < plan.slices

        known = load_survey(work.survey, scan, settings)
        if known is None or (will_be_cut(known[0].plan) and not known[0].divisible):
            calibration = calibrate(scan)
            release_freed_memory()
            grid = choose_grid(scan.geometry, order.grid, order.voxel_size)  # the centre has moved
            known = survey(backend, scan, grid, settings, will_be_cut), calibration
            save_survey(work.survey, *known, settings)
        return Brief(*known, budget.cut(scan, known[0].plan, settings))


def solve_slabs(
    order: Order,
    brief: Brief,
    work: Work,
    kind: str,
    slabs: Sequence[range],
    on_work: Callable[[range, float | None], object] | None = None,
) -> None:
    """Writes each slab to the work folder, reading the next while this one is solved.

    A `kind` of "draft" counts slices on the padded grid, and "slab" on the one that was asked for.
    `on_work` is given the slab and its passes so far, and None for them once it is written.
    """
    found, plan = brief.survey, brief.survey.plan
    shift = plan.margins[0] * (kind == "slab")
    todo = [kept for kept in slabs if not work.path(kept, kind).exists()]  # a lost worker's
    whole = kind == "slab" and len(slabs[0]) == lattice_of(plan.grid).shape[0]
    whole = whole and (brief.cut.rows >= plan.slices or optics_of(found.geometry).planar)
    cuts = [
        None
        if whole
        else brief.cut.slab(found.geometry, plan, range(k.start + shift, k.stop + shift))
        for k in todo
    ]
    with opened(order.path, order.options) as scan:
        use_staged(scan, work.scratch)
        calibrate(scan, brief.calibration)
        release_freed_memory()
        everything = slice(0, found.geometry.rows or 1)
        with contextlib.closing(
            _rows(scan, brief, work, [s.rows if s else everything for s in cuts])
        ) as rows:
            for kept, slab in zip(todo, cuts, strict=True):
                report = None if on_work is None else functools.partial(on_work, kept)
                step = _draft_slab if kind == "draft" else _solve_slab
                step(order, brief, work, kept, slab, next(rows), report)
                release_freed_memory()
                if report:
                    report(None)


def _rows(
    scan: Prepared, brief: Brief, work: Work, wanted: list[slice]
) -> Generator[Rows, None, None]:
    if brief.cut.streamed:
        for rows in wanted:
            with spilled(scan, rows, brief.cut.reading, work.scratch) as some:
                yield some
        return
    with ThreadPoolExecutor(1) as reader:
        coming = [reader.submit(scan.counted_slab, rows) for rows in wanted[:1]]
        for following in range(1, len(wanted) + 1):
            coming[0].result()
            coming += [
                reader.submit(scan.counted_slab, rows) for rows in wanted[following : following + 1]
            ]
            yield coming.pop(0).result()


def _draft_slab(
    order: Order, brief: Brief, work: Work, kept: range, slab: Slab | None, rows: Rows, report: Any
) -> None:
    assert slab
    backend = select(order.device)
    oversight = Oversight(on_work=report, spill=work.scratch if brief.cut.streamed else None)
    with backend.active():
        volume, passes = sketch(backend, rows[0], brief.survey, oversight, slab)
    FileCheckpoint(work.path(kept, "draft"), 0).save({"volume": volume}, {"passes": passes})


def _drafted(work: Work, backend: Backend, plan: Plan, slices: range) -> Array:
    parts, fine = [], plan.factors[0]
    for held in work.finished("draft"):
        first, stop = (
            max(slices.start, held.start) - held.start,
            min(slices.stop, held.stop) - held.start,
        )
        if first < stop:
            saved = FileCheckpoint(work.path(held, "draft"), 0).load()
            assert saved
            parts.append(saved[0]("volume")[:, :, first * fine : stop * fine])
    return backend.upload(np.concatenate(parts, axis=2))


def _solve_slab(
    order: Order, brief: Brief, work: Work, kept: range, slab: Slab | None, rows: Rows, report: Any
) -> None:
    backend, found, (source, left_out) = select(order.device), brief.survey, rows
    solved = slab.solved if slab else range(found.geometry.rows or 1)
    checkpoint = FileCheckpoint(work.path(solved, "checkpoint"), order.checkpoint_every)
    spill = work.scratch if brief.cut.streamed else None
    draft = functools.partial(_drafted, work) if found.draft else None
    with backend.active():
        piece = solve(
            backend, source, found, Oversight(None, report, None, checkpoint, spill), slab, draft
        )
        download(backend, piece)
    if slab:
        piece = trimmed(piece, found.plan, slab)
    # Slabs share rows, so each row's count is kept apart until they are joined.
    first = slab.rows.start if slab else 0
    piece.estimates["left_out_by_row"] = {first + k: row for k, row in enumerate(left_out) if row}
    write_result(work.path(kept, "slab"), piece, overwrite=True)
    checkpoint.path.unlink(missing_ok=True)
