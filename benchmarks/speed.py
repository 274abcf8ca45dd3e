"""Passes and times of few-view cones and limited angles, FBP, preparation, and shared cores.

With --release, the cones are also solved by that vardgpu. FBP is raced against algotom's, if that
is installed.
"""

import importlib.util
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
from common import WATER, arguments, binned, by_release, cone_scanner, nrmse, race, table

import vardgpu as vg
from vardgpu._formats.options import LoadOptions
from vardgpu._prepare.load import calibrate, opened
from vardgpu._solvers.fast import PATIENT, THOROUGH


def simulated(geometry: Any, grid: vg.Grid, kind: str = "shepp-logan") -> tuple[vg.Scan, Any]:
    fine = vg.Grid([2 * side for side in grid.shape], np.divide(grid.voxel_size, 2).tolist())
    truth = WATER * vg.phantom(fine, kind)
    scan = vg.simulate(truth, geometry, fine, photons=1e4, subrays=2, device="cpu")
    return scan, binned(truth, 2)


def passes(options: Any) -> str:
    side = 16 if options.quick else 128
    cases = {f"cone, {n}³, {v} views": cone_scanner(n, v) for n, v in ((side // 2, 30), (side, 60))}
    for degrees in (120, 90):
        angles = np.deg2rad(np.arange(degrees))
        limited = vg.ParallelBeam(angles, columns=side, pixel_size=200 / side)
        cases[f"{side}², {degrees}°"] = limited, limited.default_grid()
    rows = []
    for name, (geometry, grid) in cases.items():
        scan, truth = simulated(geometry, grid, "shepp-logan" if geometry.rows else "inserts")
        start = time.perf_counter()
        result = vg.reconstruct(scan, grid, device=options.device)
        seconds = time.perf_counter() - start
        with (
            mock.patch(
                "vardgpu._solvers.fast.FastSolver.tolerance", return_value=THOROUGH.bounds[0]
            ),
            mock.patch("vardgpu._plan.problems.PATIENT", replace(PATIENT, enough=np.inf)),
        ):
            settled = vg.reconstruct(
                scan, grid, device=options.device, max_passes=4 * result.passes
            )
        rows.append(
            [name, result.passes, nrmse(result.mean, truth), nrmse(settled.mean, truth), seconds]
        )
        if options.release:
            old, old_seconds = by_release(options.release, scan, grid)
            rows[-1] += [old.passes, nrmse(old.mean, truth), seconds / old_seconds]
        print(rows[-1], flush=True)
    header = ["scan", "passes", "NRMSE, %", "with four times the passes", "s"]
    return table(
        header + ["release: passes", "NRMSE, %", "time over its"] * bool(options.release), rows
    )


def fbp(side: int) -> list[Any]:
    from algotom.rec.reconstruction import fbp_reconstruction

    angles = np.linspace(0, np.pi, 750, endpoint=False)
    geometry = vg.ParallelBeam(angles, columns=side, rows=8)
    scan = vg.Scan(np.full(geometry.shape, 500, np.float32), 1e3, geometry)
    transmission = scan.counts / np.float32(1e3)
    seconds = race(
        {
            "ours": lambda: vg.reconstruct(scan, method="fbp", pad=1, device="cpu"),
            "algotom": lambda: fbp_reconstruction(transmission, (side - 1) / 2, angles, gpu=False),
        },
        3,
    )
    return ["FBP's time over algotom's", seconds["ours"] / seconds["algotom"]]


def write_rods(path: Path, views: int, rows: int, columns: int) -> None:
    angles, random = np.linspace(0, np.pi, views, endpoint=False), np.random.default_rng(0)
    offsets = np.linspace(-1, 1, columns) - 0.2 * np.cos(angles)[:, None]
    sinogram = 1e4 * np.exp(-2 * np.sqrt(np.maximum(0.4 - offsets**2, 0)))
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, columns), np.uint16)
        for view, row in enumerate(sinogram):
            data[view] = row + np.sqrt(row) * random.standard_normal((rows, columns), np.float32)
        file["exchange/data_white"] = random.poisson(1e4, (8, rows, columns)).astype(np.uint16)
        file["exchange/theta"] = np.rad2deg(angles)


def preparation(path: Path, side: int) -> list[Any]:
    write_rods(path, side, 32, side)
    with opened(path, LoadOptions()) as scan:
        calibrate(scan)
        seconds = race({"rows": lambda: scan.slab(slice(None))}, 3)["rows"]
    return ["preparation, ns a ray", 1e9 * seconds / (32 * side * side)]


def shared_cores(path: Path, side: int) -> list[Any]:
    write_rods(path, side, 8, side)
    script = f"import vardgpu as vg; vg.reconstruct(vg.load({str(path)!r}), device='cpu')"

    def run(copies: int) -> None:
        processes = [subprocess.Popen([sys.executable, "-c", script]) for _ in range(copies)]
        assert not any(process.wait() for process in processes)

    seconds = race({"one": lambda: run(1), "two": lambda: run(2)}, 1)
    return ["two runs at once, over one", seconds["two"] / seconds["one"]]


def preview(path: Path, side: int) -> str:
    write_rods(path, side, side, side)
    command = [sys.executable, "-m", "vardgpu"]
    start = time.perf_counter()
    subprocess.check_output([*command, "preview", path, "-o", path.with_suffix(".png")])
    seconds = time.perf_counter() - start
    plan = subprocess.check_output([*command, "info", path], text=True).splitlines()[-1]
    return f"A preview of {side} views of {side}² takes {seconds:.1f} s. {plan}"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["passes", "rest"])
    options = parser.parse_args()
    if options.only != "rest":
        print(passes(options), flush=True)
    if options.only == "passes":
        return
    scale = 16 if options.quick else 1
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.h5")
        rows = [preparation(path, 1024 // scale), shared_cores(path, 384 // scale)]
        rows += [fbp(512)] if importlib.util.find_spec("algotom") and not options.quick else []
        print(table(["measure", "value"], rows), preview(path, 1000 // scale), sep="\n")


if __name__ == "__main__":
    main()
