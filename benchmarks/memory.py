"""Peak memory on the CPU: of a 512-wide stack, and of scans ten times larger than the cap.

Peaks are the rise in resident memory beyond the interpreter and its libraries (Linux only).
"""

import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from common import arguments, nrmse, peak_memory, table

import vardgpu as vg


def stack_peak(side: int, views: int) -> int:
    geometry = vg.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), columns=side, rows=16)
    scan = vg.Scan(np.full(geometry.shape, 1e3, np.float32), 1e3, geometry)
    return peak_memory(lambda: vg.reconstruct(scan, strength=2, max_passes=3, device="cpu"))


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


def capped(
    name: str, geometry: Any, grid: vg.Grid, cap: int, reading: dict[str, Any], **options: Any
) -> list[Any]:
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
                vg.reconstruct_files(path, output, grid=grid, memory=cap, **reading, **options)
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
        sizes = [path.stat().st_size / 1e6, cap / 1e6, peak / 1e6]
        return [
            name,
            *sizes,
            len(cut.estimates["slabs"]),
            nrmse(cut.mean, whole.mean),
            float(100 * by_slice),
        ]


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    side = 64 if quick else 512
    few, many = stack_peak(side, side), stack_peak(side, 2 * side)
    per_ray = (many - few) / (16 * side * side)
    print(
        table(
            ["stack", "bytes a voxel", "bytes a ray"],
            [[f"16 × {side}²", few / (16 * side * side) - per_ray, per_ray]],
        )
    )

    rows, views, cap = (40, 64, 20_000_000) if quick else (2600, 512, 16_000_000)
    stack = vg.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), columns=32, rows=rows)
    found = [capped("parallel, in slabs", stack, vg.Grid((rows, 32, 32)), cap, {})]
    side, views = (16, 64) if quick else (32, 10_000)
    lengths = {"pixel_size": 1.0, "source_distance": 200.0, "detector_distance": 200.0}
    cone = vg.ConeBeam(
        np.linspace(0, 2 * np.pi, views, endpoint=False), rows=2 * side, columns=2 * side, **lengths
    )
    options = {"strength": 2, "max_passes": 5}
    found.append(
        capped(
            "cone, streamed",
            cone,
            vg.Grid((side,) * 3),
            cap,
            {"beam": "cone", **lengths},
            **options,
        )
    )
    header = [
        "scan",
        "file, MB",
        "cap, MB",
        "peak, MB",
        "slabs",
        "from all at once, %",
        "worst slice, %",
    ]
    print(table(header, found))


if __name__ == "__main__":
    main()
