"""Region error bars from one scan, against the spread over 50 scans of the same object."""

import numpy as np
from common import arguments, table
from quality import make_case

import vardgpu as vg


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scans", type=int, default=50, help="that the spread is taken over")
    parser.add_argument("--samples", type=int, default=64, help="for each error bar")
    options = parser.parse_args()
    side, repeats, samples = (16, 3, 3) if options.quick else (48, options.scans, options.samples)
    rows = []
    for kind, photons in (("inserts", 1e3), ("textured", 1e4)):
        scans = [make_case(kind, 96, photons, side, 1, noise_seed=k) for k in range(repeats + 1)]
        scan, grid, truth = scans.pop()
        y, x = (axis / side for axis in grid.coordinates())
        regions = {
            "small disc": np.hypot(x - 0.1, y + 0.2) < 0.07,
            "large disc": np.hypot(x, y) < 0.25,
            "whole object": truth > 0,
        }
        images = [vg.reconstruct(other, grid, device=options.device).mean for other, _, _ in scans]
        bars = vg.region_means(
            scan, list(regions.values()), grid, samples=samples, device=options.device
        )
        for (name, mask), bar in zip(regions.items(), bars, strict=True):
            means = np.array([image[mask].mean() for image in images], float)
            spread, bias = means.std(ddof=1), means.mean() - truth[mask].mean()
            rows.append(
                [f"{kind}, η = {photons:.0f}", name, bar.error / spread, float(bias / spread)]
            )
    print(table(["object", "region", "error bar / spread", "bias / spread"], rows))


if __name__ == "__main__":
    main()
