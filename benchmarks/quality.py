"""Error and coverage on objects four times finer than the grid, beside FBP, MAP and svMBIR.

The peers' best settings are found with the truth in hand; ours are not. Our constants were chosen
on the objects of seeds 0 and 1, so the default seed here is another.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Cells, arguments, binned, nrmse, table
from peers import svmbir_reconstruction

import vardgpu as vg

KINDS = ("inserts", "textured", "porous", "sparse")
STRENGTHS = (1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 22)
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
    run = functools.partial(vg.reconstruct, scan, grid, device=device)
    inside = truth > 0.01 * truth.max()
    cell: dict[str, Any] = {}
    for name, result in (("default", run()), ("oversampled", run(oversample=2))):
        held = np.abs(result.mean - truth) <= 1.96 * result.std
        cell |= {
            name: nrmse(result.mean, truth),
            f"{name}_coverage": float(100 * held[inside].mean()),
        }
        cell |= {f"{name}_strength": result.settings["strength"], f"{name}_passes": result.passes}
    cell["one_solve_passes"] = run(strength=cell["default_strength"]).passes
    by_strength = [nrmse(run(strength=strength).mean, truth) for strength in STRENGTHS]
    return {**cell, "paper": by_strength[0], "best_strength": min(by_strength)}


def others(case: tuple[vg.Scan, vg.Grid, Any], device: str, reach: int) -> dict[str, Any]:
    scan, grid, truth = case
    run = functools.partial(vg.reconstruct, scan, grid, device=device)
    finer = vg.Grid([2 * side for side in grid.shape], 0.5)
    slope = 0.02 * np.sqrt(float(scan.flat) * len(scan.counts))  # of the penalty: near the noise's

    def penalised(i: int, j: int) -> float:
        delta = 0.01 * 4.0**j
        options = {
            "beta": slope * 2.0**i / delta,
            "delta": delta,
            "reference_attenuation": truth.max(),
        }
        return nrmse(run(method="map", max_passes=150, **options).mean, truth)

    @functools.cache
    def svmbir(factor: int, sharpness: int, snr: int) -> float:
        settings = {"sharpness": sharpness, "snr_db": 30 + 4 * snr}
        image = svmbir_reconstruction(scan, finer if factor == 2 else grid, **settings)
        return nrmse(binned(image, factor), truth)

    svmbir_best, setting = best_on_lattice(functools.partial(svmbir, 1), (0, 0), reach)
    return {
        "fbp": min(
            nrmse(run(method="fbp", filter=f).mean, truth) for f in ("ramp", "cosine", "hann")
        ),
        "map": best_on_lattice(penalised, (0, 0), min(reach, 4))[0],
        "svmbir": svmbir(1, 0, 0),
        "svmbir_best": svmbir_best,
        "svmbir_finer": best_on_lattice(functools.partial(svmbir, 2), setting, reach)[0],
    }


def report(cases: dict[str, dict[str, Any]]) -> str:
    def tally(claim: str, holds: Callable[[dict[str, Any]], bool]) -> list[Any]:
        return [claim, f"{sum(map(holds, cases.values()))} of {len(cases)}"]

    def cost(cell: dict[str, Any]) -> float:
        return float(cell["default_passes"] / cell["one_solve_passes"])

    summary = [
        tally(
            "automatic strength within 10% of the best",
            lambda c: c["default"] <= 1.1 * c["best_strength"],
        ),
        tally("automatic strength costs at most 2.5 solves", lambda c: cost(c) <= 2.5),
        tally("defaults beat svMBIR's defaults", lambda c: c["default"] < c["svmbir"]),
        tally("defaults beat svMBIR's best", lambda c: c["default"] < c["svmbir_best"]),
        tally("oversample=2 beats svMBIR's best", lambda c: c["oversampled"] < c["svmbir_best"]),
        tally(
            "oversample=2 beats svMBIR's best on the finer grid",
            lambda c: c["oversampled"] < c["svmbir_finer"],
        ),
        tally("oversample=2 beats our MAP's best", lambda c: c["oversampled"] < c["map"]),
        tally("coverage of 90% to 99%, defaults", lambda c: 90 <= c["default_coverage"] <= 99),
        tally(
            "coverage of 90% to 99%, oversample=2", lambda c: 90 <= c["oversampled_coverage"] <= 99
        ),
    ]
    columns = {
        "fbp": "FBP",
        "map": "MAP best",
        "svmbir": "svMBIR",
        "svmbir_best": "svMBIR best",
        "svmbir_finer": "svMBIR best, finer",
        "paper": "κ = 1",
        "best_strength": "best κ",
        "default": "defaults",
        "oversampled": "oversample=2",
    }
    errors = [
        [name, *(c[key] for key in columns), "lost" * (c["oversampled"] >= c["svmbir_best"])]
        for name, c in cases.items()
    ]
    coverage = [
        [name, c["default_strength"], cost(c), c["default_coverage"], c["oversampled_coverage"]]
        for name, c in cases.items()
    ]
    return "\n".join(
        [
            table(["claim", "cases"], summary),
            table(["object, views, η", *columns.values(), ""], errors),
            table(
                ["object, views, η", "κ", "cost, solves", "coverage, %", "with oversample=2"],
                coverage,
            ),
        ]
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    kept = Cells(options.output, f"quality-{options.seed}", options.quick)
    side, reach = (32, 1) if options.quick else (128, 6)
    wanted = list(itertools.product((1e3, 1e5, 1e2, 1e4), (48, 192), KINDS))
    cases = {}
    for photons, views, kind in wanted[:1] if options.quick else wanted:
        case = make_case(kind, views, photons, side, options.seed, options.seed)
        name = f"{kind}, {views}, 1e{np.log10(photons):.0f}"
        cases[KINDS.index(kind), views, photons, name] = {
            **kept.get(f"{name}: others", functools.partial(others, case, options.device, reach)),
            **kept.get(f"{name}: ours", functools.partial(ours, case, options.device)),
        }
    text = report({key[-1]: cases[key] for key in sorted(cases)})
    kept.stem.with_suffix(".md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
