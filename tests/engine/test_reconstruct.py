import numpy as np
import pytest
from reference import relative_error
from scanners import METHODS, fine_scan, small_scan, solve

import vardgpu as vg


@pytest.mark.parametrize("name", METHODS)
def test_every_method_reconstructs(name):
    scan, grid, truth = small_scan(kind="sparse" if "identity" in name else "inserts", photons=1e5)
    options = {**METHODS[name], **({"max_passes": 400} if "paper" in name else {})}
    result = solve(scan, grid, **options)
    assert relative_error(result.mean, truth) < (
        0.4 if name == "fbp" else 0.2 if "oversampled" in name else 0.1
    )
    assert not result.mean[~grid.mask()].any()
    assert (result.std is not None) == name.startswith(("vard", "sbl"))
    assert (result.gamma is not None) == name.startswith(("vard", "sbl", "l2"))
    assert result.passes <= options.get("max_passes", np.inf)


@pytest.mark.parametrize("options", [{}, METHODS["vard-paper"], METHODS["map"], METHODS["fbp"]])
def test_the_unit_of_length_does_not_matter(options):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)

    def scanner(unit):  # magnification 7
        return vg.FanBeam(
            angles,
            columns=32,
            pixel_size=7 * unit,
            source_distance=50 * unit,
            detector_distance=300 * unit,
        )

    counts = fine_scan(scanner(1), 30)[0].counts
    base = solve(vg.Scan(counts, 1e5, scanner(1)), **options)
    for unit in (1e-6, 0.1, 1e4):
        other = solve(vg.Scan(counts, 1e5, scanner(unit)), **options)
        assert relative_error(other.mean * unit, base.mean) < 1e-3
        assert base.std is None or relative_error(other.std * unit, base.std) < 1e-2


@pytest.mark.parametrize("method", ["vard", "fbp"])
def test_the_order_of_the_views_does_not_matter(method):
    scan, grid, truth = small_scan(views=48)
    options = {"strength": 2} if method == "vard" else {"method": method}
    base, angles = solve(scan, grid, **options).mean, scan.geometry.angles
    shuffled = np.random.default_rng(0).permutation(48)
    for views, turns, tolerance in (
        (shuffled, 0, 1e-4),
        (np.arange(48)[::-1], 1, 1e-4),
        (np.r_[:48, 0], 0, 0.01),
    ):
        geometry = vg.ParallelBeam(angles[views] + 2 * np.pi * turns, columns=27)
        assert (
            relative_error(
                solve(vg.Scan(scan.counts[views], 1e4, geometry), grid, **options).mean, base
            )
            < tolerance
        )


def test_uneven_angles():
    angles = np.sort(np.random.default_rng(0).uniform(0, np.pi, 150))
    scan, truth = fine_scan(vg.ParallelBeam(angles, columns=40), 40)
    assert relative_error(solve(scan).mean, truth) < 0.08
    assert relative_error(solve(scan, method="fbp").mean, truth) < 0.15


def test_any_array_layout_and_flat_shape(device):
    scan, grid, _ = small_scan(side=12, views=8, rows=3)
    counts, options = scan.counts, {"strength": 2, "max_passes": 6, "device": device}
    base = vg.reconstruct(scan, grid, **options).mean
    frozen = counts.astype(">u2")
    frozen.flags.writeable = False
    flats = [np.full(shape, 10_000) for shape in ((15,), (3, 15), (8, 1, 1), (8, 3, 15))]
    for form, flat in zip(
        (frozen, np.asfortranarray(counts), counts[::-1].copy()[::-1], counts), flats, strict=True
    ):
        np.testing.assert_array_equal(
            vg.reconstruct(vg.Scan(form, flat, scan.geometry), grid, **options).mean, base
        )
        np.testing.assert_array_equal(form, frozen)


def test_empty_tiny_and_opaque_objects():
    geometry, grid = (
        vg.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), columns=48),
        vg.Grid((48, 48)),
    )
    image = np.zeros(grid.shape)

    def run(photons):
        result = solve(vg.simulate(image, geometry, grid, photons=photons, device="cpu"))
        assert np.isfinite([result.mean, result.std, result.gamma]).all()
        return result.mean

    assert run(1e4).max() < 1e-3
    image[10:12, 30:32] = 0.3
    assert relative_error(run(1e4), image) < 0.03
    image[16:36, 12:32] = 0.02
    image[24:29, 20:25] = 10
    found = run(1e4)
    assert found[24:29, 20:25].mean() > 1
    assert found[17:21, 13:31].mean() == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("name", METHODS)
