"""On the paper's experiment: the fast solver against the paper's, and the defaults."""

import functools

import numpy as np
from common import WATER, arguments, nrmse, paper_experiment, table

import vardgpu as vg


def main() -> None:
    options = arguments(__doc__).parse_args()
    side = 16 if options.quick else 256
    scan, grid, truth = paper_experiment(1e4, side)
    run = functools.partial(vg.reconstruct, scan, grid, device=options.device, strength=1)
    options.output.mkdir(parents=True, exist_ok=True)
    kept = options.output / f"paper-solver-{side}.npy"
    if not kept.exists():
        np.save(kept, run(solver="paper", reference_attenuation=WATER).mean)
    slow = np.load(kept)
    rows = [["paper's solver", "1e4", 1, 2000, nrmse(slow, truth), ""]]
    for name, result in (("fast, max_passes=12", run(max_passes=12)), ("fast", run())):
        rows.append(
            [name, "1e4", 1, result.passes, nrmse(result.mean, truth), nrmse(result.mean, slow)]
        )
    for exponent in (4, 5):
        scan, grid, truth = paper_experiment(10.0**exponent, side)
        chosen = vg.reconstruct(scan, grid, device=options.device)
        fixed = vg.reconstruct(
            scan, grid, device=options.device, strength=chosen.settings["strength"]
        )
        for name, result in (("defaults", chosen), ("that strength, given", fixed)):
            rows.append(
                [
                    name,
                    f"1e{exponent}",
                    result.settings["strength"],
                    result.passes,
                    nrmse(result.mean, truth),
                    "",
                ]
            )
    print(
        table(
            ["run", "η", "strength", "passes", "NRMSE, %", "from the paper solver's image, %"], rows
        )
    )


if __name__ == "__main__":
    main()
