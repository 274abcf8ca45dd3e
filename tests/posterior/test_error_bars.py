"""Faint features, the detection limit, missing angles, the variance, and regions."""

import numpy as np
import pytest
from common import nrmse
from faint import Disc, blank_and_limit, trial
from scanners import small_scan
from speed import simulated

import vardgpu as vg


@pytest.fixture(scope="module")
def disc():
    return Disc(160, 1e4)


def test_faint_inserts_keep_their_contrast_and_std_holds_them(disc):
    trials = [trial(disc, seed, "cpu", peer=False) for seed in (20, 21)]
    _, held, kept, *_ = np.concatenate([inserts for inserts, _ in trials]).mean(axis=0)
    assert kept > 0.8
    assert held > 0.85
    assert (np.max([noise for _, noise in trials], axis=0) < (0.25, 0.5)).all()


def test_a_blank_stays_blank_and_features_at_the_limit_are_found(disc):
    invented, found = blank_and_limit(disc, 22, "cpu")
    assert not any(invented)
    assert np.mean(found) >= 0.85


def test_missing_angles_widen_std_and_are_warned_of():
    grid = vg.Grid((48, 48))
    truth = 0.08 * vg.phantom(grid, "inserts", seed=4)
    geometry = vg.ParallelBeam(np.deg2rad(np.arange(70)), columns=48)
    with pytest.warns(vg.DataWarning, match="Angles are missing"):
        result = vg.reconstruct(
            vg.simulate(truth, geometry, grid, photons=1e4, device="cpu"), device="cpu"
        )
    assert np.mean((np.abs(result.mean - truth) < 1.96 * result.std)[truth > 0]) > 0.8


@pytest.mark.filterwarnings("ignore::vardgpu.DataWarning")
def test_missing_angles_get_the_passes_that_filling_them_in_takes():
    geometry = vg.ParallelBeam(np.deg2rad(np.arange(90)), columns=64, pixel_size=200 / 64)
    scan, truth = simulated(geometry, geometry.default_grid(), "inserts")
    result, settled = (vg.reconstruct(scan, device="cpu", strength=s) for s in ("auto", 1))
    assert result.converged
    assert result.passes <= 100
    assert nrmse(result.mean, truth) < nrmse(settled.mean, truth)


def test_the_variance_is_the_posteriors_and_is_stored(tmp_path):
    scan, grid, _ = small_scan()
    paper = vg.reconstruct(scan, grid, strength=1, device="cpu")
    np.testing.assert_allclose(paper.variance, paper.std**2, rtol=1e-5)
    with pytest.raises(vg.InputError, match="no detection limit"):
        paper.detection_limit(2)
    result = vg.reconstruct(scan, grid, device="cpu")
    result.save(tmp_path / "a.h5")
    again = vg.load_result(tmp_path / "a.h5")
    np.testing.assert_array_equal(again.variance, result.variance)
    assert again.detection_limit(2) == result.detection_limit(2) > result.detection_limit(6) > 0


def test_many_regions_from_a_label_image():
    scan, grid, truth = small_scan(side=48, views=64)
    y, x = np.indices(grid.shape)
    labels = (1 + y // 6 * 8 + x // 6) * (np.hypot(y - 23.5, x - 23.5) < 19)
    found = vg.region_means(scan, labels, grid, device="cpu")
    assert [region.label for region in found] == np.unique(labels)[1:].tolist()
    misses = np.array([(r.mean - truth[labels == r.label].mean()) / r.error for r in found])
    assert np.mean(np.abs(misses) < 1.96) > 0.85
    assert misses.std() > 0.4
