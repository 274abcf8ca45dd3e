"""Peak memory on the CPU: of a stack, and of scans ten times larger than the cap.

Peaks are the rise in resident memory beyond the interpreter and its libraries (Linux only).
"""

import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from common import Cells, arguments, nrmse, peak_memory, table

import vardgpu as vg

CAP = 20_000_000  # drawing the picture needs nearly this, whatever the scan
COST = ("bytes a voxel", "bytes a ray")
WRITTEN = ("bytes written / result", "on the solver's thread")
COLUMNS = ("file, MB", "cap, MB", "peak, MB", "slabs", "from all at once, %", "worst slice, %")


def stack_peak(side: int, views: int) -> int:
    geometry = vg.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), columns=side, rows=16)
    grid = geometry.default_grid()
    image = 4 / side * vg.phantom(grid, "inserts")
    scan = vg.simulate(image, geometry, grid, photons=1e4, device="cpu")
    return peak_memory(lambda: vg.reconstruct(scan, max_passes=30, stripes=0.01, device="cpu"))


def write_scan(path: Path, geometry: Any, grid: vg.Grid) -> None:
    """Data Exchange, float32, chunked by frame."""
    image = 3 / grid.shape[-1] * vg.phantom(grid)
    with h5py.File(path, "w") as file:
        counts = vg.simulate(image, geometry, grid, photons=1e4, device="cpu").counts
        file.create_dataset("exchange/data", data=counts, chunks=(1, *counts.shape[1:]))
        file["exchange/data_white"] = (
            np.random.default_rng(1).poisson(1e4, (4, *counts.shape[1:])).astype(np.uint16)
        )
        file["exchange/theta"] = np.rad2deg(geometry.angles)


def capped(geometry: Any, grid: vg.Grid, reading: dict[str, Any], **options: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder, "scan.h5"), Path(folder, "out.h5")
        write_scan(path, geometry, grid)
        options["device"] = "cpu"
        # A first, small run loads the libraries and fonts, which belong to the interpreter.
        vg.reconstruct_files(
            path, Path(folder, "first.h5"), rows="0:2", views="::8", method="fbp", device="cpu"
        )
        outcomes: list[Any] = []
        peak = peak_memory(
            lambda: outcomes.extend(
                vg.reconstruct_files(path, output, grid=grid, memory=CAP, **reading, **options)
            )
        )
        if outcomes[0].error:
            raise outcomes[0].error
        cut, whole = (
            vg.load_result(output),
            vg.reconstruct(vg.load(path, **reading), grid, **options),
        )
        by_slice = (
            np.linalg.norm(cut.mean - whole.mean, axis=(1, 2)).max()
            / np.linalg.norm(whole.mean, axis=(1, 2)).max()
        )
        sizes = [path.stat().st_size / 1e6, CAP / 1e6, peak / 1e6]
        errors = [nrmse(cut.mean, whole.mean), float(100 * by_slice)]
        return dict(zip(COLUMNS, [*sizes, len(cut.estimates["slabs"]), *errors], strict=True))


def bytes_written(who: str = "self") -> int:
    """So far, by this process, or with "thread-self" by this thread."""
    return int(Path("/proc", who, "io").read_text().split("wchar:")[1].split()[0])


def written(quick: bool) -> dict[str, float]:
    """Over the result's size, for a stack in slabs. The picture is counted too."""
    side, rows = (64, 40) if quick else (256, 96)
    stack = vg.ParallelBeam(np.linspace(0, np.pi, 96, endpoint=False), columns=side, rows=rows)
    options: dict[str, Any] = {"strength": 2, "max_passes": 3, "device": "cpu"}
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder, "scan.h5"), Path(folder, "out.h5")
        write_scan(path, stack, stack.default_grid())
        before = np.array([bytes_written(), bytes_written("thread-self")])
        (outcome,) = vg.reconstruct_files(path, output, memory=CAP * (1 if quick else 8), **options)
        counts = np.array([bytes_written(), bytes_written("thread-self")]) - before
        if outcome.error:
            raise outcome.error
        return dict(zip(WRITTEN, (counts / output.stat().st_size).tolist(), strict=True))


def stack_cost(side: int) -> dict[str, float]:
    stack_peak(32, 32)  # loads the libraries
    few, many = stack_peak(side, side), stack_peak(side, 2 * side)
    per_ray = (many - few) / (16 * side * side)
    return dict(zip(COST, (few / (16 * side * side) - per_ray, per_ray), strict=True))


def slabs(quick: bool) -> dict[str, Any]:
    rows, views = (40, 64) if quick else (6200, 256)
    stack = vg.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), columns=32, rows=rows)
    return capped(stack, vg.Grid((rows, 32, 32)), {})


def streamed(quick: bool) -> dict[str, Any]:
    """Tall and narrow, so that ten times the cap is still little work."""
    rows, views, columns = (32, 64, 32) if quick else (1400, 760, 48)
    lengths = {"pixel_size": 1.0, "source_distance": 2000.0, "detector_distance": 2000.0}
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    cone = vg.ConeBeam(angles, rows=rows, columns=columns, **lengths)
    grid = vg.Grid((rows // 4, columns // 4, columns // 4), 2.0)
    return capped(cone, grid, {"beam": "cone", **lengths}, strength=2, max_passes=5)


def main() -> None:
    options = arguments(__doc__).parse_args()
    quick, side = options.quick, 64 if options.quick else 512
    kept = Cells(options.output, "memory", quick)
    cost = kept.get("stack", lambda: stack_cost(side))
    scans = {
        "cone, streamed": kept.get("streamed", lambda: streamed(quick)),
        "parallel, in slabs": kept.get("slabs", lambda: slabs(quick)),
    }
    print(table(["stack", *COST], [[f"16 × {side}²", *(cost[name] for name in COST)]]))
    rows = [[name, *(found[column] for column in COLUMNS)] for name, found in scans.items()]
    print(table(["scan", *COLUMNS], rows))
    ratios = kept.get("written", lambda: written(quick))
    print(table(["scan", *WRITTEN], [["parallel, in slabs", *(ratios[name] for name in WRITTEN)]]))


if __name__ == "__main__":
    main()
