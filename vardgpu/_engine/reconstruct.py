"""The one call: a survey, a solve and a finish in a row."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._backends import select
from .._backends.arrays import device_of
from .._backends.base import Backend
from .._errors import InputError, TooLargeError, size_text, warn
from .._geometry.grid import Grid
from .._model.ledger import Ledger
from .._report.progress import progress_bar
from .._report.text import poor_fit_message
from .._result import Result
from .._scan import Scan, source_of
from .._types import Array
from .finish import finish
from .memory import solve_bytes
from .plan import Plan
from .settings import DEFAULT_PRIOR, Settings
from .solve import Oversight, download, solve
from .survey import survey


class Progress:
    """What a callback is given after each full pass.

    Attributes:
        passes: the work so far.
        objective: its latest value.
    """

    def __init__(self, passes: float, objective: float, mean: Callable[[], Array]) -> None:
        self.passes, self.objective, self._mean = passes, objective, mean

    @property
    def mean(self) -> Array:
        """A copy of the image as it stands; read it during the callback."""
        return self._mean()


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
    backend = select(device, scan.counts, scan.flat)
    on_device, source = device_of(scan.counts) is not None, source_of(scan)

    def report(ledger: Ledger, mean: Callable[[], Array]) -> object:
        image = mean if on_device else lambda: backend.download(mean())
        return callback and callback(Progress(*ledger.history[-1], image))

    def must_fit(plan: Plan) -> bool:
        _check_memory(backend, scan, plan, settings)
        return False

    with backend.active(), progress_bar(progress, settings.max_passes, "pass") as show:
        found = survey(backend, source, grid, settings, must_fit)
        piece = solve(backend, source, found, Oversight(report, show, spent=found.passes))
        if not on_device:
            download(backend, piece)
    counted = dataclasses.replace(found, passes=0.0)  # the piece has counted the survey's passes
    result = Result(**vars(finish(counted, [piece], [scan.geometry.rows or 1])))
    if message := poor_fit_message(result.fit):
        warn(message)
    return result


def _check_memory(backend: Backend, scan: Scan, plan: Plan, settings: Settings) -> None:
    needed, free = solve_bytes(scan.geometry, plan, settings, backend), backend.free_memory()
    if needed > free:
        raise TooLargeError(
            f"This reconstruction needs about {size_text(needed)} on {backend.name}, which has "
            f"{size_text(free)} free. Use fewer rows or a coarser grid, or run `vardgpu recon`, "
            "which works in slabs."
        )
