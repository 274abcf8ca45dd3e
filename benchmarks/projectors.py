"""Our fused forward and back pair (mean and variance) against the CPU pairs of ASTRA and RTK.

The peers project the mean only. ASTRA's CPU projectors use one thread. RTK is raced if it is
installed (pip install itk-rtk), with all threads.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
from common import arguments, cone_scanner, limited_threads, paper_scanner, race, table
from peers import astra_geometries, rtk_pair

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._geometry.base import optics_of


def our_pair(geometry: Any, grid: vg.Grid) -> Callable[[], object]:
    projector, image = vg.Projector(geometry, grid, "cpu"), np.ones(grid.shape, np.float32)
    return lambda: projector.back_pair(projector.forward_pair(image, image)[0])


def astra_pair(geometry: Any, grid: vg.Grid) -> Callable[[], object]:
    import astra

    scanner, volume = astra_geometries(geometry, grid)
    projector = astra.create_projector(
        "line" if optics_of(geometry).parallel else "line_fanflat", scanner, volume
    )
    image, rays = astra.data2d.create("-vol", volume, 1), astra.data2d.create("-sino", scanner)
    shared = {"ProjectorId": projector, "ProjectionDataId": rays}
    steps = [
        astra.algorithm.create({"type": "FP", "VolumeDataId": image, **shared}),
        astra.algorithm.create(
            {"type": "BP", "ReconstructionDataId": astra.data2d.create("-vol", volume), **shared}
        ),
    ]
    return lambda: [astra.algorithm.run(step) for step in steps]


def on_one_thread(run: Callable[[], object]) -> Callable[[], object]:
    def limited() -> None:
        with limited_threads(1):
            run()

    return limited


def main() -> None:
    options = arguments(__doc__).parse_args()
    side, rounds = (32, 1) if options.quick else (256, 5)
    odd = side * 75 // 64
    parallel = vg.ParallelBeam(np.linspace(0, np.pi, 3 * side, endpoint=False), columns=2 * side)
    cases = {
        "the paper's fan": paper_scanner(side),
        f"the same at {odd}²": paper_scanner(odd),
        f"parallel, {2 * side}², {3 * side} views": (parallel, parallel.default_grid()),
    }
    rows = []

    def add(
        name: str, peer: str, theirs: float, seconds: dict[str, float], key: str, slices: int = 1
    ) -> None:
        ours, alone = seconds[key] / slices, seconds[f"{key} alone"] / slices
        rows.append(
            [
                name,
                f"{peer} {1e3 * theirs:.0f}",
                1e3 * ours,
                theirs / ours,
                theirs / alone,
                alone / ours,
            ]
        )

    for number, (name, scanner) in enumerate(cases.items()):
        ours = {"slice": our_pair(*scanner)}
        if number == 0:
            ours["stack"] = our_pair(*paper_scanner(side, 16))
        alone = {f"{key} alone": on_one_thread(run) for key, run in ours.items()}
        seconds = race(
            {"peer": astra_pair(*scanner), **ours, **alone},
            rounds if number == 0 else min(rounds, 3),
        )
        add(name, "ASTRA", seconds["peer"], seconds, "slice")
        if number == 0:
            add("each slice in a stack of 16", "ASTRA", seconds["peer"], seconds, "stack", 16)
    if importlib.util.find_spec("itk") and not options.quick:
        scanner = cone_scanner(128, 60)
        cone = our_pair(*scanner)
        seconds = race(
            {"peer": rtk_pair(*scanner), "cone": cone, "cone alone": on_one_thread(cone)}, 3
        )
        add("cone, 128³, 60 views", "RTK", seconds["peer"], seconds, "cone")
    header = ["case", "peer, ms", "ours, ms", "speed-up", "on one thread", "gain from threads"]
    print(select("cpu").describe(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
