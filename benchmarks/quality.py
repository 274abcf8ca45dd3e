"""Error and coverage on objects four times finer than the grid, beside FBP and svMBIR.

The peers' best settings are found with the truth in hand; ours are not. Our constants were chosen
on the objects of seeds 0 to 2, so the default seed here is another.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Cells, arguments, binned, by_release, nrmse, table
from peers import svmbir_reconstruction

import vardgpu as vg

KINDS = ("inserts", "textured", "porous", "sparse")
VARIANTS = {"default": {}, "oversampled": {"oversample": 2}, "plain": {"features": False}}
FINER = 4


def best_on_lattice(
    error: Callable[..., float], start: tuple[int, ...], reach: int
) -> tuple[float, tuple[int, ...]]:
    """Steps along each axis from `start` for as long as the error falls; returns it and where."""
    error = functools.cache(error)
    here = start
    for _ in range(2):
        for axis, step in itertools.product(range(len(start)), (1, -1)):
            while abs(here[axis] + step - start[axis]) <= reach:
                there = (*here[:axis], here[axis] + step, *here[axis + 1 :])
                if error(*there) > 0.998 * error(*here):
                    break
                here = there
    return error(*here), here


def make_case(
    kind: str, views: int, photons: float, side: int, seed: int, noise_seed: int
) -> tuple[vg.Scan, vg.Grid, Any]:
    geometry = vg.ParallelBeam(np.arange(views) * np.pi / views, columns=side)
    fine = vg.Grid((FINER * side,) * 2, 1 / FINER)
    truth = 5 / side * vg.phantom(fine, kind, seed=seed)
    scan = vg.simulate(
        truth, geometry, fine, photons=photons, subrays=FINER, seed=noise_seed, device="cpu"
    )
    return scan, vg.Grid((side, side)), binned(truth, FINER)


def ours(case: tuple[vg.Scan, vg.Grid, Any], device: str) -> dict[str, Any]:
    scan, grid, truth = case
    inside, cell = truth > 0.01 * truth.max(), {}
    for name, options in VARIANTS.items():
        result = vg.reconstruct(scan, grid, device=device, **options)
        held = np.abs(result.mean - truth) <= 1.96 * result.std
        cell |= {name: nrmse(result.mean, truth), f"{name}_passes": result.passes}
        cell[f"{name}_coverage"] = float(100 * held[inside].mean())
    return cell


def others(case: tuple[vg.Scan, vg.Grid, Any], reach: int, release: str | None) -> dict[str, Any]:
    scan, grid, truth = case

    def svmbir(sharpness: int, snr: int) -> float:
        image = svmbir_reconstruction(scan, grid, sharpness=sharpness, snr_db=30 + 4 * snr)
        return nrmse(image, truth)

    fbp = functools.partial(vg.reconstruct, scan, grid, method="fbp", device="cpu")
    return {
        "fbp": min(nrmse(fbp(filter=f).mean, truth) for f in ("ramp", "cosine", "hann")),
        "svmbir": svmbir(0, 0),
        "svmbir_best": best_on_lattice(svmbir, (0, 0), reach)[0],
        "release": nrmse(by_release(release, scan, grid)[0].mean, truth) if release else np.nan,
    }


def report(cases: dict[str, dict[str, Any]]) -> str:
    claims: dict[str, Callable[[dict[str, Any]], bool]] = {
        "defaults beat svMBIR's defaults": lambda c: c["default"] < c["svmbir"],
        "defaults beat svMBIR's best": lambda c: c["default"] < c["svmbir_best"],
        "oversample=2 beats svMBIR's best": lambda c: c["oversampled"] < c["svmbir_best"],
        "defaults at most 3% above the release": lambda c: c["default"] <= 1.03 * c["release"],
        "at most 3% above features=False": lambda c: c["default"] <= 1.03 * c["plain"],
        "coverage of 90% to 99%, defaults": lambda c: 90 <= c["default_coverage"] <= 99,
        "the same, oversample=2": lambda c: 90 <= c["oversampled_coverage"] <= 99,
    }
    summary = [[claim, sum(map(holds, cases.values()))] for claim, holds in claims.items()]
    columns = {
        "fbp": "FBP best",
        "svmbir": "svMBIR",
        "svmbir_best": "svMBIR best",
        "release": "release",
        "default": "defaults",
        "oversampled": "`oversample=2`",
        "default_coverage": "coverage, %",
        "default_passes": "passes",
    }
    errors = [[name, *(cell[key] for key in columns)] for name, cell in cases.items()]
    return "\n".join(
        [
            table(["claim", f"cases of {len(cases)}"], summary),
            table(["object, views, η", *columns.values()], errors),
        ]
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seed", type=int, default=3)
    options = parser.parse_args()
    kept = Cells(options.output, f"quality-{options.seed}", options.quick)
    side, reach = (32, 1) if options.quick else (128, 6)
    wanted = list(itertools.product((1e3, 1e5, 1e2, 1e4), (48, 192), KINDS))
    cases = {}
    for photons, views, kind in wanted[:1] if options.quick else wanted:
        case = make_case(kind, views, photons, side, options.seed, options.seed)
        name = f"{kind}, {views}, 1e{np.log10(photons):.0f}"
        cases[KINDS.index(kind), views, photons, name] = {
            **kept.get(f"{name}: others", functools.partial(others, case, reach, options.release)),
            **kept.get(f"{name}: ours", functools.partial(ours, case, options.device)),
        }
    text = report({key[-1]: cases[key] for key in sorted(cases)})
    kept.stem.with_suffix(".md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
