"""The GPU kernels' DRAM traffic, from the addresses that they touch when run on the host.

The cache model: threads run in waves of those that are resident at once. A wave moves each
32-byte sector that it reads, and each that it writes, once; nothing is left for the next wave.
The general back projector is the one that release 681e462 used for every cone.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import arguments, cone_scanner, table

import vardgpu as vg
from vardgpu._backends.cpu import CpuBackend
from vardgpu._backends.cuda import THREADS_PER_PROCESSOR, _upright_threads
from vardgpu._backends.sources import joined_source, kernels
from vardgpu._operators.views import ViewProjector

WAVE = 128 * THREADS_PER_PROCESSOR  # an RTX 4090 has 128 processors
SAMPLED_WAVES = 5
STEP = {"axes_weights": 0.5, "axes_step": 1}  # launches in each step


def traffic(name: str, arguments: dict[str, Any], threads: int, folder: Path) -> float:
    """Bytes for one launch, from waves that are spread evenly through it."""
    kernel, hooks = kernels()[name], Path(__file__).with_suffix(".cpp")
    text = f'#define KERNELS\n#include "{hooks}"\n{joined_source(kernel.module)}'
    (source := folder / f"{name}.cpp").write_text(
        f"{text}\nRUN_THREADS({name}, {kernel.record.name})"
    )
    compiler = ["g++", "-std=c++17", "-O2", "-fPIC", "-w", "-fno-strict-aliasing"]
    subprocess.check_call([*compiler, "-fsanitize=thread", "-c", source, "-o", f"{source}.o"])
    subprocess.check_call(
        [*compiler, "-shared", "-Wl,-Bsymbolic", f"{source}.o", hooks, "-o", f"{source}.so"]
    )
    library, record = ctypes.CDLL(f"{source}.so"), CpuBackend()._fill(kernel.record, arguments)
    library.take_bytes.restype = ctypes.c_longlong
    waves, moved = -(-threads // WAVE), []
    for wave in np.unique(((np.arange(SAMPLED_WAVES) + 0.5) / SAMPLED_WAVES * waves).astype(int)):
        ends = wave * WAVE, min((wave + 1) * WAVE, threads), threads
        getattr(library, f"run_{name}")(record, *map(ctypes.c_longlong, ends))
        moved.append(library.take_bytes())
    return float(np.mean(moved) * waves)


def back_projection(side: int, upright: bool, folder: Path) -> float:
    """Bytes for a pass of the fused back projector, in batches of the GPU's size."""
    backend, (geometry, grid) = CpuBackend(), cone_scanner(side, side)
    backend.batch_rays = 1 << 22
    with mock.patch("vardgpu._operators.views.is_upright", return_value=upright):
        projector = ViewProjector(
            backend, geometry, grid, order=np.random.default_rng(0).permutation(side)
        )
    rays = [backend.zeros((projector.batch, side, side)) for _ in range(2)]
    volumes = [backend.empty(projector.volume_shape) for _ in range(2)]
    with mock.patch.object(backend, "project") as project:
        projector.back(range(projector.batch), rays[0], volumes[0], rays[1], volumes[1], add=True)
    given = {**project.call_args.kwargs, "parts": 1}
    name, threads = (
        ("back_upright_pair", _upright_threads(True, given))
        if upright
        else ("back_space_pair", side**3)
    )
    return traffic(name, given, threads, folder) * side / projector.batch


def step_volumes(side: int, folder: Path) -> float:
    """What a subset's step moves, its rays aside. Each projector counts as one volume."""
    geometry, grid = cone_scanner(side, 4)
    scan, seen = vg.Scan(np.full(geometry.shape, 900.0), 1e3, geometry), {}
    launch = CpuBackend.launch

    def note(backend: CpuBackend, name: str, count: int, **given: Any) -> None:
        if count == side**3:  # and not the survey's sample
            seen[name] = given
        launch(backend, name, count, **given)

    with mock.patch.object(CpuBackend, "launch", note):
        vg.reconstruct(scan, grid, strength=2, max_passes=5, pad=1, device="cpu")
    moved = sum(share * traffic(name, seen[name], side**3, folder) for name, share in STEP.items())
    return 2 + moved / (4 * side**3)


def main() -> None:
    side = 32 if arguments(__doc__).parse_args().quick else 512
    with tempfile.TemporaryDirectory() as folder:
        general, upright = (back_projection(side, kind, Path(folder)) for kind in (False, True))
        rows = [
            [f"{side}³ from {side} views, general back projector: GB a pass", general / 1e9],
            ["the upright one", upright / 1e9],
            ["their ratio", upright / general],
            ["volumes that a subset's step moves", step_volumes(side // 2, Path(folder))],
        ]
    print(table(["measure", "value"], rows))


if __name__ == "__main__":
    main()