def test_zero_counts_are_data(name):
    geometry = small_scan(side=10, views=8)[0].geometry
    result = solve(vg.Scan(np.zeros(geometry.shape), 100, geometry), **METHODS[name])
    assert np.isfinite(result.mean).all()
    assert result.mean.max() > 0.1


def test_a_ray_with_no_flat_is_left_out():
    scan, grid, truth = small_scan(photons=1e5)
    flat, counts = np.full(27, 1e5), scan.counts.copy()
    flat[9], counts[:, 9] = 0, 1e7
    assert relative_error(solve(vg.Scan(counts, flat, scan.geometry), grid).mean, truth) < 0.02


@pytest.mark.parametrize("method", ["vard", "fbp"])
def test_an_offset_axis_widens_the_field(method):
    geometry = vg.ParallelBeam(
        np.linspace(0, 2 * np.pi, 200, endpoint=False), columns=40, center=3.5
    )
    scan, truth = fine_scan(geometry, 72)
    image = solve(scan, method=method).mean
    assert relative_error(image, truth) < (0.06 if method == "vard" else 0.12)
    assert relative_error(image[30:42, 30:42], truth[30:42, 30:42]) < 0.1


CONE = {"columns": 30, "pixel_size": 2, "source_distance": 50, "detector_distance": 50}
TURN = np.linspace(0, 2 * np.pi, 40, endpoint=False)


@pytest.mark.parametrize(
    ("geometry", "limit"),
    [
        (vg.ConeBeam(TURN, rows=26, detector_tilt=(0.05, 0, 0.05), **CONE), 0.03),
        (vg.ConeBeam(np.linspace(0, 6 * np.pi, 100), rows=10, pitch=8, **CONE), 0.03),
        (vg.Laminography(TURN, rows=30, columns=30, axis_tilt=0.4), 0.15),
    ],
)
def test_volumes(geometry, limit):
    grid = vg.Grid((20, 24, 24))
    truth = 0.15 * vg.phantom(grid, "inserts")
    result = solve(vg.simulate(truth, geometry, grid, photons=1e5, device="cpu"), grid)
    assert relative_error(result.mean, truth) < limit


def test_slices_are_coupled_unless_the_prior_says_not():
    scan, grid, truth = small_scan(photons=300)
    geometry, stack = (
        vg.ParallelBeam(scan.geometry.angles, columns=27, rows=8),
        vg.Grid((8, 24, 24)),
    )
    scan = vg.simulate(
        np.broadcast_to(truth, stack.shape), geometry, stack, photons=300, device="cpu"
    )
    coupled, apart = (
        solve(scan, stack, prior=p).mean
        for p in ("overcomplete", vg.OvercompletePrior([(1, 0), (0, 1)]))
    )
    assert relative_error(coupled, [truth] * 8) < 0.95 * relative_error(apart, [truth] * 8)


FAN = {"columns": 80, "pixel_size": 1.6, "source_distance": 90, "detector_distance": 60}


def arc(degrees, count=160):
    return 0.3 + np.arange(count) * np.deg2rad(degrees) / count


@pytest.mark.parametrize(
    "geometry",
    [
        vg.ParallelBeam(arc(180), columns=70, center=33),
        vg.ParallelBeam(arc(270), columns=70),
        vg.FanBeam(arc(360), **FAN),
        vg.FanBeam(arc(230), **FAN),
        vg.FanBeam(-arc(230), curved=True, center=41, **FAN),
        vg.FanBeam(arc(360), center=9, **FAN),
        vg.ConeBeam(arc(360, 80), rows=24, **FAN),
    ],
)
def test_fbp_recovers_a_smooth_object(geometry):
    grid = vg.Grid((64, 64) if geometry.rows is None else (16, 64, 64))
    *z, y, x = grid.coordinates()
    truth = 0.02 * np.exp(-((x - 8) ** 2 + (y + 5) ** 2) / 60 - sum((k - 1) ** 2 / 12 for k in z))
    scan = vg.simulate(truth, geometry, grid, photons=1e9, device="cpu")
    assert relative_error(solve(scan, grid, method="fbp").mean, truth) < (0.04 if z else 0.01)


def test_fbp_filters_trade_noise_for_blur():
    scan, grid, _ = small_scan(side=48, views=60, photons=100)
    filters = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    roughness = [
        np.diff(solve(scan, grid, method="fbp", filter=name).mean).std() for name in filters
    ]
    assert roughness == sorted(roughness, reverse=True)


def test_fbp_on_a_coarse_grid_is_no_noisier_for_finer_pixels():
    grid, angles, noise = vg.Grid((32, 32)), np.arange(64) * np.pi / 64, []
    for finer in (1, 4):
        geometry = vg.ParallelBeam(angles, columns=32 * finer, pixel_size=1 / finer)
        scan = vg.simulate(np.zeros(grid.shape), geometry, grid, photons=1e4 / finer, device="cpu")
        noise.append(solve(scan, grid, method="fbp", filter="hann").mean[8:24, 8:24].std())
    assert noise[1] == pytest.approx(noise[0], rel=0.3)


