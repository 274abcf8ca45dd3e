"""`Result.predict`, against counts that were drawn from a model written out here."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from detector import record, write_exchange
from scanners import METHODS

import vardgpu as vg
from vardgpu._backends import to_host
from vardgpu._cli import main
from vardgpu._operators import padding

STORED = Path(__file__).parents[1] / "stored"
GRID = vg.Grid((32, 32))


def parallel(shift=0.0, views=60, columns=40, rows=None):
    return vg.ParallelBeam((np.arange(views) + shift) * np.pi / views, columns=columns, rows=rows)


def cone(shift=0.0, rows=12):
    angles = (np.arange(32) + shift) * np.pi / 16
    distances = {"source_distance": 150, "detector_distance": 150}
    return vg.ConeBeam(angles, rows=rows, columns=28, pixel_size=2, **distances)


def draw(geometry, grid=GRID, flat=2e3, hardening=0.0, scatter=0.0, gains=1.0, seed=0):
    """The object is twice as fine as the grid in the plane, and grows denser along z."""
    side, depth = grid.shape[-1], grid.shape[:-2]
    image = 2.5 / side * vg.phantom(vg.Grid((2 * side, 2 * side)), "inserts")
    image = image * np.linspace(0.6, 1.4, depth[0])[:, None, None] if depth else image
    fine = vg.Grid(image.shape, [1.0] * len(depth) + [0.5, 0.5])
    p = vg.Projector(geometry, fine, "cpu", detector_width=True).forward(image).astype(float)
    p = np.log1p(hardening * p) / hardening if hardening else p
    mu = flat * (gains * np.exp(-p) + scatter)
    return vg.Scan(np.random.default_rng(seed).poisson(mu), flat, geometry)


def chi_square(scan, expected):
    assert (expected.shape, expected.dtype) == (scan.counts.shape, np.float32)
    present = np.broadcast_to(scan.flat, expected.shape) > 0
    return np.mean((scan.counts - expected)[present] ** 2 / expected[present])


def assert_fits(result, seen, unseen, device="cpu"):
    assert 0.6 < chi_square(seen, result.predict(device=device)) < 1.3
    assert 0.9 < chi_square(unseen, result.predict(unseen, device=device)) < 1.7


def without(result, **settings):
    return dataclasses.replace(result, settings=result.settings | settings)


GAINS = 1 + 0.06 * np.random.default_rng(1).normal(size=40)
FAULTS = {
    "stripes": ({"gains": GAINS}, {"stripes": 0.06}),
    "hardening": ({"hardening": 0.6}, {"hardening": 0.6}),
    "scatter": ({"scatter": 0.05}, {"scatter": 0.05}),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_term_is_in_the_prediction(name, device):
    fault, given = FAULTS[name]
    seen, unseen = (draw(parallel(k / 2), seed=k, **fault) for k in range(2))
    result = vg.reconstruct(seen, GRID, device="cpu", **given)
    assert_fits(result, seen, unseen, device)
    lacking = dataclasses.replace(without(result, **{name: 0.0}), offsets=None)
    assert chi_square(unseen, lacking.predict(unseen, device=device)) > 3


def test_the_formula_and_the_sharpening(device):
    geometry = parallel(rows=3)
    grid, gains = vg.Grid((3, 32, 32)), GAINS * [[1], [1.05], [0.9]]
    scatter = np.linspace(0, 0.05, 60)[:, None, None]
    scan = draw(geometry, grid, gains=gains, hardening=0.2, scatter=scatter)
    terms = {"stripes": 0.06, "hardening": 0.2, "read_noise": 9, "edges": "smooth"}
    result = vg.reconstruct(scan, grid, device="cpu", scatter=scatter, max_passes=12, **terms)
    p = vg.Projector(geometry, grid, "cpu").forward(result.mean).astype(float)
    p -= np.diff(np.pad(p, [(0, 0), (0, 0), (1, 1)], "edge"), 2) * 0.04
    mu = 2e3 * ((1 + 0.2 * (p + result.offsets)) ** -5 + scatter)
    np.testing.assert_allclose(result.predict(scatter=scatter, device=device), mu, rtol=1e-4)
    with pytest.raises(vg.InputError, match="array of scatter"):
        result.predict()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_predicts_and_so_does_its_file(method, tmp_path):
    geometry, grid = parallel(views=16, columns=16), vg.Grid((12, 12))
    scan = draw(geometry, grid)
    result = vg.reconstruct(scan, grid, device="cpu", **METHODS[method])
    result.save(tmp_path / "out.h5")
    expected = vg.load_result(tmp_path / "out.h5").predict(device="cpu")
    np.testing.assert_array_equal(expected, result.predict(device="cpu"))
    assert np.sqrt(np.mean(np.log(expected / scan.counts) ** 2)) < 0.1


@pytest.mark.parametrize(("room", "oversample"), [(1 << 21, 1), (1 << 21, 2), (1000, 1), (1000, 2)])
def test_a_truncated_object(room, oversample, device, monkeypatch):
    monkeypatch.setattr(padding, "FREE_VOXELS", room)
    seen, unseen = (draw(parallel(k / 2, columns=32), vg.Grid((48, 48)), seed=k) for k in range(2))
    result = vg.reconstruct(seen, GRID, device="cpu", oversample=oversample)
    assert result.padding.size <= room
    assert_fits(result, seen, unseen, device)
    with pytest.warns(vg.DataWarning, match="beyond the grid"):
        assert chi_square(seen, dataclasses.replace(result, padding=None).predict()) > 10


def in_slabs(scan, grid, memory, folder):
    """From arrays, and from a file, whose reading needs memory of its own."""
    options = {"grid": grid, "device": "cpu", "strength": 2}
    scan.save(folder / "scan.h5")
    (outcome,) = vg.reconstruct_files(
        folder / "scan.h5", folder / "out.h5", memory=memory + 4.2e6, **options
    )
    assert outcome.status == "done", outcome.error
    results = vg.reconstruct(scan, memory=memory, **options), vg.load_result(folder / "out.h5")
    assert all(len(result.estimates["slabs"]) > 1 for result in results)
    return results


def test_a_truncated_stack_in_slabs(tmp_path):
    flat = np.linspace(1, 1.3, 32)[:, None, None] * np.linspace(1e3, 2e3, 48 * 20).reshape(48, 20)
    seen, unseen = (
        draw(parallel(k / 2, 32, 20, 48), vg.Grid((48, 28, 28)), flat, seed=k) for k in range(2)
    )
    for result in in_slabs(seen, vg.Grid((48, 20, 20)), 2.5e6, tmp_path):
        assert_fits(result, seen, unseen)
        np.testing.assert_allclose(result.predict(), result.predict(seen), rtol=1e-4)


def test_a_cone_with_a_long_object(device):
    seen, unseen = (draw(cone(k / 2), vg.Grid((24, 20, 20)), 1e3, seed=k) for k in range(2))
    result = vg.reconstruct(seen, vg.Grid((8, 20, 20)), device="cpu", strength=2)
    assert result.estimates["padding"][0]
    assert_fits(result, seen, unseen, device)


def test_a_long_object_in_a_cone_in_slabs(tmp_path):
    seen, unseen = (draw(cone(k / 2, 72), vg.Grid((90, 20, 20)), 1e3, seed=k) for k in range(2))
    for result in in_slabs(seen, vg.Grid((32, 20, 20)), 3e6, tmp_path):
        assert len(result.padding) == 32 + 2 * result.estimates["padding"][0]
        assert_fits(result, seen, unseen)


def test_a_raw_file_with_a_drifting_beam_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", record(side=24, level=np.linspace(1, 0.8, 60)))

    def run(command):
        return CliRunner().invoke(main, [*command.split(), "--device", "cpu"])

    for command in (
        "recon scan.h5 -o out.h5 --views 0::2 --no-rings",
        "predict out.h5 -o 0.h5",
        "predict out.h5 -o 1.h5 --scan scan.h5 --views 1::2 --no-rings",
    ):
        assert (done := run(command)).exit_code == 0, done.output
    for first, most in enumerate((1.3, 2.0)):
        scan, expected = (
            vg.load("scan.h5", views=f"{first}::2", rings=False),
            vg.load(f"{first}.h5"),
        )
        assert 0.6 < chi_square(scan, expected.counts) < most
        np.testing.assert_allclose(expected.flat, scan.flat, rtol=1e-3)
    assert "exists" in run("predict out.h5 -o 0.h5").output
    assert run("predict out.h5 -o 0.h5 --overwrite --scatter 0.01").exit_code == 0
    assert "Give --scan" in run("predict out.h5 -o 2.h5 --bin 2").output


def test_the_flat_that_is_kept():
    levels, frame = np.linspace(1, 2, 60)[:, None], np.linspace(1e3, 2e3, 40)
    flat = levels * frame
    flat[0], flat[:, 7] = 0, 0
    spotted = flat * (np.random.default_rng(0).random(flat.shape) > 0.2)
    result = vg.reconstruct(draw(parallel(), flat=spotted), GRID, method="fbp", device="cpu")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(result.predict(), result.predict(flat=flat), rtol=1e-4)
    other, usual = parallel(0.5, views=7), flat[1:].mean(axis=0)
    np.testing.assert_allclose(result.predict(other), result.predict(other, flat=usual), rtol=1e-4)
    with pytest.raises(vg.InputError, match="for a detector of"):
        result.predict(parallel(columns=50))

    tilting = frame * (1 + 0.1 * (levels - 1.5) * np.linspace(-1, 1, 40))
    result = vg.reconstruct(draw(parallel(), flat=tilting), GRID, method="fbp", device="cpu")
    with pytest.warns(vg.DataWarning, match="changed its shape"):
        gap = result.predict(flat=1) * tilting / result.predict() - 1
    assert result.beam["misfit"] == pytest.approx(np.mean(tilting * gap**2), rel=0.1)


def test_another_detector_gets_no_offsets():
    result = vg.reconstruct(draw(parallel(), gains=GAINS), GRID, device="cpu", stripes=0.06)
    wider, plain = result.predict(parallel(columns=50)), dataclasses.replace(result, offsets=None)
    np.testing.assert_allclose(wider[:, 6:-6], plain.predict()[:, 1:-1], rtol=1e-4)


def test_device_arrays_give_device_arrays(cuda_device):
    import cupy

    flat = np.linspace(1e3, 2e3, 16)[:, None, None] * np.linspace(1, 1.2, 12)
    scan = draw(parallel(views=16, columns=12, rows=2), vg.Grid((2, 18, 18)), flat)
    on_gpu = vg.Scan(cupy.asarray(scan.counts), cupy.asarray(flat), scan.geometry)
    host, gpu = (vg.reconstruct(s, device=cuda_device, max_passes=6) for s in (scan, on_gpu))
    assert isinstance(gpu.padding, cupy.ndarray)
    for expected in (gpu.predict(), gpu.predict(scan), host.predict(on_gpu)):
        assert isinstance(expected, cupy.ndarray)
        np.testing.assert_allclose(to_host(expected), host.predict(device="cpu"), rtol=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_result_needs_its_scan(version):
    scan, result = vg.load(STORED / "scan-1.h5"), vg.load_result(STORED / f"result-{version}.h5")
    with pytest.raises(vg.InputError, match="Pass the scan"):
        result.predict()
    assert chi_square(scan, result.predict(scan)) < 1.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"other": "scan.h5"}, "vg.load"),
        ({"other": parallel(rows=3)}, "one slice for each row"),
        ({"flat": np.ones(7)}, "does not broadcast"),
        ({"flat": -1}, "negative"),
        ({"scatter": 2}, "share of the flat"),
        ({"scatter": np.zeros(7)}, "does not broadcast"),
    ],
)
def test_bad_input(arguments, message):
    result = vg.reconstruct(draw(parallel()), GRID, method="fbp", device="cpu")
    with pytest.raises(vg.InputError, match=message):
        result.predict(**arguments)
