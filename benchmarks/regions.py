"""How often a region's mean ± 1.96 error holds the true mean, on the trials' sound slices."""

import time
from collections import defaultdict

import numpy as np
import scipy.ndimage
from common import arguments, table
from trial import HALVES, build, trials
from trial.cases import Case
from trial.plan import stream

import vardgpu as vg
from vardgpu._types import Host


def regions_of(case: Case) -> list[tuple[str, Host]]:
    """Discs at random in the object; and what is thin, faint or bright within such discs."""
    truth, random = case.truth, stream(case.trial.setup.seed, case.trial.name, "regions")
    solid, (y, x) = np.argwhere(truth > 0.05 * truth.max()), np.indices(truth.shape)

    def disc(least: float, most: float, places: Host = solid) -> Host:
        middle = random.choice(places)
        return np.hypot(y - middle[0], x - middle[1]) <= random.uniform(least, most)

    found = [("discs", disc(1.5, 10)) for _ in range(4)]
    marks = np.abs(
        truth - scipy.ndimage.median_filter(truth, 7) if case.feature is None else case.feature
    )
    thin = marks > 0.5 * marks.max()
    if case.feature is not None:  # one sign of it, or the two would cancel
        thin &= case.feature * case.feature.flat[marks.argmax()] > 0
    return found + [("thin", thin & disc(6, 20, np.argwhere(thin))) for _ in range(2)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", help="the trials' folder of projections")
    options = parser.parse_args()
    chosen = [t for t in trials(options.half, options.seed, ["sound"]) if t.setup.layout == "slice"]
    held, seconds = defaultdict(list), np.zeros(2)
    for number, trial in enumerate(chosen[:: 100 if options.quick else 2]):
        case = build(trial, options.cache)
        scan, (kinds, masks) = case.scan(), zip(*regions_of(case), strict=True)
        start = time.perf_counter()
        found = vg.region_means(scan, masks, case.grid, device=options.device)
        if number % 10 == 0:
            middle = time.perf_counter()
            vg.reconstruct(scan, case.grid, device=options.device)
            seconds += middle - start, time.perf_counter() - middle
        for kind, mask, region in zip(kinds, masks, found, strict=True):
            deviations = (region.mean - case.truth[mask].mean()) / region.error
            for group in (kind, "all", *[f"{kind}, under 80 views"] * (trial.setup.views < 80)):
                held[group].append(abs(deviations))
    rows = [
        [k, len(v), float(100 * np.mean(np.array(v) <= 1.96)), float(np.median(v))]
        for k, v in sorted(held.items())
    ]
    print(table(["regions", "trials", "held, %", "median miss over its bar (0.67 is right)"], rows))
    print(f"Six regions cost {seconds[0] / seconds[1]:.2f} reconstructions.")


if __name__ == "__main__":
    main()
