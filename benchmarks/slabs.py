"""Cone beams under a cap of 20 bytes a voxel, against the same scan solved whole.

With --large, also one file of 256³ under a fifth of what it needs whole: its peak memory, its
time against the plan's, and the same again by two workers that are killed half way and resumed.
"""

import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
from common import WATER, arguments, cone_scanner, nrmse, peak_memory, table

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._plan.planning import plain_plan
from vardgpu._plan.settings import Settings
from vardgpu._slabs.memory import solve_bytes


def cone(side: int, degrees: float, views: int, rows: int, turns: int = 1, pitch: float = 0) -> Any:
    distance = side / 2 / np.tan(np.deg2rad(degrees))
    lengths = {"pixel_size": 2.1, "source_distance": distance, "detector_distance": distance}
    angles = np.arange(views * turns) * 2 * np.pi / views
    return vg.ConeBeam(angles, rows=rows, columns=side, pitch=pitch, **lengths)


def compare(geometry: Any, side: int, slices: int, device: str) -> list[Any]:
    """The object has `slices` slices, which may be more than the grid's."""
    grid, tall = vg.Grid((side,) * 3), vg.Grid((slices, side, side))
    image = 4 / side * vg.phantom(tall, "inserts", seed=3)
    scan = vg.simulate(image, geometry, tall, photons=1e4, subrays=2, device="cpu")
    results, seconds = [], []
    for memory in (None, 20 * side**3):
        start = time.perf_counter()
        results.append(vg.reconstruct(scan, grid, device=device, memory=memory))
        seconds.append(time.perf_counter() - start)
    whole, cut = results
    errors = (
        np.linalg.norm(cut.mean - whole.mean, axis=(1, 2))
        / np.linalg.norm(whole.mean, axis=(1, 2)).max()
    )
    stds = cut.std.sum(axis=(1, 2)) / whole.std.sum(axis=(1, 2))
    figures = [
        nrmse(cut.mean, whole.mean),
        float(100 * errors.max()),
        float(100 * np.abs(np.diff(stds)).max()),
    ]
    return [len(cut.estimates["slabs"]), *figures, seconds[1] / seconds[0]]


def killed_and_resumed(path: Path, grid: vg.Grid, cap: int, slabs: int) -> vg.Result:
    output = path.with_name("again.h5")
    flags = f"--device cpu --workers 2 --memory {cap} --grid {','.join(map(str, grid.shape))}"
    command = [sys.executable, "-m", "vardgpu", "recon", path, "-o", output, *flags.split()]
    command += ["--voxel-size", repr(grid.voxel_size)]
    first = subprocess.Popen(command, start_new_session=True)
    while first.poll() is None and len(list(path.parent.glob("again*/*/*.slab"))) < slabs // 2:
        time.sleep(1)
    os.killpg(first.pid, signal.SIGKILL)
    first.wait()
    subprocess.run(command, check=True)
    return vg.load_result(output)


def large(side: int) -> str:
    geometry, grid = cone_scanner(side, side // 4)
    settings = Settings()
    cap = solve_bytes(geometry, plain_plan(geometry, grid, settings), settings, select("cpu")) // 5
    logging.getLogger("vardgpu").addHandler(log := BufferingHandler(100))
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder, "scan.h5"), Path(folder, "out.h5")
        vg.simulate(WATER * vg.phantom(grid), geometry, grid, photons=1e4, device="cpu").save(path)
        vg.reconstruct_files(
            path, Path(folder, "first.h5"), bin=16, device="cpu"
        )  # loads the libraries
        start = time.perf_counter()
        peak = peak_memory(
            lambda: vg.reconstruct_files(path, output, grid=grid, memory=cap, device="cpu")
        )
        seconds, result = time.perf_counter() - start, vg.load_result(output)
        print(f"One worker: {seconds:.0f} s, {peak / 1e6:.0f} MB", flush=True)
        again = killed_and_resumed(path, grid, cap, len(result.estimates["slabs"]))
    (expected,) = re.findall(r"about (.*)", "\n".join(record.getMessage() for record in log.buffer))
    row = [
        f"{side}³",
        cap / 1e6,
        peak / 1e6,
        len(result.estimates["slabs"]),
        result.passes,
        seconds,
        expected,
        max(nrmse(again.mean, result.mean), nrmse(again.std, result.std)),
    ]
    header = ["cone", "cap, MB", "peak, MB", "slabs", "passes", "s", "expected"]
    return table([*header, "two workers, resumed: from one, %"], [row])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--side", type=int, default=128)
    options = parser.parse_args()
    side, views = (96, 8) if options.quick else (options.side, 48)
    cases = {
        "half-angle 5°": (cone(side, 5, views, side), side),
        "half-angle 15°": (cone(side, 15, views, side), side),
        "a long object, 10°": (cone(side, 10, views, side), 3 * side // 2),
        "a helix": (cone(side, 10, views, side // 4, 5, side / 5), side),
    }
    rows = []
    for name, (geometry, slices) in list(cases.items())[: 1 if options.quick else None]:
        rows.append([name, *compare(geometry, side, slices, options.device)])
        print(rows[-1], flush=True)
    print(
        table(
            ["scan", "slabs", "from the whole, %", "worst slice, %", "step in std, %", "time"], rows
        )
    )
    if options.large:
        print(large(256))


if __name__ == "__main__":
    main()
