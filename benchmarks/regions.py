"""How often a region's mean ± 1.96 error holds the true mean, and what the bars cost."""

import time

import numpy as np
import scipy.ndimage
from common import arguments, binned, table

import vardgpu as vg


def main() -> None:
    options = arguments(__doc__).parse_args()
    side, seeds = (32, [10]) if options.quick else (96, range(10, 34))
    geometry = vg.ParallelBeam(np.arange(120) * np.pi / 120, columns=side)
    fine, grid = vg.Grid((3 * side,) * 2, 1 / 3), geometry.default_grid()
    held: dict[str, list[bool]] = {"flat": [], "with edges": [], "faint inserts": []}
    seconds = np.zeros(2)
    for seed in seeds:
        random, photons = np.random.default_rng(seed), 10.0 ** (3 + seed % 3)
        image = 5 / side * vg.phantom(fine, "inserts", seed=seed)
        coarse = binned(image, 3)
        level = scipy.ndimage.maximum_filter(coarse, side // 9) - scipy.ndimage.minimum_filter(
            coarse, side // 9
        )
        regions, kinds = [], []
        for kind in 3 * ["flat"] + 4 * ["with edges"] + 3 * ["faint inserts"]:
            y, x = (
                random.choice(
                    np.argwhere((coarse > 0) & ((level > 1e-6) == (kind == "with edges")))
                )
                - (side - 1) / 2
            )
            radius = random.uniform(0.02, 0.08 if kind == "with edges" else 0.045) * side
            ys, xs = grid.coordinates()
            regions.append(np.hypot(ys + y, xs - x) < max(radius, 1.1))
            kinds.append(kind)
            if kind == "faint inserts":
                ys, xs = fine.coordinates()
                image = image * (1 + 4 / photons**0.5 * (np.hypot(ys + y, xs - x) < radius))
        scan = vg.simulate(
            image, geometry, fine, photons=photons, subrays=3, seed=seed, device="cpu"
        )
        marks = [time.perf_counter()]
        found = vg.region_means(scan, regions, device=options.device)
        marks.append(time.perf_counter())
        vg.reconstruct(scan, device=options.device)
        seconds += np.diff([*marks, time.perf_counter()])
        for kind, mask, region in zip(kinds, regions, found, strict=True):
            held[kind].append(
                abs(region.mean - binned(image, 3)[mask].mean()) <= 1.96 * region.error
            )
    held["all"] = sum(held.values(), [])
    print(
        table(
            ["regions", "trials", "held, %"],
            [[k, len(v), float(100 * np.mean(v))] for k, v in held.items()],
        )
    )
    print(f"Ten regions cost {seconds[0] / seconds[1]:.2f} reconstructions.")


if __name__ == "__main__":
    main()
