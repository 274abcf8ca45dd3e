"""The one call."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ._backends import device_of, select
from ._backends.base import Backend
from ._errors import InputError, TooLargeError, size_text, warn
from ._geometry.coverage import check_pairing
from ._geometry.grid import Grid
from ._job import Job
from ._memory import job_bytes
from ._operators.priors import SparsePrior
from ._plan import Plan, make_plan
from ._result import IMAGES, Result, poor_fit_message
from ._scan import Rows, Scan, Source
from ._settings import DEFAULT_PRIOR, Settings
from ._types import Array


class Progress:
    """What a callback is given after each full pass.

    Attributes:
        passes: the work so far.
        objective: its latest value.
    """

    def __init__(self, job: Job, on_device: bool) -> None:
        self._job, self._on_device = job, on_device
        self.passes, self.objective = job.ledger.history[-1]

    @property
    def mean(self) -> Array:
        """A copy of the image as it stands; read it during the callback."""
        mean = self._job.mean()
        return mean if self._on_device else self._job.backend.download(mean)


def reconstruct(
    scan: Scan,
    grid: Grid | None = None,
    *,
    method: str = "vard",
    prior: Any = DEFAULT_PRIOR,
    strength: float | str = "auto",
    solver: str = "fast",
    oversample: int = 1,
    max_passes: int | None = None,
    reference_attenuation: float | None = None,
    beta: float | None = None,
    delta: float | None = None,
    epsilon: float | None = None,
    probes: int | None = None,
    filter: str | None = None,
    pad: float | str = "auto",
    device: str = "auto",
    callback: Callable[[Progress], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """An image and its uncertainty. The result's arrays are on the GPU if the scan's are.

    Args:
        grid: by default the field of view, at the detector's resolution on the axis.
        method: "vard", "mle", "map" (needs `beta` and `delta`), "reweighted-l2" (needs `epsilon`),
            "sbl" (takes `probes`, 64 by default) or "fbp" (takes `filter`: "ramp", "shepp-logan",
            "cosine", "hamming" or "hann").
        prior: "overcomplete", "complete", "identity", or a prior object. SBL's is "complete".
        strength: multiplies VARD's prior; 1 is the paper's. "auto" chooses it from held-out views,
            and is 1 with the paper's solver.
        solver: "fast" stops by itself. "paper" runs `max_passes` iterations, 2000 by default.
        oversample: solve on a grid this many times finer, with the detector's width modelled.
        max_passes: a pass sends every ray forward and back once.
        reference_attenuation: the unit of `beta`, `delta`, `epsilon` and the paper's start values;
            by default a typical attenuation, estimated from the scan.
        pad: solve on a grid this many times wider, then crop. "auto" pads when the object leaves
            the grid, sideways or along the axis; 1 never does.
        device: "auto", "cpu", "cuda" or one like "cuda:1".
        callback: is given a `Progress` after each full pass; return True to stop.
        progress: show a bar; by default only on a terminal.
    """
    if not isinstance(scan, Scan):
        raise InputError(
            f"scan must be a vg.Scan, not {type(scan).__name__}. For a file, use vg.load."
        )
    settings = Settings.of(locals())
    grid = scan.geometry.default_grid() if grid is None else grid
    check_pairing(scan.geometry, grid)
    backend = select(device, scan.counts, scan.flat)
    on_device = device_of(scan.counts) is not None

    with backend.active(), progress_bar(progress, settings.max_passes, "pass") as show:
        plan = make_plan(backend, scan, grid, settings)
        _check_memory(backend, scan, plan, settings)
        settings, searched, passes = settle_strength(backend, partial(Rows, scan), plan, settings)
        report = None if callback is None else lambda job: callback(Progress(job, on_device))
        job = Job(backend, scan, plan, settings, on_evaluation=report, on_work=show)
        job.ledger.passes = passes
        result = job.run()
        if not on_device:
            download(backend, result)
    result.estimates = {**scan.estimates, **searched, **result.estimates}
    if message := poor_fit_message(result.fit):
        warn(message)
    return result


def settle_strength(
    backend: Backend, take_rows: Callable[[slice], Source], plan: Plan, settings: Settings
) -> tuple[Settings, dict[str, Any], float]:
    """A tall stack's strength is chosen on a few rows, so it is the same however the stack is cut.

    Returns the settings with that strength, what to report of the search, and its cost in passes.
    """
    if (
        settings.strength != "auto"
        or plan.sample is None
        or isinstance(settings.prior, SparsePrior)
    ):
        return settings, {}, 0.0
    rows = plan.sample.stop - plan.sample.start
    job = Job(backend, take_rows(plan.sample), plan.for_slab(rows), settings)
    strength, scores = job.find_strength()
    report = {
        "strength_scores": [list(rung) for rung in scores.items()],
        "strength_rows": [plan.sample.start, plan.sample.stop],
    }
    passes = job.ledger.passes * rows / plan.grid.shape[0]
    return dataclasses.replace(settings, strength=strength), report, passes


def download(backend: Backend, result: Result) -> None:
    for name in IMAGES:
        if getattr(result, name) is not None:
            setattr(result, name, backend.download(getattr(result, name)))


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, unit: str, label: str | None = None
) -> Iterator[Callable[[float], object]]:
    """Yields a function that takes the work done so far."""
    from tqdm import tqdm

    with tqdm(
        total=total, unit=unit, desc=label, disable=wanted if wanted is None else not wanted
    ) as bar:
        yield lambda done: bar.update(math.floor(done) - bar.n)


def _check_memory(backend: Backend, scan: Scan, plan: Plan, settings: Settings) -> None:
    needed, free = job_bytes(scan.geometry, plan, settings, backend), backend.free_memory()
    if needed > free:
        raise TooLargeError(
            f"This reconstruction needs about {size_text(needed)} on {backend.name}, which has "
            f"{size_text(free)} free. Use fewer rows or a coarser grid, or run `vardgpu recon`, "
            "which works in slabs."
        )
