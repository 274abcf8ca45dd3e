"""What a scan says of its own error, its resolution and its limit, against the truth."""

import numpy as np
import pytest
from common import binned
from reference import relative_error
from scanners import fine_scan
from scipy.ndimage import gaussian_filter1d

import vardgpu as vg
from vardgpu._model.noise import Noise
from vardgpu._report.text import result_lines
from vardgpu._terms.judge import squared_error


def half_turn(views, side=64, **more):
    return vg.ParallelBeam(np.arange(views) * np.pi / views, columns=side, **more)


def solved(views, photons, kind="porous", **options):
    scan, truth = fine_scan(half_turn(views), 64, kind, photons)
    return vg.reconstruct(scan, device="cpu", **options), truth


def test_unseen_views_give_the_energy_of_a_known_error():
    y, x = vg.Grid((64, 64)).coordinates()
    error = 0.01 * np.exp(-((x - 5) ** 2 + y**2) / 120) * np.cos(0.5 * np.hypot(x, y + 9))
    lines = vg.Projector(half_turn(200), vg.Grid((64, 64)), "cpu").forward(error)[:, None]
    residuals = 50 * lines + np.random.default_rng(0).normal(size=lines.shape)
    found, doubt, _ = squared_error(residuals, np.full(lines.shape, 2500.0), Noise(error=0))
    assert found == pytest.approx(np.sum(error**2), rel=0.1)
    assert doubt < 0.1 * found


@pytest.mark.parametrize(("views", "photons"), [(24, 1e6), (40, 1e4), (200, 1e3), (200, 1e5)])
def test_the_stated_error_is_near_the_true_one_and_std_covers_it(views, photons):
    result, truth = solved(views, photons)
    true, (low, high) = relative_error(result.mean, truth), result.estimates["error_range"]
    assert low < true < high
    assert not low or 1 / 1.5 < result.estimates["error"] / true < 1.5
    assert np.mean((np.abs(result.mean - truth) < 1.96 * result.std)[truth > 0]) > 0.88
    assert any(line.startswith("Estimated error: ") for line in result_lines(result))


def test_the_limit_is_named_and_the_resolution_follows_it():
    sparse, dim, good = (solved(*case)[0].estimates for case in ((20, 1e6), (200, 50), (200, 1e5)))
    assert (sparse["limited_by"], dim["limited_by"]) == ("views", "noise")
    assert 2 <= good["resolution"] < 0.7 * min(sparse["resolution"], dim["resolution"])


def test_the_resolution_is_a_length():
    scan, _ = fine_scan(half_turn(60), 64, "porous", 1e3)
    finer = vg.Scan(scan.counts, scan.flat, half_turn(60, pixel_size=0.01))
    found = [vg.reconstruct(each, device="cpu").estimates["resolution"] for each in (scan, finer)]
    assert found[1] == pytest.approx(0.01 * found[0], rel=0.02)


def test_a_scintillators_blur_counts_as_error():
    scan, truth = fine_scan(half_turn(120), 64, "porous", 1e5, peak=2)
    blurred = vg.Scan(gaussian_filter1d(scan.counts * 1.0, 0.8), scan.flat, scan.geometry)
    result = vg.reconstruct(blurred, device="cpu")
    assert 1 / 1.5 < result.estimates["error"] / relative_error(result.mean, truth) < 1.5


def test_a_tall_scan_shares_one_calibration_between_its_slabs():
    fine = vg.Grid((40, 64, 64), (1, 0.5, 0.5))
    image = 0.08 * vg.phantom(fine, "porous")
    scan = vg.simulate(image, half_turn(30, 32, rows=40), fine, photons=1e5, device="cpu")
    whole, cut = (vg.reconstruct(scan, device="cpu", memory=cap) for cap in (None, "3MB"))
    true = relative_error(whole.mean, np.array([binned(plane, 2) for plane in image]))
    assert len(cut.estimates["slabs"]) > 1
    assert cut.estimates["calibration"] == whole.estimates["calibration"]
    assert cut.estimates["error"] == pytest.approx(whole.estimates["error"], rel=0.1)
    assert 1 / 1.5 < whole.estimates["error"] / true < 1.5


@pytest.mark.parametrize("angle", [0.1, 0.6, 1.0])
def test_a_crack_at_the_limit_is_found_and_its_loss_is_owned(angle):
    fine, geometry = vg.Grid((384, 384), 0.25), half_turn(120, 96)
    y, x = fine.coordinates()
    body = 0.02 * (np.hypot(y, x) < 42)
    across, along = y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)
    crack = (np.abs(across - 5) < 0.5) & (np.abs(along) < 25)

    def run(image):
        scan = vg.simulate(image, geometry, fine, photons=1e4, subrays=4, device="cpu")
        return vg.reconstruct(scan, device="cpu")

    limit = run(body).detection_limit(1, crack=True)
    assert limit < run(body).detection_limit(1)
    result, truth = run(body - limit * crack), binned(body - limit * crack, 4)
    inside = binned(1.0 * crack, 4) > 0.5
    assert (0.02 - result.mean[inside]).sum() > 0.5 * (0.02 - truth[inside]).sum()
    assert np.mean((np.abs(result.mean - truth) < 1.96 * result.std)[inside]) > 0.8


def test_the_doubt_in_what_was_learned_widens_std():
    scan, _ = fine_scan(half_turn(120), 64, "inserts", 1e5)
    plain, striped = (vg.reconstruct(scan, device="cpu", stripes=s) for s in (0, 0.03))
    near = np.hypot(*plain.grid.coordinates()) < 4
    assert np.median(striped.std[near]) > 1.5 * np.median(plain.std[near])
