"""Objects that look like faults are left alone, and a part of a scan is judged as the whole is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import relative_error
from spheres import chords, expose, scanner, turn

import vardgpu as vg
from vardgpu._geometry.base import selected
from vardgpu._report.text import notes_about, warnings_about
from vardgpu._terms.judge import support

TWO_RODS = [(-0.2, 0, None, 0.55, 1.2), (0.62, 0.15, None, 0.2, 1.2)]
ROD = [(0, 0, None, 0.7, 1.2)]


def solve(counts, geometry, flat=2e4, spectrum=None, device="cpu", **options):
    scan = vg.Scan(counts, flat, geometry)
    scan.estimates["spectrum"] = spectrum
    return vg.reconstruct(scan, device=device, **options)


def hardened(geometry, shapes):
    lines = chords(geometry, shapes)
    light = sum(share * np.exp(-k * lines) for share, k in ((0.3, 2.0), (0.4, 1.0), (0.3, 0.5)))
    return expose(-np.log(light), 2e4)


def cupping(image, x, y, radius):
    ys, xs = vg.Grid(image.shape[-2:], 2 / image.shape[-1]).coordinates()
    depth = np.hypot(xs - x, ys - y) / radius
    return 1 - image[..., depth < 0.3].mean() / image[..., abs(depth - 0.8) < 0.06].mean()


@given(st.floats(0, 50), st.floats(0, 0.1))
def test_the_judge_is_continuous_and_keeps_nothing_that_chance_gives(gain, more):
    low, high = support(gain, 1.0), support(gain + more, 1.0)
    assert 0 <= low <= high <= min(low + more, 1)
    assert (low == 0) == (gain <= 3)


@given(seed=st.integers(0, 1000), whole=st.booleans())
def test_layers_round_the_axis_are_no_stripes(seed, whole):
    random = np.random.default_rng(seed)
    x, y = random.uniform(-0.04, 0.04, 2) * random.integers(2)
    radii = np.linspace(0.85, 0.15, 2 * random.integers(2, 6))
    angles = np.arange(48) * (1 + whole) * np.pi / 48
    geometry, _ = scanner("parallel", angles, 1, 48)
    shapes = [(x, y, None, radius, (-1) ** k) for k, radius in enumerate(radii)]
    result = solve(expose(chords(geometry, shapes), 2e4), geometry, max_passes=3)
    assert result.offsets is None


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_views_that_disagree_show_a_spectrum_and_any_part_of_them_the_same(beam):
    geometry, _ = scanner(beam, turn(240), 1, 80)
    counts = hardened(geometry, TWO_RODS)
    whole = solve(counts, geometry)
    assert abs(cupping(whole.mean, -0.2, 0, 0.55)) < 0.02
    factor = whole.mean.sum() / solve(counts, geometry, hardening=0).mean.sum()
    assert whole.estimates["hardening_factor"] == pytest.approx(factor, rel=0.02)
    assert any("by a factor of" in note for note in notes_about(whole))
    for views in (slice(1, None, 2), slice(0, None, 5)):
        part = solve(counts[views], selected(geometry, views))
        assert part.mean.sum() == pytest.approx(whole.mean.sum(), rel=0.03)


def test_a_round_object_is_flattened_only_if_the_beam_is_said_to_have_a_spectrum():
    geometry, _ = scanner("parallel", turn(90), 1, 64)
    counts = hardened(geometry, ROD)
    unsaid, broad, single = (solve(counts, geometry, spectrum=s) for s in (None, "broad", "single"))
    assert unsaid.estimates["hardening"] == single.estimates["hardening"] == 0
    assert ["may be beam hardening" in text for text in warnings_about(unsaid)] == [True]
    assert not any("denser skin" in text for text in warnings_about(single))
    assert abs(cupping(broad.mean, 0, 0, 0.7)) < 0.02 < 0.06 < cupping(unsaid.mean, 0, 0, 0.7)


@pytest.mark.parametrize("fault", ["drift", "flicker", "spots", "truncated"])
def test_other_misfit_is_no_spectrum(fault):
    geometry, _ = scanner("parallel", turn(90) / 2, 1, 64)
    scale = 1.5 if fault == "truncated" else 1
    shapes = [(scale * x, scale * y, z, scale * r, mu) for x, y, z, r, mu in TWO_RODS]
    counts, random = expose(chords(geometry, shapes), 2e4).astype(float), np.random.default_rng(0)
    counts *= {
        "drift": np.linspace(1, 0.93, 90)[:, None, None],
        "flicker": random.normal(1, 0.02, (90, 1, 1)),
        "spots": 1 + 2 * (random.random(counts.shape) < 0.005),
    }.get(fault, 1)
    assert solve(counts, geometry, max_passes=3).estimates["hardening"] == 0


def test_the_edge_on_rays_of_foils_are_data():
    geometry, _ = scanner("parallel", turn(60) / 2, 1, 64)
    along = np.linspace(-0.7, 0.7, 120)
    shapes = [
        (t * 0.8 - 0.6 * k, t * 0.6 + 0.8 * k, None, 0.012, 1) for t in along for k in (-0.2, 0.2)
    ]
    result = solve(expose(chords(geometry, shapes), 2e4), geometry)
    assert result.estimates["outliers"] == 0


def test_no_warning_advises_what_is_in_force():
    geometry, _ = scanner("parallel", turn(60), 1, 48)
    result = solve(expose(chords(geometry, TWO_RODS), 2e4), geometry, stripes=0)
    result.fit["causes"] = ["stripes", "hardening"]
    stripes, hardening = warnings_about(result)
    assert ("stripes='auto'" in stripes, "auto" in hardening) == (True, False)


def test_the_evidence_is_the_same_on_the_gpu(cuda_device):
    geometry, _ = scanner("parallel", turn(36), 1, 32)
    counts = hardened(geometry, TWO_RODS) * np.random.default_rng(0).normal(1, 0.02, 32)
    cpu, gpu = (solve(counts, geometry, device=d, max_passes=3) for d in ("cpu", cuda_device))
    assert cpu.estimates["hardening"] == pytest.approx(gpu.estimates["hardening"], rel=0.01)
    assert cpu.estimates["hardening"] > 0
    assert relative_error(gpu.offsets, cpu.offsets) < 1e-3


def test_a_helix_has_no_opposite_rays_to_show_wide_stripes():
    grid, angles = vg.Grid((48,) * 3), np.arange(160) * np.pi / 16
    lengths = {"pixel_size": 2.1, "source_distance": 140, "detector_distance": 140}
    geometry = vg.ConeBeam(angles, rows=12, columns=48, pitch=10, **lengths)
    scan = vg.simulate(
        vg.phantom(grid, "porous", seed=1) / 12, geometry, grid, device="cpu", photons=1e4
    )
    assert vg.reconstruct(scan, grid, device="cpu", max_passes=4).estimates["stripes"] == 0


def with_columns(gains, center=31.3, whole=True):
    """A scan of two rods in which some columns pass only a share of their light."""
    geometry = vg.ParallelBeam(turn(96) / (2 - whole), columns=64, pixel_size=1 / 32, center=center)
    lines = chords(geometry, TWO_RODS).reshape(geometry.shape)
    for column, gain in gains.items():
        lines[:, column] -= np.log(max(gain, 1e-12))
    return solve(expose(lines, 2e4).astype(np.float32), geometry)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    "gains",
    [{20: 0.5, 43: 0}, {20: 0.5, 43: 0.5}, {32: 0.5}, {31: 0}],
    ids=["opposite a dead one", "opposite its like", "beside the axis", "dead on the axis"],
)
def test_a_faulty_column_is_found_wherever_no_object_could_cast_it(gains, whole):
    result = with_columns(gains, whole=whole)
    assert relative_error(result.mean, with_columns({}, whole=whole).mean) < 0.03


def test_a_column_that_a_wire_on_the_axis_could_cast_is_left_and_warned_of():
    result = with_columns({31: 0.7}, center=31)
    assert result.estimates["faulty_pixels"] == 0
    assert any("thin wire" in text for text in warnings_about(result))
    assert not warnings_about(with_columns({}, center=31))


def test_a_striped_beam_that_slides_from_its_flat_shows_in_the_air():
    geometry, _ = scanner("parallel", turn(120) / 2, 1, 96)
    columns = np.arange(96) - np.linspace(0, 3, 120)[:, None, None]
    beam = 1 + 0.1 * np.sin(columns / 2.1 + 2)
    counts = expose(chords(geometry, ROD) - np.log(beam), 5e3)
    result = solve(counts, geometry, flat=5e3 * beam[0], max_passes=3)
    assert (result.estimates["stripes"] > 0.01, result.estimates["hardening"]) == (True, 0)


def test_a_spot_that_the_image_took_in_does_not_pass_for_an_edge():
    geometry, _ = scanner("parallel", turn(100), 1, 96)
    counts = expose(chords(geometry, ROD), 6e4)
    counts[[11, 40, 77], 0, [47, 35, 58]] *= 3
    assert solve(counts, geometry, flat=6e4).estimates["outliers"] == 3
