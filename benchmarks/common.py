"""What the benchmark scripts share: the paper's experiment, timing, and kept results."""

import argparse
import contextlib
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import vardgpu as vg
from vardgpu._backends.cpu import CpuBackend
from vardgpu._backends.host import release_freed_memory
from vardgpu._types import Host

WATER = 0.019  # per mm: the phantom's value 1


def arguments(description: str | None) -> argparse.ArgumentParser:
    warnings.simplefilter("ignore", vg.DataWarning)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--release", help="a Python that has an earlier vardgpu, to compare with")
    return parser


def paper_scanner(side: int = 256, rows: int | None = None) -> tuple[Any, vg.Grid]:
    """The paper's fan beam, scaled to a grid of `side` voxels over 200 mm."""
    views = round(1372 * side / 256)
    geometry = vg.FanBeam(
        np.arange(views) * 2 * np.pi / views,
        columns=2 * side,
        rows=rows,
        pixel_size=0.80687 * 256 / side,
        source_distance=400,
        detector_distance=400,
        center=side - 0.75,
    )
    return geometry, vg.Grid((rows, side, side) if rows else (side, side), 200 / side)


def paper_experiment(photons: float, side: int = 256) -> tuple[vg.Scan, vg.Grid, Host]:
    geometry, grid = paper_scanner(side)
    truth = WATER * vg.phantom(grid)
    return vg.simulate(truth, geometry, grid, photons=photons, device="cpu"), grid, truth


def cone_scanner(side: int, views: int) -> tuple[Any, vg.Grid]:
    """A circular cone beam, magnification 2, whose detector just covers a grid 200 mm wide."""
    geometry = vg.ConeBeam(
        np.arange(views) * 2 * np.pi / views,
        rows=side,
        columns=side,
        pixel_size=410 / side,
        source_distance=500,
        detector_distance=500,
    )
    return geometry, vg.Grid((side, side, side), 200 / side)


@contextlib.contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """For our CPU back end."""
    backend = CpuBackend()
    backend._library.omp_set_num_threads(count)
    try:
        yield
    finally:
        backend._library.omp_set_num_threads(backend.threads)


def peak_memory(run: Callable[[], object]) -> int:
    """Bytes by which the process's resident memory rose at most, from Linux's high-water mark."""

    def status(name: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))

    release_freed_memory()  # or memory freed earlier would hide what is used now
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    run()
    return status("VmHWM") - before


def nrmse(image: Host, truth: Host) -> float:
    """Per cent."""
    return float(100 * np.linalg.norm(image - truth) / np.linalg.norm(truth))


def binned(image: Host, factor: int) -> Host:
    shape = [n for side in image.shape for n in (side // factor, factor)]
    return image.reshape(shape).mean(axis=tuple(range(1, len(shape), 2)))


def race(
    runners: dict[str, Callable[[], object]], rounds: int, wait: Callable[[], object] = lambda: None
) -> dict[str, float]:
    """Median seconds. Runners take turns, so that a busy machine slows all alike.

    `wait` returns when the device is idle. Each runner's first call is not timed.
    """
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, run in runners.items():
            wait()
            start = time.perf_counter()
            run()
            wait()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def by_release(python: str, scan: vg.Scan, grid: vg.Grid) -> tuple[vg.Result, float]:
    """The default reconstruction by another vardgpu, and the seconds that it took."""
    script = (
        "import sys, time, warnings, vardgpu as vg; warnings.simplefilter('ignore'); "
        f"scan, run, grid = vg.load('scan.h5'), vg.reconstruct, vg.{grid!r}; "
        "start = time.perf_counter(); result = run(scan, grid, device='cpu'); "
        "print(time.perf_counter() - start); result.save('out.h5')"
    )
    with tempfile.TemporaryDirectory() as folder:
        scan.save(Path(folder, "scan.h5"))
        seconds = float(subprocess.check_output([python, "-c", script], cwd=folder))
        return vg.load_result(Path(folder, "out.h5")), seconds


class Cells:
    """Results by name in a JSON file. A finished cell is never computed again."""

    def __init__(self, folder: Path, name: str, quick: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.stem = folder / (f"{name}-quick" if quick else name)
        self._path = self.stem.with_suffix(".json")

    def all(self) -> dict[str, Any]:
        return dict(json.loads(self._path.read_text())) if self._path.exists() else {}

    def get(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if name not in self.all():
            start = time.perf_counter()
            cell = {**compute(), "wall_seconds": time.perf_counter() - start}
            with FileLock(self._path.with_suffix(".lock")):  # several runs may share the work
                draft = self._path.with_suffix(".draft")
                draft.write_text(json.dumps({**self.all(), name: cell}))
                draft.replace(self._path)
            shown = {k: float(f"{v:.4g}") for k, v in cell.items() if isinstance(v, float | int)}
            print(name, shown, flush=True)
        return dict(self.all()[name])


def table(header: list[str], rows: list[list[Any]]) -> str:
    """Markdown, with three significant figures."""
    lines = [header, ["---"] * len(header)]
    lines += [
        [
            (f"{cell:.3g}" if abs(cell) < 999 else f"{cell:.0f}")
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        ]
        for row in rows
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"
