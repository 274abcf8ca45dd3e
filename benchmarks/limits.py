"""For each CPU kernel of a pass, the share that it reaches of this machine's measured limits.

The limits come from limits.cpp, run with the same threads: fused multiply-adds, and streaming
through arrays as large as the kernel's. Operations and bytes are counted from the source.
"""

import collections
import ctypes
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import arguments, cone_scanner, paper_scanner, table

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._backends.cpu import CpuBackend

# For each element: float operations, and float32 arrays read or written.
ELEMENTWISE = {
    "residual_change": (24, 3),
    "axes_weights": (30, 3),
    "axes_step": (55, 11),
}
WEIGHT_OPERATIONS = {True: 12, False: 32}  # for each layer of a ray: in a plane, in space


def machine_limits(folder: str) -> ctypes.CDLL:
    source, library = Path(__file__).with_suffix(".cpp"), Path(folder, "limits.so")
    flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC"]
    subprocess.check_call([os.environ.get("CXX", "c++"), *flags, source, "-o", library])
    loaded = ctypes.CDLL(str(library))
    loaded.flops.restype = loaded.bandwidth.restype = ctypes.c_double
    return loaded


def profile(geometry: Any, grid: vg.Grid, passes: int) -> dict[str, Any]:
    """For each kernel: seconds, operations, bytes, and the bytes of its largest call."""
    scan = vg.simulate(0.019 * vg.phantom(grid), geometry, grid, photons=1e4, device="cpu")
    totals: dict[str, Any] = collections.defaultdict(lambda: np.zeros(4))
    run, project = CpuBackend._run, CpuBackend.project

    def book(name: str, seconds: float, operations: float, size: float) -> None:
        totals[name][:3] += seconds, operations, size
        totals[name][3] = max(totals[name][3], size)

    def timed_run(self: CpuBackend, name: str, record: Any, count: int) -> None:
        start = time.perf_counter()
        run(self, name, record, count)
        if name in ELEMENTWISE:
            book(
                name,
                time.perf_counter() - start,
                ELEMENTWISE[name][0] * count,
                4 * ELEMENTWISE[name][1] * count,
            )

    def timed_project(self: CpuBackend, back: bool, planar: bool, **given: Any) -> None:
        start = time.perf_counter()
        project(self, back, planar, **given)
        seconds, pair = time.perf_counter() - start, given["square"] is not None
        spans = given["rays"][..., -1].view(np.int32)
        layers = float(np.sum((spans >> 14 & 0x3FFF) - (spans & 0x3FFF)))
        cells, slices = (2, given["nz"]) if planar else (4, 1)
        layers *= given["rows"] if given["upright"] is not None else 1
        operations = layers * (WEIGHT_OPERATIONS[planar] + cells * (pair + 2 * slices * (1 + pair)))
        size = given["rays"].nbytes + (1 + pair) * (
            given["mean"].nbytes + given["mean_rays"].nbytes
        )
        book(("back" if back else "forward") + " pair" * pair, seconds, operations, size)

    CpuBackend._run, CpuBackend.project = timed_run, timed_project
    try:
        vg.reconstruct(scan, grid, strength=2, max_passes=passes, device="cpu")
    finally:
        CpuBackend._run, CpuBackend.project = run, project
    return totals


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    side = 24 if quick else 256
    cases = {
        "slice": profile(*paper_scanner(side), 9),
        "stack of 16": profile(*paper_scanner(side, 16), 5),
        "cone": profile(*cone_scanner(side // 2, 60), 12),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        limits = machine_limits(folder)
        flops = limits.flops()
        for case, totals in cases.items():
            for name, (seconds, operations, size, largest) in sorted(totals.items()):
                if case == "slice" or name not in ELEMENTWISE:
                    streaming = limits.bandwidth(ctypes.c_longlong(int(largest)))
                    shares = operations / seconds / flops, size / seconds / streaming
                    rows.append(
                        [f"{name}, {case}", *(f"{share:.0%}" for share in shares), streaming / 1e9]
                    )
    print(f"{select('cpu').describe()}: {flops / 1e9:.0f} GFLOP/s\n")
    print(
        table(["kernel", "of the arithmetic limit", "of the memory limit", "which is, GB/s"], rows)
    )


if __name__ == "__main__":
    main()
