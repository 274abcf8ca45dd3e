"""Tables 1 to 3 of the paper, beside its own figures, and its pictures.

Finished cells are kept, so the script can be stopped and continued.
"""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from common import WATER, Cells, arguments, nrmse, paper_experiment, table
from paper_figures import few_views, maps, objective_curves

import vardgpu as vg

# NRMSE in per cent, from the paper. MAP's rows are β = 1e5 to 1e8 and its columns δ = 1e-5 to 1e-2.
MAP = {
    1e5: [
        [1.79, 1.52, 0.65, 2.10],
        [1.51, 0.54, 1.16, 9.26],
        [0.55, 0.96, 7.22, 40.01],
        [1.61, 11.5, 43.69, 64.59],
    ],
    1e4: [
        [5.29, 3.01, 1.51, 9.30],
        [2.99, 1.36, 7.27, 40.00],
        [1.85, 11.60, 43.69, 64.59],
        [21.94, 58.19, 73.94, 76.32],
    ],
}
REWEIGHTED = {  # ε = 1e-8, 1e-6, 1e-4, 1e-2
    (1e5, "complete"): [11.03, 0.66, 1.32, 1.81],
    (1e5, "overcomplete"): [2.88, 0.41, 0.99, 1.79],
    (1e4, "complete"): [46.2, 3.54, 2.49, 5.23],
    (1e4, "overcomplete"): [21.34, 1.5, 1.16, 4.80],
}
VARD = {
    "overcomplete": {1e4: 1.76, 1e5: 0.68, 1e3: 5.2},
    "complete": {1e4: 2.45, 1e5: 0.85, 1e3: 7.35},
}
MLE = {1e4: 5.64, 1e5: 1.63}
SBL = {1e4: 3.15, 1e5: 0.97, 1e3: 9.82}
SBL_PROBES = 16  # at 64², the default of 64 changes the error by a thousandth of itself


@dataclass
class Cell:
    label: str
    photons: float
    printed: float | None
    options: dict[str, Any]
    side: int = 256

    @property
    def name(self) -> str:
        return (
            f"{self.label}, η={self.photons:.0e}, {self.options.get('solver', 'fast')}, {self.side}"
        )


def cells(sbl_side: int) -> list[Cell]:
    found = []
    for prior, row in VARD.items():
        options = {"prior": prior, "strength": 1, "solver": "paper"}
        found += [Cell(f"VARD-{prior[0].upper()}", eta, row[eta], options) for eta in row]
    found += [Cell("MLE", eta, MLE[eta], {"method": "mle", "solver": "paper"}) for eta in MLE]
    for eta, rows in MAP.items():
        for (i, j), printed in np.ndenumerate(rows):
            options = {"method": "map", "beta": 10.0 ** (5 + i), "delta": 10.0 ** (j - 5)}
            found.append(Cell(f"MAP β=1e{5 + i} δ=1e{j - 5}", eta, float(printed), options))
    for (eta, prior), figures in REWEIGHTED.items():
        for k, figure in enumerate(figures):
            options = {"method": "reweighted-l2", "prior": prior, "epsilon": 10.0 ** (2 * k - 8)}
            found.append(Cell(f"ℓ2-{prior[0].upper()} ε=1e{2 * k - 8}", eta, figure, options))
    for eta, figure in SBL.items():
        found.append(Cell("SBL", eta, figure, {"method": "sbl", "probes": SBL_PROBES}, sbl_side))
        if sbl_side != 256:  # something to compare it with
            found.append(Cell("VARD-C", eta, None, {"prior": "complete", "strength": 1}, sbl_side))
    return found


def compute(cell: Cell, quick: bool, device: str) -> dict[str, Any]:
    scan, grid, truth = paper_experiment(cell.photons, 16 if quick else cell.side)
    options = {**cell.options, "reference_attenuation": WATER, "device": device}
    if quick:
        options["max_passes"] = 400 if cell.label == "SBL" else 30
    result = vg.reconstruct(scan, grid, **options)
    return {
        "nrmse": nrmse(result.mean, truth),
        "passes": result.passes,
        "converged": result.converged,
        "largest_rise": float(np.diff(result.objective).max(initial=-np.inf).clip(0)),
        "objective": result.objective.tolist(),
        "objective_passes": result.objective_passes.tolist(),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", default="", help="compute the cells whose names match this")
    parser.add_argument("--sbl-side", type=int, default=256, help="256 is the paper's")
    parser.add_argument("--paper-solver", action="store_true", help="use it for the grids too")
    options = parser.parse_args()
    kept = Cells(options.output, "paper-tables", options.quick)
    wanted = cells(options.sbl_side)
    for cell in wanted:
        if options.paper_solver and cell.label.startswith(("MAP", "ℓ2")):
            cell.options["solver"] = "paper"
        if re.search(options.only, cell.name):
            kept.get(cell.name, functools.partial(compute, cell, options.quick, options.device))

    done = kept.all()
    rows = []
    for cell in wanted:
        if found := done.get(cell.name):
            solver = "EM" if cell.label == "SBL" else cell.options.get("solver", "fast")
            ratio = found["nrmse"] / cell.printed if cell.printed and cell.side == 256 else ""
            label = cell.label if cell.side == 256 else f"{cell.label} at {cell.side}²"
            row = [
                label,
                f"1e{np.log10(cell.photons):.0f}",
                str(cell.printed or ""),
                found["nrmse"],
            ]
            rows.append([*row, ratio, solver, found["passes"]])
    text = table(["method", "η", "paper, %", "ours, %", "ratio", "solver", "passes"], rows)
    if not options.only:
        objective_curves(done, f"{kept.stem}-objectives.png")
        maps(options.quick, options.device, f"{kept.stem}-maps.png")
        text += "\n" + few_views(options.quick, options.device, f"{kept.stem}-few-views.png")
    kept.stem.with_suffix(".md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
