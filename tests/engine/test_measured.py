"""Real files; they need VARDGPU_TEST_DATA."""

import h5py
import measured
import numpy as np
import pytest
from click.testing import CliRunner
from reference import relative_error

import vardgpu as vg
from vardgpu._cli import main


@pytest.mark.slow
def test_the_tooth_with_no_flags(data, tmp_path):
    path = data / "aps_tooth/tooth.h5"
    done = CliRunner().invoke(main, ["recon", str(path), "-o", str(tmp_path / "tooth.h5")])
    assert done.exit_code == 0, done.output
    result = vg.load_result(tmp_path / "tooth.h5")
    assert result.estimates["center"] == pytest.approx(296, abs=1)
    assert 0.6 < result.estimates["gain"] < 0.7
    with h5py.File(path) as file:
        views, flat, dark = (file[f"exchange/data{end}"][()] for end in ("", "_white", "_dark"))
    lines = -np.log((views - dark.mean(axis=0)) / (flat - dark).mean(axis=0))
    np.testing.assert_allclose(
        result.mean.sum(axis=(1, 2)), lines.sum(axis=2).mean(axis=0), rtol=0.03
    )
    assert np.median(result.mean[result.mean > 0.006]) == pytest.approx(0.0074, rel=0.07)
    assert (
        np.quantile(np.abs(np.diff(result.mean)), 0.999) > 0.0074 / 3
    )  # edges rise within 3 voxels
    assert (tmp_path / "tooth.png").exists()


def test_the_tooths_rings_are_weaker(data):
    scans = (vg.load(data / "aps_tooth/tooth.h5", rings=rings) for rings in (False, True))
    before, after = (
        measured.ring_strength(vg.reconstruct(s, method="fbp").mean[0], 5, 290) for s in scans
    )
    assert after < 0.6 * before


def test_the_thorax(data):
    scan, grid = measured.thorax(data)
    image = vg.reconstruct(scan, grid).mean
    assert np.median(image[image > 0.06]) == pytest.approx(0.086, rel=0.1)
    assert (
        measured.speckle(image) < measured.speckle(vg.reconstruct(scan, grid, strength=1).mean) / 5
    )
    errors = measured.unseen_view_errors(scan, grid, "auto")
    assert min(errors, key=errors.get) == "defaults"


@pytest.mark.slow
def test_helsinki_from_30_views(data):
    scan, grid, segmentation = measured.helsinki(data)
    result = vg.reconstruct(scan, grid, max_passes=100)
    assert measured.matthews(result.mean, segmentation) >= 0.97
    known = {"hardening": 0.384, "stripes": 0.008, "edges": "sharp"}
    fitted = vg.reconstruct(scan, grid, max_passes=100, **known)
    assert fitted.estimates["noise_scale"] < 2  # subsets that resonate pass for noise


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="30 views show neither hardening nor sharp edges")
def test_helsinki_from_30_views_is_fitted_with_no_help(data):
    scan, grid, _ = measured.helsinki(data)
    assert vg.reconstruct(scan, grid, max_passes=100).estimates["noise_scale"] < 2


@pytest.mark.slow
def test_the_tiff_stack_and_its_nxtomo_copies_agree(data):
    names = ("dls_tiff_stack", "nxtomo_standins/esrf_writer.nx", "nxtomo_standins/24888.nxs")
    stack, esrf, diamond = (vg.load(data / name) for name in names)
    assert stack.counts.shape == (91, 135, 160)
    assert stack.geometry.center == pytest.approx(85.75, abs=0.3)
    assert stack.estimates["air"] == pytest.approx(0.7, abs=0.03)
    assert not stack.flat[:, 0, 0].any()
    with h5py.File(data / names[2]) as file:  # this copy has a monitor, which its flat follows
        entry = file["entry1/tomo_entry"]
        keys, current = entry["instrument/detector/image_key"][()], entry["control/data"][()]
    monitor = (current[keys == 0] / np.median(current[keys == 0])).reshape(-1, 1, 1)
    for other, turned, beam in ((esrf, 0, 1), (diamond, -0.9, monitor)):
        np.testing.assert_allclose(other.counts, stack.counts, rtol=1e-3)
        np.testing.assert_allclose(other.flat, beam * stack.flat, rtol=1e-3)
        np.testing.assert_allclose(
            np.rad2deg(other.geometry.angles - stack.geometry.angles), turned, atol=1e-3
        )
    one, other = (vg.reconstruct(vg.load(data / name, rows="78:82")).mean for name in names[:2])
    assert relative_error(other, one) < 1e-3
    peaks = (
        vg.reconstruct(stack, method="fbp", filter="hann").mean[:, 60:100, 50:100].max(axis=(1, 2))
    )
    assert peaks[70:100].min() > 2 * peaks[112:].max()


def test_the_other_layouts(data):
    scan = vg.load(data / "dls_k11_18014/k11-18014.nxs")
    assert (scan.counts.shape, scan.estimates["flats"], scan.estimates["darks"]) == (
        (3001, 22, 26),
        100,
        100,
    )
    assert np.ptp(np.rad2deg(scan.geometry.angles)) == pytest.approx(180, abs=0.1)
    with pytest.raises(vg.InputError, match="pco1-24888.hdf, which is missing"):
        vg.load(data / "dls_24888/24888.nxs")
    with pytest.warns(vg.DataWarning, match="num_angles is 6401"):
        mock = vg.load(data / "aps_meta_mock/meta_mock.h5")
    assert np.isfinite(vg.reconstruct(mock, max_passes=10).mean).all()


def test_measured_stripes_are_fitted(data):
    result = vg.reconstruct(vg.load(data / "dls_tiff_stack", rows="10:12"), device="cpu")
    assert result.estimates["stripes"] > 0
    assert result.fit["chi_square"] < 1.3


@pytest.mark.parametrize("views", ["0::5", "2::5", "3::5", "0::6"])
def test_a_few_views_of_the_tiff_stack_show_no_hardening(data, views):
    scan = vg.load(data / "dls_tiff_stack", rows="80:82", views=views)
    found = vg.reconstruct(scan, max_passes=3, device="cpu").estimates
    assert found.get("hardening_factor", 1) < 1.03


def test_low_counts_behind_the_thorax_are_not_starvation(data):
    assert "starved" not in vg.reconstruct(*measured.thorax(data), device="cpu").fit["causes"]
