import dataclasses

import numpy as np
import pytest
from detector import DARK, GAIN, lines_of, record, write_exchange, write_nxtomo
from reference import relative_error

import vardgpu as vg

FRAMES = record()


@pytest.fixture
def load(tmp_path):
    def write_and_load(frames=FRAMES, datasets=None, **options):
        return vg.load(write_exchange(tmp_path / "scan.h5", frames, **(datasets or {})), **options)

    return write_and_load


def excess(scan, frames=FRAMES):
    """Each ray's error in units of its Poisson noise."""
    return np.nan_to_num((lines_of(scan) - frames.lines) * np.sqrt(8000 * np.exp(-frames.lines)))


def test_clean_frames_become_poisson_counts(load):
    scan = load()
    assert scan.estimates["gain"] == pytest.approx(GAIN, rel=0.1)
    assert scan.estimates["notes"] == []
    assert excess(scan).std() < 1.25
    # This truth is made of whole voxels, whose steps the default's smooth edges would round off.
    result = vg.reconstruct(scan, FRAMES.grid, device="cpu", edges="sharp")
    assert relative_error(result.mean, FRAMES.truth) < 0.1
    assert result.estimates["gain"] == scan.estimates["gain"]


@pytest.mark.parametrize("flats", [FRAMES.flats[:1], None, FRAMES.flats[[0, 0, 0]]])
def test_the_gain_comes_from_the_views_when_the_flats_cannot_give_it(flats, load):
    frames = record(side=96, views=240, rows=2)
    flats = None if flats is None else frames.flats[[0] * len(flats)]
    scan = load(frames, {"data_white": flats})
    assert scan.estimates["origins"]["gain"] == "from the views"
    assert scan.estimates["gain"] == pytest.approx(GAIN, rel=0.25)


def test_estimates_can_be_overridden(load):
    estimates = load(gain=4, center=20, air=0.9, rings=False).estimates
    assert [estimates[name] for name in ("gain", "center", "air", "rings")] == [
        4,
        20,
        pytest.approx(0.9),
        False,
    ]


def test_readings_below_the_dark_are_zero_counts(load):
    views = FRAMES.views.copy()
    views[:, :, 24:32] = 98
    scan = load(datasets={"data": views, "data_dark": 0 * FRAMES.darks + 100}, center=27.5)
    assert not scan.counts[:, :, 24:32].any()
    assert scan.flat[:, :, 24:32].all()
    assert np.isfinite(vg.reconstruct(scan, device="cpu", max_passes=20).mean).all()


def test_bad_pixels_are_left_out_and_counted(load):
    views, flats = FRAMES.views.copy(), FRAMES.flats.copy()
    flats[:, 0, 10] = DARK - 1
    views[:, 1, 20], views[:, 2, 30] = 0, 65535
    with pytest.warns(
        vg.DataWarning,
        match="180 rays are left out",
    ):
        scan = load(datasets={"data": views, "data_white": flats})
    assert not scan.flat[:, [0, 1, 2], [10, 20, 30]].any()
    assert np.abs(excess(scan)).max() < 6

    views = FRAMES.views.astype(np.float32)
    views[5, 1, 7], views[9, 2, 40] = np.nan, np.inf
    with pytest.warns(vg.DataWarning, match="2 not finite"):
        scan = load(datasets={"data": views})
    assert np.abs(excess(scan)).max() < 6


def test_bright_spots_do_not_reach_the_counts(load):
    views, flats, darks = (stack.copy() for stack in (FRAMES.views, FRAMES.flats, FRAMES.darks))
    darks[2] = 9000
    flats[3, 1, 20:22] = 60_000
    views[7, 0, 25] = views[30, 2, 3] = views[41, 1, 30:32] = 40_000
    scan = load(datasets={"data": views, "data_white": flats, "data_dark": darks}, rings=False)
    assert scan.estimates["left_out"] == {"with a bright spot": 4}
    assert np.abs(excess(scan)).max() < 6
    assert scan.estimates["gain"] == pytest.approx(GAIN, rel=0.1)


@pytest.mark.parametrize(
    "level", [1.08, 0.7, np.linspace(1, 0.9, 60), 1 + 0.04 * np.sin(np.arange(60))]
)
def test_air_has_no_bias_when_the_beam_changes(level, load):
    error = lines_of(load(record(level=level))) - FRAMES.lines
    assert abs(error.mean()) < 0.002
    assert np.abs(error.mean(axis=(1, 2))).max() < 0.015


def test_flats_before_and_after_are_blended(tmp_path):
    frames = record(level=np.linspace(1, 0.9, 60))
    later = ((frames.flats - DARK) * 0.9 + DARK).astype(np.uint16)
    scan = vg.load(write_nxtomo(tmp_path / "scan.nx", frames, later_flats=later), air=1)
    assert np.abs((lines_of(scan) - frames.lines).mean(axis=(1, 2))).max() < 0.006


@pytest.mark.parametrize("later", [0.9, 0.86, 0.0])
def test_flats_of_two_levels_in_one_stack_leave_no_pattern(later, load):
    flats = FRAMES.flats.astype(np.float32)
    flats[5:] = (flats[5:] - DARK) * later + DARK
    assert excess(load(datasets={"data_white": flats}, rings=False)).std() < 1.25


