"""A cone beam from 60 views: error against FDK, time and memory, and how time grows with work."""

import time

import numpy as np
from common import WATER, arguments, binned, cone_scanner, nrmse, peak_memory, race, table

import vardgpu as vg


def main() -> None:
    options = arguments(__doc__).parse_args()
    side = 16 if options.quick else 128
    geometry, grid = cone_scanner(side, 60)
    fine = vg.Grid((2 * side,) * 3, 100 / side)
    truth = WATER * vg.phantom(fine)
    scan = vg.simulate(truth, geometry, fine, photons=1e4, subrays=2, device=options.device)
    truth = binned(truth, 2)
    rows = []
    for name, settings in {
        "FDK, ramp": {"method": "fbp"},
        "FDK, Hann": {"method": "fbp", "filter": "hann"},
        "VARD": {},
    }.items():
        found, start = [], time.perf_counter()
        peak = peak_memory(
            lambda s=settings, f=found: f.append(
                vg.reconstruct(scan, grid, device=options.device, **s)
            )
        )
        seconds, data = time.perf_counter() - start, truth.nbytes + scan.counts.nbytes
        rows.append(
            [name, nrmse(found[0].mean, truth), found[0].passes, seconds, peak / 2**20, peak / data]
        )
    print(
        table(["method", "NRMSE, %", "passes", "s", "peak, MiB", "× (volume + projections)"], rows)
    )

    sizes = [side * k // 8 for k in (5, 8, 11)]  # the last has ten times the voxels of the first
    pairs = {}
    for size in sizes:
        projector = vg.Projector(*cone_scanner(size, 60), options.device)
        image = np.ones(projector.grid.shape, np.float32)
        pairs[str(size)] = lambda p=projector, x=image: p.back_pair(p.forward_pair(x, x)[0])
    seconds = race(pairs, 3)
    rows = [
        [f"{n}³", 60 * n**3 / 1e6, seconds[str(n)], 1e9 * seconds[str(n)] / (60 * n**3)]
        for n in sizes
    ]
    print(table(["grid", "rays × side, millions", "fused pair, s", "ns for each"], rows))


if __name__ == "__main__":
    main()