def test_callback_progress_and_repeatability(capsys):
    scan, grid, _ = small_scan()
    seen = []
    result = solve(
        scan, grid, callback=lambda state: seen.append((state.objective, state.mean)), progress=True
    )
    assert "pass" in capsys.readouterr().err
    np.testing.assert_array_equal([objective for objective, _ in seen], result.objective)
    np.testing.assert_array_equal(seen[-1][1], result.mean)
    np.testing.assert_array_equal(solve(scan, grid).mean, result.mean)
    assert len(solve(scan, grid, callback=lambda state: True).objective) == 1


def test_oversampling_helps_on_a_finer_object_and_std_covers_the_error():
    scan, truth = fine_scan(
        vg.ParallelBeam(np.linspace(0, np.pi, 48, endpoint=False), columns=128), 128, "textured"
    )
    plain, finer = solve(scan), solve(scan, oversample=2)
    assert relative_error(finer.mean, truth) < 0.8 * relative_error(plain.mean, truth)
    assert 0.9 <= np.mean((np.abs(finer.mean - truth) < 1.96 * finer.std)[truth > 0]) <= 0.99


def test_a_poor_fit_is_warned_of():
    scan, grid, _ = small_scan(photons=1e5, center=13)
    with pytest.warns(vg.DataWarning, match="does not describe the data"):
        solve(
            vg.Scan(scan.counts, 1e5, vg.ParallelBeam(scan.geometry.angles, columns=27, center=15)),
            grid,
        )


@pytest.mark.slow
def test_region_error_bars_match_the_spread_over_noise():
    scan, grid, truth = small_scan(side=16, views=128)
    regions = [np.zeros(grid.shape, bool), truth > 0]
    regions[0][5:9, 6:11] = True
    repeats = (
        vg.simulate(truth, scan.geometry, grid, photons=1e4, seed=k, device="cpu")
        for k in range(1, 151)  # two spreads from 50 draws each would differ by 14% by chance
    )
    spread = np.std(
        [[image[r].mean() for r in regions] for image in (solve(s, grid).mean for s in repeats)],
        axis=0,
        ddof=1,
    )
    found = vg.region_means(scan, regions, grid, samples=192, device="cpu")
    np.testing.assert_allclose([region.error for region in found], spread, rtol=0.3)
    assert found[0].mean == pytest.approx(truth[regions[0]].mean(), rel=0.02)


@pytest.mark.parametrize(
    ("counts", "flat", "message"),
    [
        (np.ones((9, 8)), 1, "Reorder its axes"),
        (np.ones((7, 9)), 1, "8 angles for 7 views"),
        (-np.ones((8, 9)), 1, "must not be negative"),
        (np.full((8, 9), np.nan), 1, "must be finite"),
        (np.ones((8, 9)), np.inf, "flat must be finite"),
        (np.ones((8, 9)), np.ones(8), "does not broadcast"),
        (np.ones((8, 9)), 0, "zero everywhere"),
    ],
)
def test_wrong_scans_are_named(counts, flat, message):
    with pytest.raises(vg.InputError, match=message):
        vg.Scan(counts, flat, vg.ParallelBeam(np.arange(8) * 0.4, columns=9))


def test_other_refusals():
    with pytest.raises(vg.InputError, match="converted from degrees once more"):
        vg.Scan(np.ones((8, 9)), 1, vg.ParallelBeam(np.deg2rad(np.arange(8) * 0.4), columns=9))
    helix = vg.ConeBeam(2 * TURN, rows=4, pitch=5, **CONE)
    with pytest.raises(vg.InputError, match="circular scan"):
        solve(vg.Scan(np.ones(helix.shape), 1, helix), method="fbp")
    with pytest.raises(vg.TooLargeError, match="TiB"):
        solve(vg.Scan(np.ones(helix.shape), 1, helix), vg.Grid((8000, 8000, 8000), 0.001))


def test_an_object_taller_than_the_cone():
    geometry, tall = vg.ConeBeam(TURN, rows=12, **CONE), vg.Grid((30, 22, 22))
    scan = vg.simulate(0.05 * tall.mask(), geometry, tall, photons=1e5, device="cpu")
    result = solve(scan, vg.Grid((10, 30, 30)))
    np.testing.assert_allclose(result.mean[:, 9:21, 9:21].mean(axis=(1, 2)), 0.05, rtol=0.02)
    assert result.mean.max() < 0.06
