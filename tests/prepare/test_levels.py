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


def tube(radius, bore, filling, off_axis=0.0, absorption=0.5, degrees=180):
    """A geometry and its line integrals. `radius` is in half widths of the detector."""
    geometry, _ = scanner("parallel", turn(60, degrees), rows=2, columns=96)
    wall, inside = (off_axis, 0, None, radius, 1), (off_axis, 0, None, bore * radius, filling - 1)
    lines = chords(geometry, [wall, inside])
    return geometry, lines * -np.log(1 - absorption) / lines.max()


def estimates_of(tmp_path, geometry, lines, beam=1.0, photons=PHOTONS):
    views = expose(lines, photons * np.reshape(beam, (-1, 1, 1)))
    path = write_scan(tmp_path / "s.h5", views, geometry.angles, photons)
    return vg.load(path, center=47.5, rings=False).estimates


@pytest.mark.parametrize("radius", [0.88, 0.95, 0.98, 1, 1.05, 1.3])
@pytest.mark.parametrize(("bore", "filling"), [(0.5, 1), (0.97, 0), (0.8, 0), (0.96, 0.2)])
def test_air_is_never_a_rim_or_a_container(tmp_path, radius, bore, filling):
    for off_axis, absorption, degrees, photons in (
        (0, 0.05, 180, 3e4),
        (0, 0.7, 360, 2e3),
        (0.04, 0.5, 180, 3e4),
    ):
        geometry, lines = tube(radius - off_axis, bore, filling, off_axis, absorption, degrees)
        found = estimates_of(tmp_path, geometry, lines, photons=photons)
        assert np.abs(np.log(found["air_by_view"])).max() < 0.005 * lines.mean()
        assert not [note for note in found["notes"] if "air" in note.lower()]


@pytest.mark.parametrize("beam", [0.7, np.linspace(1, 0.9, 60), 1 + 0.04 * np.sin(np.arange(60))])
def test_a_narrow_margin_follows_the_beam(tmp_path, beam):
    found = estimates_of(tmp_path, *tube(0.9, 0.5, 1), beam, photons=3e4)
    assert found["air_by_view"] == pytest.approx(beam * np.ones(60), rel=0.01)


@pytest.mark.parametrize("fault", ["stripes", "band", "dead"])
def test_faulty_columns_at_the_edges_are_no_change_of_air(tmp_path, fault):
    geometry, lines = tube(0.7, 0.5, 1)
    if fault == "stripes":
        lines += np.random.default_rng(0).normal(0, 0.03, 96)
    else:
        lines[..., :4] = lines[..., -4:] = 0.1 if fault == "band" else 20
    assert estimates_of(tmp_path, geometry, lines)["air"] == pytest.approx(1, abs=0.001)


def test_the_air_of_a_measured_scan_is_the_same_from_any_share_of_its_views(data):
    shares = ("0:", "0::2", "1::2", "::3", "::5")
    air = [vg.load(data / "dls_tiff_stack", views=views).estimates["air"] for views in shares]
    assert air == pytest.approx([air[0]] * 5, rel=0.003)
    assert air[0] == pytest.approx(0.7, abs=0.01)


def test_gaps_seen_edge_on_stay_and_spots_go(load):
    # Rows of narrow holes, which line up with the rays of one view.
    holes = [(x, y, None, 0.02, -2) for x in (-0.3, 0.016, 0.2) for y in np.arange(-12, 13) / 25]
    lines = chords(GEOMETRY, [(0, 0, None, 0.8, 2), *holes])
    assert "left_out" not in load(expose(lines, 3e4), 3e4, rings=False).estimates
    lines = chords(GEOMETRY, [(0, 0, None, 0.8, 2)])
    lines[[0, 17, 40], 3, [30, 22, 41]] -= 0.7  # still far darker than air
    rays = np.argwhere(load(expose(lines, 3e4), 3e4, rings=False).flat == 0)
    assert rays.tolist() == [[0, 3, 30], [17, 3, 22], [40, 3, 41]]
