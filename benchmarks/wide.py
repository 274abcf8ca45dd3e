"""A full-size slice of fine grains: the defaults' passes and error, against the settled error."""

import time
from unittest import mock

import numpy as np
import scipy.ndimage
from common import arguments, binned, nrmse, table

import vardgpu as vg
from vardgpu._solvers.fast import FastSolver

GRAIN, PHOTONS = 3.5, 1e5  # the grains' correlation length is in voxels, whatever the grid
SETTLED = 50  # passes


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--side", type=int, default=2048)
    options = parser.parse_args()
    side = 48 if options.quick else options.side
    field = np.random.default_rng(2).standard_normal((2 * side, 2 * side), np.float32)
    fine = vg.Grid(field.shape, 0.5)
    grains = 0.3 + 0.7 * (scipy.ndimage.gaussian_filter(field, 2 * GRAIN) > 0)
    image = (grains * (np.hypot(*fine.coordinates()) < 0.45 * side) * 2.5 / side).astype(np.float32)
    geometry = vg.ParallelBeam(np.linspace(0, np.pi, side * 3 // 4, endpoint=False), columns=side)
    scan = vg.simulate(image, geometry, fine, photons=PHOTONS, subrays=2, device=options.device)
    truth, rows = binned(image, 2), []

    def add(name: str, **settings: object) -> vg.Result:
        start = time.perf_counter()
        result = vg.reconstruct(scan, device=options.device, **settings)
        seconds, stripes = time.perf_counter() - start, result.estimates.get("stripes", "")
        rows.append([name, result.passes, nrmse(result.mean, truth), stripes, seconds])
        return result

    add("FBP", method="fbp")
    chosen = add("defaults").settings
    with mock.patch.object(FastSolver, "tolerance", return_value=0.0):
        learned = {name: chosen[name] for name in ("strength", "noise_scale", "edges")}
        add("settled", max_passes=SETTLED, **learned)
    print(table([f"{side}²", "passes", "NRMSE, %", "stripes", "s"], rows))


if __name__ == "__main__":
    main()
