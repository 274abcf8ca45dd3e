"""The settings, and the padding of the grid."""

import numpy as np
import pytest
from reference import relative_error
from scanners import small_scan, solve

import vardgpu as vg


@pytest.mark.parametrize("method", ["vard", "fbp"])
def test_an_object_wider_than_the_detector_has_no_bright_rim(method):
    geometry, wide = (
        vg.ParallelBeam(np.linspace(0, np.pi, 90, endpoint=False), columns=48),
        vg.Grid((72, 72)),
    )
    scan = vg.simulate(0.02 * wide.mask(), geometry, wide, photons=1e5, device="cpu")
    radius = np.hypot(*vg.Grid((48, 48)).coordinates())
    rim = (radius > 21) & (radius < 23.5)
    image = solve(scan, method=method).mean
    assert image.shape == (48, 48)
    assert image[rim].mean() < 1.15 * image[radius < 8].mean()
    assert image[radius < 23].mean() == pytest.approx(0.02, rel=0.25)
    assert solve(scan, method=method, pad=1).mean[rim].mean() > 1.5 * 0.02


def test_a_grid_smaller_than_the_object_is_padded():
    scan, _, truth = small_scan(side=40, views=60, photons=1e5)
    inner = vg.Grid((16, 16), support="box")
    assert relative_error(solve(scan, inner).mean, truth[12:28, 12:28]) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "map", "beta": 1}, "delta is missing"),
        ({"method": "reweighted-l2"}, "needs epsilon"),
        ({"beta": 1}, "does not use beta"),
        ({"filter": "hann"}, "does not use filter"),
        ({"method": "mle", "strength": 2}, "does not use strength"),
        ({"method": "mle", "prior": "complete"}, "does not use prior"),
        ({"method": "fbp", "max_passes": 5}, "does not use max_passes"),
        ({"method": "sbl", "prior": "overcomplete"}, "square"),
        ({"method": "map", "beta": 1, "delta": 1, "prior": "identity"}, "pairs of voxels"),
        ({"method": "sirt"}, "method is 'sirt'"),
        ({"strength": 0}, "greater than zero"),
        ({"strength": "high"}, "'auto' or a number"),
        ({"pad": 0.5}, "pad must be"),
        ({"prior": vg.SparsePrior(np.eye(5))}, "one column for each voxel"),
        ({"oversample": 1000}, "voxels a side"),
    ],
)
def test_wrong_options_are_named(options, message):
    scan, grid, _ = small_scan(side=10, views=8)
    with pytest.raises(vg.InputError, match=message):
        solve(scan, grid, **options)
