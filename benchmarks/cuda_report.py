"""What the compiled CUDA code shows with no GPU: loops, registers, occupancy and launches."""

import collections
from typing import Any

from common import arguments, paper_experiment, table
from compiled import compile_source, loops, resources

import vardgpu as vg
from vardgpu._backends.cpu import CpuBackend
from vardgpu._backends.cuda import BLOCK, CudaBackend
from vardgpu._backends.sources import MODULES, joined_source

SOLVER_KERNELS = (
    "expect",
    "residual_change",
    "stencil_weights",
    "stencil_terms",
    "fast_step",
    "paper_step",
)
SLOW = ("DADD", "DMUL", "DFMA", "FCHK", "CALL")  # float64, and the slow path of a division
MOST_THREADS = {
    "sm_75": 1024,
    "sm_80": 2048,
    "sm_86": 1536,
    "sm_89": 1536,
    "sm_90": 2048,
    "sm_120": 1536,
}


def occupancy(registers: int, architecture: str) -> str:
    blocks = 65536 // (-(-registers // 8) * 8 * BLOCK)
    return f"{min(blocks * BLOCK / MOST_THREADS[architecture], 1):.0%}"


def inner_loop(name: str, bodies: list[list[str]]) -> list[Any]:
    body = next(body for body in bodies if any(op.startswith("LDG") for op in body))
    weights = 1 if "wide" in name or name.startswith("back") else 4 if "space" in name else 2
    slices = 4 if "plane4" in name else 1
    loads = [op for op in body if op.startswith("LDG")]
    slow = sum(op.startswith(SLOW) for loop in bodies for op in loop)
    return [
        len(body) / weights,
        len(body) / weights / slices,
        f"{len(loads)} ({sum('128' in op for op in loads)})",
        slow,
    ]


def calls_for_each_pass(quick: bool, **options: Any) -> list[float]:
    """Launches and host waits. The solver makes the same calls on either back end."""
    scan, grid, _ = paper_experiment(1e4, 24 if quick else 256)
    calls: collections.Counter[str] = collections.Counter()
    originals = {name: getattr(CpuBackend, name) for name in ("_run", "project", "download")}
    marks = []
    for name, method in originals.items():
        setattr(CpuBackend, name, lambda *a, n=name, m=method, **k: calls.update([n]) or m(*a, **k))
    batch_rays, CpuBackend.batch_rays = CpuBackend.batch_rays, CudaBackend.batch_rays
    try:
        vg.reconstruct(
            scan,
            grid,
            device="cpu",
            strength=1,
            callback=lambda s: marks.append((s.passes, calls.copy())),
            **options,
        )
    finally:
        CpuBackend.batch_rays = batch_rays
        for name, method in originals.items():
            setattr(CpuBackend, name, method)
    passes, made = marks[1][0] - marks[0][0], marks[1][1] - marks[0][1]
    return [(made["_run"] + made["project"]) / passes, made["download"] / passes]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--architecture", choices=list(MOST_THREADS), default="sm_89")
    options = parser.parse_args()
    rows = []
    for module in MODULES:
        cubin, log = compile_source(joined_source(module), options.architecture)
        bodies = loops(cubin) if module == "project" else {}
        for name, used in sorted(resources(log).items()):
            if name in bodies or name in SOLVER_KERNELS:
                loop = inner_loop(name, bodies[name]) if name in bodies else [""] * 4
                rows.append(
                    [
                        name,
                        used["registers"],
                        occupancy(used["registers"], options.architecture),
                        *loop,
                    ]
                )
    header = [
        "kernel",
        "registers",
        "occupancy",
        "instructions a weight",
        "a weight and slice",
        "loads (16-byte)",
        "float64 or division",
    ]
    print(table(header, rows))
    rows = [
        [solver, *calls_for_each_pass(options.quick, solver=solver, max_passes=passes)]
        for solver, passes in (("fast", 21), ("paper", 3))
    ]
    print(table(["solver", "launches a pass", "host waits a pass"], rows))


if __name__ == "__main__":
    main()
