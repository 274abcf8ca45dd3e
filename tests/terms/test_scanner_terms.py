"""Each learned term: it mends its fault and says so, and stays off on a sound scan."""

import functools

import numpy as np
import pytest
from common import binned
from reference import relative_error
from scanner import ALUMINIUM, Bench, ring_size
from spheres import chords, expose, scanner, turn

import vardgpu as vg
from vardgpu._report.text import notes_about, warnings_about

BENCH = Bench(64, 96, seed=5)
TRUTH, CLEAN = binned(BENCH.inserts, 2), np.exp(-BENCH.lines(BENCH.inserts))
COUNTS, GAINS = BENCH.counts(CLEAN, 1e4), BENCH.gains(0.5)


def solve(counts=COUNTS, flat=1e4, device="cpu", **options):
    return vg.reconstruct(BENCH.scan(counts, flat), device=device, **options)


def error(result):
    return relative_error(result.mean, TRUTH)


sound = functools.cache(solve)


def test_a_sound_scan_switches_nothing_on():
    found = sound().estimates
    assert (found["noise_scale"], found["dropped_views"]) == (1, [])
    assert not any(
        found[name] for name in ("stripes", "hardening", "outliers", "blur", "read_noise")
    )
    assert warnings_about(sound()) == []
    assert error(sound()) < error(solve(edges="sharp"))


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_wrong_gain_does_not_set_the_smoothing(factor):
    result = solve(factor * COUNTS, factor * 1e4)
    assert 1 <= result.estimates["noise_scale"] / factor < 1.6  # the voxels' own misfit counts too
    assert error(result) < 1.05 * error(sound())
    assert "Poisson variance" in notes_about(result)[0]


def test_rings_are_removed_or_else_named():
    gains = GAINS**3
    result, left = solve(COUNTS * gains), solve(COUNTS * gains, stripes=0)
    assert result.estimates["stripes"] == pytest.approx(0.03, rel=0.6)
    assert error(result) < 0.7 * error(left)
    assert (result.fit["causes"], left.fit["causes"]) == ([], ["stripes"])


@pytest.mark.parametrize(("beam", "rows"), [("parallel", 1), ("fan", 1), ("cone", 10)])
def test_a_faint_tube_on_the_axis_outlives_the_stripes(beam, rows):
    geometry, _ = scanner(beam, turn(96), rows, 64)
    lines = chords(
        geometry, [(0, 0, None, 0.8, 0.5), (0, 0, None, 0.5, 0.2), (0, 0, None, 0.4, -0.2)]
    )
    counts = expose(lines, 1e4)
    gains = np.random.default_rng(1).normal(1, 0.01, counts.shape[1:])
    striped, clean = (
        vg.reconstruct(vg.Scan(counts * g, 1e4, geometry), device="cpu", hardening=0)
        for g in (gains, 1)
    )
    radius = np.hypot(*vg.Grid(striped.mean.shape[-2:], 1 / 32).coordinates())
    wall, core = np.abs(radius - 0.45) < 0.03, radius < 0.3
    kept, whole = (r.mean[..., wall].mean() - r.mean[..., core].mean() for r in (striped, clean))
    assert striped.estimates["stripes"] > 0
    assert kept == pytest.approx(whole, rel=0.2)


def test_the_offsets_are_the_pixels_errors_and_are_stored(tmp_path):
    result = solve(COUNTS * GAINS**3)
    assert relative_error(result.offsets, -3 * np.log(GAINS)) < 0.4
    result.save(tmp_path / "result.h5")
    np.testing.assert_array_equal(vg.load_result(tmp_path / "result.h5").offsets, result.offsets)
    assert sound().offsets is None


def test_slabs_join_their_offsets():
    geometry = vg.ParallelBeam(np.arange(32) * np.pi / 32, columns=32, rows=40)
    grid, gains = geometry.default_grid(), np.random.default_rng(0).normal(1, 0.03, (40, 32))
    counts = vg.simulate(0.1 * vg.phantom(grid, "inserts"), geometry, grid, photons=1e4).counts
    result = vg.reconstruct(vg.Scan(counts * gains, 1e4, geometry), device="cpu", memory="4.4MB")
    assert len(result.estimates["slabs"]) > 1
    assert relative_error(result.offsets, -np.log(gains)) < 0.5


WIDE = 1 + 0.015 * np.cos(np.linspace(0, 5 * np.pi, 64))