def test_a_wide_object_is_not_taken_for_air(load):
    frames = record(
        vg.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), columns=48, rows=2), side=90
    )
    assert load(frames).estimates["air"] == 1


def test_a_blank_view_is_left_out(load):
    views = FRAMES.views.copy()
    views[17] = 0
    with pytest.warns(vg.DataWarning, match="first being 17"):
        assert not load(datasets={"data": views}).flat[17].any()


@pytest.mark.parametrize("kind", ["transmission", "log"])
def test_processed_data_is_recognised(kind, load):
    transmission = (FRAMES.views - 100.0) / (FRAMES.flats.mean(axis=0) - 100)
    data = transmission if kind == "transmission" else -np.log(transmission)
    for references in ({"data_white": None, "data_dark": None}, {}):
        with pytest.warns(vg.DataWarning, match="already"):
            scan = load(datasets={"data": data.astype(np.float32), **references})
        assert scan.estimates["kind"] == kind
        assert excess(scan).std() < 1.25


def test_no_flats_is_a_stated_assumption(load):
    with pytest.warns(vg.DataWarning, match="no flats"):
        scan = load(
            datasets={
                "data": (DARK + 2e4 * np.exp(-FRAMES.lines)).astype(np.uint16),
                "data_white": None,
            }
        )
    assert np.abs(lines_of(scan) - FRAMES.lines).max() < 0.01


@pytest.mark.parametrize("options", [{"method": "fbp"}, {"strength": 1, "max_passes": 5}, {}])
def test_every_method_takes_the_stripes_of_a_loaded_scan_out(load, options):
    frames = record(side=120, views=180, rows=2, pattern=0.02)
    scan = load(frames)
    assert vg.reconstruct(load(frames, rings=False), **options).offsets is None
    before = np.nanmean(lines_of(scan) - frames.lines, axis=0)
    after = before - vg.reconstruct(scan, **options).offsets
    assert np.diff(after).std() < 0.5 * np.diff(before).std()


def test_a_tube_on_the_axis_is_not_a_ring(load):
    radius = np.abs(np.arange(56) - 27.5)
    lines = 0.05 * (
        np.sqrt(np.maximum(20**2 - radius**2, 0)) - np.sqrt(np.maximum(17**2 - radius**2, 0))
    )
    views = DARK + np.random.default_rng(0).poisson(
        (FRAMES.flats.mean(axis=0) - DARK) * np.exp(-lines), (60, 3, 56)
    )
    scan = load(datasets={"data": views})
    assert np.abs(lines_of(scan).mean(axis=(0, 1)) - lines).max() < 0.015
    assert vg.reconstruct(scan, method="fbp").offsets is None


def turn(degrees, views=120):
    return np.deg2rad(np.linspace(0, degrees, views, endpoint=False))


POINT = {"pixel_size": 1.5, "source_distance": 120.0, "detector_distance": 60.0}


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (vg.ParallelBeam(turn(180), columns=120, rows=2, center=31.3), {}),
        (vg.ParallelBeam(-turn(180, 20), columns=121, rows=2, center=88.0), {}),
        (vg.ParallelBeam(turn(180), columns=40, rows=2, center=22.4), {}),
        (vg.ParallelBeam(turn(360), columns=70, rows=2, center=36.7), {}),
        (vg.ParallelBeam(turn(360, 121), columns=40, rows=2, center=4.3), {}),
        (vg.FanBeam(turn(360), columns=76, rows=2, center=33.6, **POINT), {"beam": "fan", **POINT}),
        (vg.FanBeam(turn(220), columns=76, rows=2, center=40.2, **POINT), {"beam": "fan", **POINT}),
        (vg.FanBeam(turn(360), columns=44, rows=2, center=37.4, **POINT), {"beam": "fan", **POINT}),
        (
            vg.ConeBeam(turn(360), columns=76, rows=12, center=41.1, **POINT),
            {"beam": "cone", **POINT},
        ),
    ],
    ids=["180", "coarse", "truncated", "360", "offset", "fan", "short-fan", "offset-fan", "cone"],
)
def test_the_centre_is_found(geometry, options, load):
    frames = record(geometry, side=60)
    assert load(frames, **options).geometry.center == pytest.approx(geometry.center, abs=0.3)


def test_unsorted_views_are_prepared_alike(load):
    order = np.random.default_rng(0).permutation(60)
    mixed = load(
        dataclasses.replace(FRAMES, views=FRAMES.views[order], degrees=FRAMES.degrees[order]), air=1
    )
    plain = load(air=1)
    np.testing.assert_allclose(lines_of(mixed), lines_of(plain)[order], atol=1e-5)
    assert mixed.geometry.center == plain.geometry.center


def test_binning_sums_counts_and_moves_the_centre(load):
    whole, binned = load(center=27.5, gain=GAIN), load(center=27.5, gain=GAIN, bin=2)
    assert (binned.geometry.center, binned.geometry.pixel_size, binned.counts.shape) == (
        13.5,
        2,
        (60, 1, 28),
    )
    np.testing.assert_allclose(
        binned.counts.sum(axis=(1, 2)), whole.counts[:, :2].sum(axis=(1, 2)), rtol=1e-5
    )
