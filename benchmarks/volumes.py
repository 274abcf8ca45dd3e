"""Cone beams at 96³: our defaults against FDK, and against MBIRJAX by default and tuned.

The scans and MBIRJAX's results are kept in the output folder. Ours are computed on every run.
"""

import importlib.util
import os
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from common import WATER, Cells, arguments, binned, cone_scanner, nrmse, table

import vardgpu as vg

OBJECTS = ["porous", "textured", "inserts"]
PHOTONS = 1e4
HEADER = [
    "object",
    "views",
    "ours, %",
    "s",
    "CPU s",
    "FDK, %",
    "MBIRJAX default, %",
    "s",
    "CPU s",
    "our share of its CPU s",
    "MBIRJAX best, %",
    "at sharpness",
    "settings tried",
]
LEGEND = """Errors are NRMSE. An empty cell was not run. FDK has the better of ramp and Hann.
MBIRJAX's seconds include compiling, most of all in a process's first run at each size.
Its best has positivity, transmission weights and at most 30 iterations.
* marks a sharpness at an end of those tried, so a better one may lie beyond."""


@cache
def fine_object(kind: str, side: int) -> tuple[np.ndarray, vg.Grid]:
    fine = vg.Grid((2 * side,) * 3, 100 / side)
    return WATER * vg.phantom(fine, kind), fine


def kept_scan(
    cells: Cells, kind: str, side: int, views: int, device: str
) -> tuple[vg.Scan, vg.Grid, np.ndarray]:
    """The scan, its grid and the truth. It is simulated once, so both sides get the same counts."""
    geometry, grid = cone_scanner(side, views)
    path = cells.stem.with_name(f"{cells.stem.name}-{kind}-{views}.npz")
    if not path.exists():
        image, fine = fine_object(kind, side)
        scan = vg.simulate(image, geometry, fine, photons=PHOTONS, subrays=2, device=device)
        draft = path.with_suffix(".draft.npz")
        np.savez(draft, counts=scan.counts, truth=binned(image, 2))
        draft.replace(path)
    with np.load(path) as kept:
        return vg.Scan(kept["counts"], PHOTONS, geometry), grid, kept["truth"]


def measured(run: Callable[[], np.ndarray], truth: np.ndarray) -> dict[str, float]:
    """CPU seconds are summed over threads, and depend less on the machine's load."""
    wall, cpu = time.perf_counter(), time.process_time()
    image = run()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {"nrmse": nrmse(image, truth), "seconds": wall, "cpu_seconds": cpu}


def our_cell(scan: vg.Scan, grid: vg.Grid, truth: np.ndarray, **settings: Any) -> dict[str, float]:
    return measured(lambda: vg.reconstruct(scan, grid, **settings).mean, truth)


def mbirjax_cell(
    scan: vg.Scan, grid: vg.Grid, truth: np.ndarray, sharpness: float | None
) -> dict[str, float]:
    """For a centred circular cone. With no sharpness, every solver setting is its default."""
    # With several CPU devices it can hang.
    os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    import mbirjax

    geometry: Any = scan.geometry

    def run() -> np.ndarray:
        lines = np.log(scan.flat / np.maximum(scan.counts, 0.5)).astype(np.float32)
        model = mbirjax.ConeBeamModel(
            lines.shape,
            geometry.angles,
            source_detector_dist=geometry.source_distance + geometry.detector_distance,
            source_iso_dist=geometry.source_distance,
        )
        model.set_params(
            delta_det_channel=geometry.pixel_size,
            delta_det_row=geometry.pixel_size,
            delta_voxel=grid.voxel_size,
            recon_shape=(*grid.shape[1:], grid.shape[0]),  # ours, with z last
            verbose=0,
        )
        tuned = {}
        if sharpness is not None:
            model.set_params(sharpness=sharpness, positivity_flag=True)
            tuned = {"weights": mbirjax.gen_weights(lines, "transmission"), "max_iterations": 30}
        np.random.seed(0)  # it draws its order of voxels from the global generator
        image, _ = model.recon(lines, logfile_path=None, print_logs=False, **tuned)
        return np.moveaxis(np.asarray(image), -1, 0)

    return measured(run, truth)


def errors_by_sharpness(cells: Cells, case: str) -> dict[float, float]:
    prefix = f"{case}, sharpness "
    return {
        float(name.removeprefix(prefix)): cell["nrmse"]
        for name, cell in cells.all().items()
        if name.startswith(prefix)
    }


def next_sharpness(errors: dict[float, float], start: float) -> float:
    """Steps downhill until the best has a neighbour on each side, then halves the wider gap."""
    if not errors:
        return start
    best = min(errors, key=errors.__getitem__)
    if best == min(errors):
        return best - 1
    if best == max(errors):
        return best + 1
    sides = max(s for s in errors if s < best), min(s for s in errors if s > best)
    return (best + max(sides, key=lambda s: (abs(s - best), -errors[s]))) / 2


def peer_columns(cells: Cells, case: str, our_cpu_seconds: float) -> list[Any]:
    default, best = [""] * 4, ["", "", 0]
    if cell := cells.all().get(f"{case}, default"):
        cpu = cell["cpu_seconds"]
        default = [cell["nrmse"], cell["seconds"], cpu, our_cpu_seconds / cpu]
    if errors := errors_by_sharpness(cells, case):
        at = min(errors, key=errors.__getitem__)
        best = [errors[at], f"{at:g}{'' if min(errors) < at < max(errors) else '*'}", len(errors)]
    return default + best


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--objects", nargs="+", choices=OBJECTS, default=OBJECTS)
    parser.add_argument("--views", nargs="+", type=int, help="by default 48 and 150")
    parser.add_argument("--settings", type=int, help="how many sharpnesses to try; by default 5")
    parser.add_argument("--ours", action="store_true", help="show only MBIRJAX's kept results")
    options = parser.parse_args()
    side, all_views, settings = (12, [12], 1) if options.quick else (96, [48, 150], 5)
    settings = settings if options.settings is None else options.settings
    cells = Cells(options.output, "volumes", options.quick)
    installed = importlib.util.find_spec("mbirjax") is not None
    if not installed:
        print("The peer is absent: mbirjax is not installed. Only its kept results are shown.")
    run_peer = installed and not options.ours
    if run_peer and options.quick and options.settings is None:
        print("MBIRJAX takes a minute to compile, so --quick runs it only with --settings.")
        run_peer = False

    rows = []
    for kind in options.objects:
        start = 0.0
        for views in options.views or all_views:
            case = f"{kind}, {views} views"
            problem = kept_scan(cells, kind, side, views, options.device)
            run = partial(our_cell, *problem, device=options.device)
            fdk = min(run(method="fbp", filter=name)["nrmse"] for name in ("ramp", "hann"))
            ours = run()
            if run_peer:
                cells.get(f"{case}, default", partial(mbirjax_cell, *problem, None))
                for _ in range(settings - len(errors_by_sharpness(cells, case))):
                    at = next_sharpness(errors_by_sharpness(cells, case), start)
                    cells.get(f"{case}, sharpness {at:g}", partial(mbirjax_cell, *problem, at))
            if errors := errors_by_sharpness(cells, case):
                start = min(errors, key=errors.__getitem__)  # for the next number of views
            peer = peer_columns(cells, case, ours["cpu_seconds"])
            rows.append([kind, views, *ours.values(), fdk, *peer])
    print(table(HEADER, rows))
    print(LEGEND)


if __name__ == "__main__":
    main()
