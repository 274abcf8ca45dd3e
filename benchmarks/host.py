"""The host's own time on the solver's thread, at real frame widths: all but the kernels' time.

Host work depends on the detector and not on the grid, and reads at most 192 views. So slabs of two
heights are solved on a small grid, and the time is scaled up as a part for each slab and a part
for each row. Launches are counted apart, by cuda_report.py.
"""

import time
from typing import Any
from unittest import mock

import numpy as np
from common import arguments, table

import vardgpu as vg
from vardgpu._backends.cpu import CpuBackend
from vardgpu._engine import reconstruct as engine

SCANS = {"A 2048³ stack": (2048, 2048, 40), "A 1024³ cone": (1024, 1536, 6)}  # columns, rows, slabs


def host_seconds(columns: int, rows: int, views: int) -> float:
    """For one piece whose settings the survey has learned, with stripes to find."""
    random, geometry = (
        np.random.default_rng(0),
        vg.ParallelBeam(np.arange(views) * np.pi / views, rows=rows, columns=columns),
    )
    lines = np.sqrt(np.clip(1 - np.linspace(-1.2, 1.2, columns) ** 2, 0, 1))
    light = 1e4 * np.exp(-lines) * random.normal(1, 0.01, (rows, columns))
    scan = vg.Scan(random.poisson(light, geometry.shape).astype(np.float32), 1e4, geometry)
    spent = {"solve": 0.0, "kernels": 0.0}

    def timed(name: str, function: Any) -> Any:
        def run(*given: Any, **more: Any) -> Any:
            spent["kernels"] *= name != "solve"  # the survey is done once, and not for each slab
            start = time.thread_time()
            found = function(*given, **more)
            spent[name] += time.thread_time() - start
            return found

        return run

    with (
        mock.patch.object(engine, "solve", timed("solve", engine.solve)),
        mock.patch.object(CpuBackend, "_run", timed("kernels", CpuBackend._run)),
        mock.patch.object(CpuBackend, "project", timed("kernels", CpuBackend.project)),
    ):
        vg.reconstruct(scan, vg.Grid((rows, 32, 32), (1, *[columns / 32] * 2)), device="cpu")
    return spent["solve"] - spent["kernels"]


def main() -> None:
    quick, lines = arguments(__doc__).parse_args().quick, []
    for name, (columns, rows, slabs) in SCANS.items():
        sizes = {"columns": 64, "views": 24} if quick else {"columns": columns, "views": 192}
        thin, thick = (host_seconds(rows=height, **sizes) for height in (20, 52))
        by_row = max(thick - thin, 0) / 32
        lines.append(
            [name, thin - 20 * by_row, 1e3 * by_row, slabs * (thin - 20 * by_row) + rows * by_row]
        )
    print(table(["scan", "s a slab", "ms a row", "in all, s"], lines))


if __name__ == "__main__":
    main()
