"""Clipping, exposure, air, shadows and fringes."""

import h5py
import numpy as np
import pytest
from detector import lines_of
from scipy.ndimage import laplace
from spheres import OBJECT, PHOTONS, chords, expose, scanner, turn, write_scan

import vardgpu as vg
from vardgpu._formats.options import load_options
from vardgpu._prepare.load import calibrate, opened

GEOMETRY, _ = scanner("parallel", turn(60, 180), rows=20)
LINES = chords(GEOMETRY)
WIDE = chords(GEOMETRY, [(0, 0, None, 1.3, 0.5), *OBJECT[1:]])


@pytest.fixture
def load(tmp_path):
    def write_and_load(views, flats=PHOTONS, **options):
        return vg.load(write_scan(tmp_path / "s.h5", views, GEOMETRY.angles, flats), **options)

    return write_and_load


def bias(scan, lines):
    return abs(np.nanmean(lines_of(scan) - lines))


@pytest.mark.parametrize("ceiling", [1023, 4095, 3000, 65520])
def test_clipping_at_any_level(load, ceiling):
    def frames(lines, beam):
        counts = np.random.default_rng(0).poisson(beam * ceiling * np.exp(-lines))
        return np.minimum(counts, ceiling).astype(np.uint16)

    flats = np.zeros((8, *LINES.shape[1:]))
    with pytest.raises(vg.InputError, match=f"saturate at {ceiling}"):
        load(frames(LINES, 1.2), frames(flats, 1.2 if ceiling != 3000 else 1.01))
    views = frames(LINES, 1.3)
    scan = load(views, frames(flats, 0.65), air=2)
    assert scan.estimates["left_out"]["saturated"] >= 0.1 * views.size
    assert not scan.flat[views == ceiling].any()
    assert bias(scan, LINES) < 0.01


@pytest.mark.parametrize("ratio", [0.2, 4])
def test_flats_of_another_exposure_are_scaled_to_the_air(load, ratio):
    scan = load(expose(LINES, ratio * PHOTONS))
    assert bias(scan, LINES) < 0.01
    assert "exposure" in scan.estimates["notes"][0]


def test_with_no_air_a_longer_exposure_is_named(load):
    assert "exposure" in " ".join(load(expose(WIDE, 6 * PHOTONS)).estimates["notes"])
    assert load(expose(WIDE)).estimates["notes"] == []
    assert "No air" in " ".join(load(expose(WIDE), None).estimates["notes"])


@pytest.mark.parametrize("flats", [None, PHOTONS / 1.5])
def test_air_above_an_object_that_fills_the_middle_rows(load, flats):
    lines = WIDE * (np.arange(20) > 1)[:, None]
    scan = load(expose(lines), flats)
    assert bias(scan, lines) < 0.015
    assert scan.estimates["origins"]["air"] == "from the top or bottom"


def test_views_behind_a_rig_are_left_out(load):
    lines = LINES.copy()
    lines[20:26, :, 10:] += 2
    scan = load(expose(lines))
    assert np.flatnonzero(~scan.flat.any(axis=(1, 2))).tolist() == list(range(20, 26))
    assert "shadowed" in scan.estimates["notes"][0]


def test_paganin_undoes_fringes_and_slabs_agree(tmp_path):
    # 20 keV, 100 mm and δ/β = 203 give a length of 10 µm, which is one pixel.
    fringed = np.exp(-LINES) - laplace(np.exp(-LINES), mode="reflect", axes=(1, 2))
    path = write_scan(tmp_path / "s.h5", expose(-np.log(fringed), 2e4), GEOMETRY.angles, 2e4)
    options = {"pixel_size": 0.01, "propagation_distance": 100, "paganin": 203, "spots": False}
    with pytest.raises(vg.InputError, match="paganin needs energy"):
        vg.load(path, **options)
    with h5py.File(path, "a") as file:
        file["measurement/instrument/monochromator/energy"] = 20.0
    scan, plain = vg.load(path, rings=False, **options), vg.load(path, spots=False, rings=False)
    assert scan.estimates["paganin"] == pytest.approx((1, 1), rel=0.01)
    assert np.std(lines_of(scan) - LINES) < 0.1 * np.std(lines_of(plain) - LINES)
    with opened(path, load_options({**options, "rings": False})) as prepared:
        calibrate(prepared)
        np.testing.assert_allclose(
            prepared.slab(slice(9, 11)).counts, scan.counts[:, 9:11], rtol=1e-3
        )