def test_wide_stripes_show_in_air_but_a_dim_flat_is_no_stripe():
    result = solve(COUNTS * WIDE)
    assert 0.005 < result.estimates["stripes"] < 0.03
    assert np.corrcoef(result.offsets, -np.log(WIDE))[0, 1] > 0.8
    assert solve(1.02 * COUNTS).estimates["stripes"] == 0


@pytest.mark.xfail(strict=True, reason="free offsets take up noise, and leave 0.6 of these rings")
def test_wide_rings_of_half_a_turn_are_halved():
    result, left = solve(COUNTS * WIDE), solve(COUNTS * WIDE, stripes=0)
    assert ring_size(result.mean, sound().mean) < 0.5 * ring_size(left.mean, sound().mean)


@pytest.mark.parametrize("hardened", [False, True])
def test_texture_neither_hides_hardening_nor_passes_for_it(hardened):
    bench = Bench(128, 48)
    image = vg.phantom(bench.fine, "textured")
    transmission = np.exp(-bench.lines(3 / 128 * image))
    if hardened:
        transmission = bench.hardened([(2.2 * image, ALUMINIUM)], 1.5)[0]
    scan = bench.scan(bench.counts(transmission, 1e5), 1e5)
    assert (vg.reconstruct(scan, device="cpu").estimates["hardening"] > 0) == hardened


def test_spots_and_shadowed_views_lose_their_weight():
    counts = COUNTS.copy()
    counts[np.random.default_rng(0).random(counts.shape) < 0.003] *= 3
    counts[[7, 40]] *= 0.5
    result = solve(counts)
    assert result.estimates["dropped_views"] == [7, 40]
    assert error(result) < 1.15 * error(sound()) < 0.7 * error(solve(counts, outliers=False))


def test_beam_hardening_is_undone():
    body = np.hypot(BENCH.x - 0.05, BENCH.y / 0.8) < 0.4
    transmission, truth = BENCH.hardened([(1.0 * body, ALUMINIUM)], 2.4)
    counts = BENCH.counts(transmission, 1e5)
    on, off = solve(counts, 1e5), solve(counts, 1e5, hardening=0)
    assert relative_error(on.mean, truth) < 0.5 * relative_error(off.mean, truth)
    assert any("hardening" in note for note in notes_about(on))


@pytest.mark.parametrize("scatter", [0.05, np.linspace(0.02, 0.08, 64)])
def test_scatter_that_is_given_is_allowed_for(scatter):
    counts = BENCH.counts(CLEAN + scatter, 1e4)
    assert error(solve(counts, scatter=scatter)) < 1.15 * error(sound())
    assert error(solve(counts, hardening=0)) > 1.5 * error(sound())


def test_read_noise_is_not_taken_for_signal():
    counts = (BENCH.counts(CLEAN, 300) + np.random.default_rng(0).normal(0, 15, CLEAN.shape)).clip(
        0
    )
    fixed = {"noise_scale": 1, "outliers": False}
    told, untold = solve(counts, 300, read_noise=15, **fixed), solve(counts, 300, **fixed)
    assert error(told) < error(untold)
    assert told.fit["chi_square"] < 1.2 < 2 < untold.fit["chi_square"]


def test_the_residuals_name_a_wrong_centre_and_motion():
    assert solve(np.roll(COUNTS, 2, axis=1)).fit["causes"] == ["centre"]
    shifts = np.random.default_rng(0).integers(-1, 2, len(COUNTS))
    moved = np.array([np.roll(view, shift) for view, shift in zip(COUNTS, shifts, strict=True)])
    with pytest.warns(vg.DataWarning, match="motion"):
        solve(moved)


def test_the_papers_model_is_left_as_it_is():
    assert not {"noise_scale", "stripes"} & solve(COUNTS * GAINS, strength=1).estimates.keys()
    with pytest.raises(vg.InputError, match="need solver='fast'"):
        solve(solver="paper", stripes=0.01)


def test_the_terms_agree_on_the_gpu(cuda_device):
    small = Bench(16, 24)
    scan = small.scan(
        small.counts(np.exp(-small.lines(small.inserts)), 1e4) * small.gains(0.5), 1e4
    )
    terms = {"stripes": 0.01, "hardening": 0.2, "noise_scale": 2, "read_noise": 3, "scatter": 0.01}
    options = {**terms, "blur": 0.4, "strength": 2, "edges": "smooth", "max_passes": 16}
    cpu, gpu = (vg.reconstruct(scan, device=device, **options) for device in ("cpu", cuda_device))
    assert relative_error(gpu.mean, cpu.mean) < 2e-3
    assert relative_error(gpu.std, cpu.std) < 1e-2


