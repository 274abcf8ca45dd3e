"""A cone beam from 60 views: error against FDK, time and memory, and how both grow with work."""

import time
from functools import partial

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

    sizes = [side * k // 128 for k in (80, 128, 176, 276)]  # two apart is ten times the voxels
    pairs, peaks = {}, {}
    for size in sizes:
        geometry, grid = cone_scanner(size, 60)
        image = WATER * vg.phantom(grid)
        scan = vg.simulate(image, geometry, grid, photons=1e4, device=options.device)
        peaks[size] = peak_memory(partial(vg.reconstruct, scan, grid, device=options.device))
        projector = vg.Projector(geometry, grid, options.device)
        pairs[str(size)] = lambda p=projector, x=image: p.back_pair(p.forward_pair(x, x)[0])
    seconds = race(pairs, 3)
    rows = [
        [f"{n}³", seconds[str(n)], 1e9 * seconds[str(n)] / (60 * n**3), peaks[n] / n**3]
        for n in sizes
    ]
    header = ["grid", "fused pair, s", "ns a ray and voxel of the side", "solve, bytes a voxel"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
