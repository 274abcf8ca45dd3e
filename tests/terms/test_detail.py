"""Cracks and fine grains are kept, and a wide grid starts from FBP."""

import numpy as np
import pytest
import scipy.ndimage
from common import binned, nrmse

import vardgpu as vg
from vardgpu._model import first_guess


def scanned(fine, views, photons):
    """`fine` is twice as fine as the grid, and attenuates by 2 across it where it is 1."""
    side = len(fine) // 2
    y, x = np.indices(fine.shape) - side + 0.5
    fine = (fine * (np.hypot(y, x) < 0.9 * side) * 2 / side).astype(np.float32)
    geometry = vg.ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), columns=side)
    scan = vg.simulate(fine, geometry, vg.Grid(fine.shape, 0.5), photons=photons, device="cpu")
    return scan, binned(fine, 2)


@pytest.mark.parametrize("angle", [0.2, 1.0])
def test_a_faint_crack_is_given_back_and_nothing_beside_it(angle):
    y, x = (np.indices((256, 256)) - 127.5) / 2
    across, along = y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)
    crack = (np.abs(across - 9) < 0.75) & (np.abs(along) < 35)
    scan, truth = scanned(1 - 0.25 * crack, 180, 1e4)
    kept, flattened = (vg.reconstruct(scan, device="cpu", features=f) for f in (True, False))
    inside, level = binned(crack * 1.0, 2) > 0.5, truth.max()
    share = [
        (level - r.mean[inside]).sum() / (level - truth[inside]).sum() for r in (kept, flattened)
    ]
    assert kept.estimates["features"]
    assert share[0] > max(0.6, 1.1 * share[1])
    plain = binned(((np.abs(across - 9) > 8) & (np.hypot(y, x) < 50)) * 1.0, 2) == 1
    assert np.abs(kept.mean - flattened.mean)[plain].max() < 0.02 * level


@pytest.mark.slow
def test_a_wide_grid_starts_from_fbp_and_finds_more_detail(monkeypatch):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(1536, 1536)), 7)
    scan, truth = scanned(0.3 + 0.7 * (field > 0), 576, 1e5)
    started = vg.reconstruct(scan, device="cpu")
    monkeypatch.setattr(first_guess, "NARROW", 1000)
    from_zero = vg.reconstruct(scan, device="cpu")
    assert nrmse(started.mean, truth) < nrmse(from_zero.mean, truth)
    assert started.passes <= 25


def test_the_start_from_fbp_is_the_same_on_every_device(device, monkeypatch):
    scan, truth = scanned(vg.phantom(vg.Grid((64, 64))), 48, 1e4)
    from_zero = vg.reconstruct(scan, device="cpu")
    monkeypatch.setattr(first_guess, "NARROW", 0)
    here, host = (vg.reconstruct(scan, device=d) for d in (device, "cpu"))
    assert nrmse(here.mean, host.mean) < 0.5
    assert 0 < nrmse(host.mean, from_zero.mean) < nrmse(from_zero.mean, truth) / 10