@pytest.mark.parametrize(("beam", "rows"), [("parallel", 1), ("cone", 12)])
def test_a_plain_rod_on_the_axis_is_not_taken_for_hardened(beam, rows):
    geometry, _ = scanner(beam, turn(60), rows, 64)
    counts = expose(chords(geometry, [(0, 0, None, 0.8, 1.5)]), 5e4)
    result = vg.reconstruct(vg.Scan(counts, 5e4, geometry), device="cpu", max_passes=40)
    assert result.estimates["hardening"] == 0


@pytest.mark.parametrize(
    ("inner", "outer", "contrast", "x"), [(0.3, 0.315, 12, 0.03), (0.2, 0.225, 3, 0)]
)
def test_a_sound_scan_of_a_thin_tube_has_neither_outliers_nor_stripes(inner, outer, contrast, x):
    bench = Bench(128, 48)
    radius = np.hypot(bench.x - x, bench.y)
    tube = contrast * ((radius > inner) & (radius < outer)) + (x == 0) * (radius < 0.42)
    scan = bench.scan(bench.counts(np.exp(-bench.lines(tube / 128)), 1e5), 1e5)
    on, off = (vg.reconstruct(scan, device="cpu", **o) for o in ({}, {"outliers": False}))
    assert (on.estimates["outliers"], on.estimates["stripes"]) == (0, 0)
    truth = binned(tube / 128, 2)
    assert relative_error(on.mean, truth) < 1.03 * relative_error(off.mean, truth)


def test_neighbouring_columns_that_are_half_dead_leave_no_ring():
    bench = Bench(128, 96)
    image = 5 / 128 * vg.phantom(bench.fine, "porous", seed=2)
    counts, gains = bench.counts(np.exp(-bench.lines(image)), 1e4), np.ones(128)
    gains[[35, 36, 81, 82]] = 0.5
    faulty, clean = (
        relative_error(
            vg.reconstruct(bench.scan(counts * g, 1e4), device="cpu").mean, binned(image, 2)
        )
        for g in (gains, 1)
    )
    assert faulty < 1.1 * clean


@pytest.mark.parametrize("strength", [0, 1, 2, 3])
def test_fringes_are_named_though_their_rays_are_set_aside(strength):
    bends = np.diff(np.pad(CLEAN, ((0, 0), (1, 1)), mode="edge"), 2)
    counts = BENCH.counts((CLEAN - strength * bends).clip(1e-3), 1e4)
    assert ("fringes" in solve(counts).fit["causes"]) == (strength > 0)


@pytest.mark.parametrize(("columns", "gain"), [(slice(21, 22), 0.88), (slice(38, 42), 1.12)])
def test_a_lone_stripe_on_a_sound_detector_is_removed(columns, gain):
    counts = COUNTS.copy()
    counts[:, columns] *= gain
    result, left = solve(counts), solve(counts, stripes=0, outliers=False)
    assert ring_size(result.mean, sound().mean) < 0.4 * ring_size(left.mean, sound().mean)
    assert any("gains differ" in note for note in notes_about(result))


def test_the_offsets_do_not_wear_a_centred_wall_away():
    bench = Bench(128, 96)
    tube = 8 / 128 * (np.abs(np.hypot(bench.x, bench.y) - 0.31) < 0.01)
    scan = bench.scan(bench.counts(np.exp(-bench.lines(tube)), 1e5), 1e5)
    on, off = (
        relative_error(vg.reconstruct(scan, device="cpu", stripes=s).mean, binned(tube, 2))
        for s in (0.002, 0)
    )
    assert on < 1.1 * off


def test_views_along_the_voxels_are_not_taken_for_motion():
    bench = Bench(128, 48)
    bench.geometry = vg.ParallelBeam(bench.geometry.angles, columns=128, center=63.8)
    scan = bench.scan(bench.counts(np.exp(-bench.lines(bench.inserts)), 1e5), 1e5)
    assert vg.reconstruct(scan, vg.Grid((128, 128)), device="cpu").fit["causes"] == []
