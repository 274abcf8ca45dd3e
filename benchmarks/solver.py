"""A whole reconstruction: against svMBIR with its matrix cached, and where the time goes.

svMBIR builds its matrix in the first, untimed, round; that takes minutes the first time.
"""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import arguments, limited_threads, paper_experiment, race, table
from peers import svmbir_reconstruction

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._backends.cpu import CpuBackend


def against_svmbir(name: str, scan: vg.Scan, grid: vg.Grid, device: str, rounds: int) -> list[Any]:
    ours = functools.partial(vg.reconstruct, scan, grid, device=device)
    runners = {
        "svmbir": functools.partial(svmbir_reconstruction, scan, grid),
        "fixed": functools.partial(ours, strength=4),
        "defaults": ours,
    }
    seconds = race(runners, rounds)
    return [
        name,
        *seconds.values(),
        *(seconds[key] / seconds["svmbir"] for key in ("fixed", "defaults")),
    ]


def share_outside_projectors(scan: vg.Scan, grid: vg.Grid) -> float:
    """Of the time between the first full pass and the last."""
    project, inside, marks = CpuBackend.project, [0.0], []

    def timed(*arguments: Any, **named: Any) -> None:
        start = time.perf_counter()
        project(*arguments, **named)
        inside[0] += time.perf_counter() - start

    CpuBackend.project = timed
    try:
        vg.reconstruct(
            scan,
            grid,
            strength=1,
            device="cpu",
            callback=lambda _: marks.append((time.perf_counter(), inside[0])),
        )
    finally:
        CpuBackend.project = project
    total, projecting = np.subtract(marks[-1], marks[0])
    return float(1 - projecting / total)


def main() -> None:
    options = arguments(__doc__).parse_args()
    side, rounds = (24, 1) if options.quick else (256, 3)
    scan, grid, _ = paper_experiment(1e4, side)
    rows = [against_svmbir("the paper's experiment", scan, grid, options.device, rounds)]
    if "VARDGPU_TEST_DATA" in os.environ and not options.quick:
        tooth = vg.load(Path(os.environ["VARDGPU_TEST_DATA"]) / "aps_tooth/tooth.h5", center=296)
        rows.append(
            against_svmbir("the tooth", tooth, tooth.geometry.default_grid(), options.device, 2)
        )
    header = [
        "scan",
        "svMBIR, s",
        "strength=4, s",
        "defaults, s",
        "strength=4 / svMBIR",
        "defaults / svMBIR",
    ]
    print(select(options.device).describe(), table(header, rows), sep="\n\n")

    fixed = functools.partial(vg.reconstruct, scan, grid, strength=4, device="cpu")

    def alone() -> None:
        with limited_threads(1):
            fixed()

    help_command = [sys.executable, "-m", "vardgpu", "--help"]
    seconds = race(
        {"all": fixed, "alone": alone, "help": lambda: subprocess.check_output(help_command)},
        rounds,
    )
    rows = [
        ["share of a pass outside the projectors", share_outside_projectors(scan, grid)],
        ["gain from threads, whole solve", seconds["alone"] / seconds["all"]],
        ["`vardgpu --help`, s", seconds["help"]],
    ]
    print(table(["measure", "value"], rows))


if __name__ == "__main__":
    main()
