"""What the user knows: a mask, and the greatest attenuation."""

import numpy as np
import pytest
import scipy.optimize
import tifffile
from click.testing import CliRunner
from reference import relative_error
from scanners import METHODS, small_scan

import vardgpu as vg
from vardgpu._cli import main
from vardgpu._geometry.mask import Mask
from vardgpu._geometry.plan import Plan
from vardgpu._plan.settings import Settings
from vardgpu._slabs.cutting import Cut
from vardgpu._store.checkpoint import FileCheckpoint

pytestmark = pytest.mark.filterwarnings("ignore::vardgpu.DataWarning")
LEVEL = 0.1


def disc(grid, radius):
    """Off the axis, and in a volume it leans."""
    *z, y, x = grid.coordinates()
    return np.hypot(y - 1, x + 0.5 - (0.15 * z[0] if z else 0)) < radius


def disc_scan(side=32):
    grid = vg.Grid((side, side))
    truth = LEVEL * (disc(grid, side / 3) & ~np.roll(disc(grid, side / 9), side // 8, 0))
    geometry = vg.ParallelBeam(np.arange(32) * np.pi / 32, columns=side + 4)
    return vg.simulate(truth, geometry, grid, photons=1e4, device="cpu"), grid, truth


def check(result, mask, bound):
    outside = ~np.broadcast_to(mask, result.mean.shape)
    for image in (result.mean, result.std, result.variance, result.gamma):
        assert image is None or (np.isfinite(image).all() and not image[outside].any())
    assert 0.9 * bound < float(result.mean.max()) <= bound


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_the_minimum_is_that_of_a_bounded_optimiser(solver, device):
    scan, grid, _ = disc_scan(side=8)
    mask, bound = disc(grid, 2.4), 0.8 * LEVEL
    voxels = np.eye(64)[(mask & grid.mask()).ravel()]
    forward = vg.Projector(scan.geometry, grid, "cpu").forward
    matrix = np.array([forward(voxel.reshape(8, 8)).ravel() for voxel in voxels], float).T
    counts = scan.counts.ravel() / 1e4

    def objective(x):
        expected = np.exp(-matrix @ x)
        return counts @ matrix @ x + expected.sum(), matrix.T @ (counts - expected)

    start, bounds = np.zeros(len(voxels)), [(0, bound)] * len(voxels)
    best = scipy.optimize.minimize(objective, start, jac=True, bounds=bounds, tol=1e-14).x
    options = {"method": "mle", "solver": solver, "max_passes": 200, "pad": 1, "device": device}
    result = vg.reconstruct(scan, grid, mask=mask, max_attenuation=bound, **options)
    assert relative_error(result.mean.ravel(), best @ voxels) < 2e-3
    assert result.kkt["mean"] < 0.1


@pytest.mark.parametrize(
    "options",
    [
        *(o for o in METHODS.values() if o.get("method") not in ("fbp", "sbl")),
        {"blur": 1.0, "pad": 1.3},
    ],
    ids=str,
)
def test_every_image_keeps_to_them(options, device):
    scan, grid, _ = disc_scan(side=12)
    known = {"mask": disc(grid, 3.5), "max_attenuation": 0.07}
    seen = []
    options = {"max_passes": 12, "callback": lambda p: seen.append(p.mean), **options}
    result = vg.reconstruct(scan, grid, device=device, **known, **options)
    check(result, *known.values())
    assert result.passes <= options["max_passes"]
    assert all(m.max() <= 0.07 and not m[~known["mask"]].any() for m in seen)


def test_they_fill_in_missing_angles():
    grid, fine = vg.Grid((32, 32)), vg.Grid((128, 128), 0.25)
    image = LEVEL * (disc(fine, 10.7) & ~np.roll(disc(fine, 3.5), 16, 0))
    geometry = vg.ParallelBeam(np.deg2rad(np.arange(50)), columns=36)
    scan = vg.simulate(image, geometry, fine, photons=1e4, device="cpu")
    truth = image.reshape(32, 4, 32, 4).mean(axis=(1, 3))
    plain, known = (
        vg.reconstruct(scan, grid, device="cpu", **given)
        for given in ({}, {"mask": disc(grid, 11.5), "max_attenuation": LEVEL})
    )
    assert relative_error(known.mean, truth) < 0.5 * relative_error(plain.mean, truth)
    assert known.fit["causes"] == []


def test_the_padding_is_free():
    scan, _, truth = disc_scan()
    grid = vg.Grid((14, 14))
    inner = truth[9:-9, 9:-9] * grid.mask()
    result = vg.reconstruct(scan, grid, mask=inner > 0, oversample=2, device="cpu")
    assert result.estimates["padding"][1] > 0
    assert relative_error(result.mean, inner) < 0.05


@pytest.mark.parametrize("solving", [{}, {"solver": "paper", "max_passes": 30}])
@pytest.mark.parametrize("name", ["mask", "max_attenuation"])
def test_counts_that_contradict_them_are_a_warning(name, solving, device):
    scan, grid, _ = disc_scan(side=16)
    wrong = {"mask": disc(grid, 4.5), "max_attenuation": 0.8 * LEVEL}[name]
    with pytest.warns(vg.DataWarning, match=f"does not describe the data.*{name}"):
        vg.reconstruct(scan, grid, device=device, **{name: wrong}, **solving)


@pytest.mark.parametrize("one_slice", [False, True])
@pytest.mark.parametrize("beam", ["stack", "cone"])
def test_slabs_agree_with_the_whole(beam, one_slice, monkeypatch):
    angles, grid = np.arange(24) * np.pi / 12, vg.Grid((36, 20, 20))
    geometry = vg.ParallelBeam(angles[:12], columns=24, rows=36)
    if beam == "cone":
        distances = {"source_distance": 200, "detector_distance": 0, "pixel_size": 1}
        geometry = vg.ConeBeam(angles, rows=40, columns=24, **distances)
    mask = disc(grid, 6)
    mask[24:] = False  # so that one slab is empty
    mask = mask[18] if one_slice else mask
    truth = LEVEL * np.broadcast_to(mask, grid.shape)
    scan = vg.simulate(truth, geometry, grid, photons=1e4, device="cpu")
    options = {"mask": mask, "max_attenuation": LEVEL, "device": "cpu", "pad": 1.2}
    whole = vg.reconstruct(scan, grid, **options)
    monkeypatch.setattr("vardgpu._engine.reconstruct._cut", lambda *_, **__: Cut(8, 4))
    cut = vg.reconstruct(scan, grid, **options)
    assert len(cut.estimates["slabs"]) > 3
    check(cut, mask, LEVEL)
    assert relative_error(cut.mean, whole.mean) < 0.01
    assert "limits" not in cut.fit["causes"]


def test_a_mask_on_other_grids():
    grid, values = vg.Grid((4, 6, 10), support="box"), np.zeros((4, 6, 10), bool)
    values[1, 2, 9] = True
    mask, plan = Mask.of(values), Plan(grid, (1, 2, 1), (2, 2, 2), 1.0, False, None)
    padded = np.pad(values, [(1, 1), (2, 2), (1, 1)], constant_values=True)
    fine = np.kron(padded, np.ones((2, 2, 2))).transpose(1, 2, 0)
    np.testing.assert_array_equal(mask.working(plan), fine)
    slab = mask.for_slab(plan, range(3)).working(plan.for_slab(3))
    np.testing.assert_array_equal(slab, fine[:, :, :6])
    coarse = vg.Grid((6, 5, 6), support="box")
    np.testing.assert_array_equal(
        mask.coarse(plan, coarse).working(plan.on_grid(coarse)).transpose(2, 0, 1),
        padded.reshape(6, 5, 2, 6, 2).any(axis=(2, 4)),
    )


def test_a_checkpoint_continues_under_them(tmp_path, monkeypatch):
    scan, grid, _ = disc_scan(side=16)
    scan.save(tmp_path / "scan.h5")
    paths, save = (tmp_path / "scan.h5", tmp_path / "out.h5"), FileCheckpoint.save
    options = {"grid": grid, "device": "cpu", "mask": disc(grid, 6), "max_attenuation": LEVEL}

    def save_and_stop(self, arrays, numbers):
        save(self, arrays, numbers)
        if "solver" in numbers:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(FileCheckpoint, "save", save_and_stop)
        vg.reconstruct_files(*paths, checkpoint_every=0, **options)
    assert vg.reconstruct_files(*paths, **options)[0].status == "done"
    straight = vg.reconstruct(scan, **options)
    assert relative_error(vg.load_result(paths[1]).mean, straight.mean) < 1e-5
    assert vg.reconstruct_files(*paths, **options)[0].status == "skipped"
    (other,) = vg.reconstruct_files(*paths, **options | {"mask": disc(grid, 7)})
    assert "have changed" in str(other.error)


def test_the_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan, grid, _ = disc_scan(side=16)
    scan.save("scan.h5")
    mask = disc(grid, 6)
    tifffile.imwrite("mask.tif", 255 * mask.astype(np.uint8))
    np.save("outside.npy", ~disc(grid, 7.5))

    def run(line):
        common = " scan.h5 --grid 16 --voxel-size 1 --device cpu --max-attenuation 0.1"
        return CliRunner().invoke(main, (line + common).split())

    assert run("recon -o out.h5 --mask mask.tif").exit_code == 0
    check(vg.load_result("out.h5"), mask, 0.1)
    assert "outside.npy: 0 ± 0 " in run("region --mask outside.npy --object-mask mask.tif").output
    assert "--mask none.npy is not an image" in run("info --mask none.npy").output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((8, 9), bool)}, r"mask has shape \(8, 9\), but the grid needs \(8, 8\)"),
        ({"mask": np.ones((2, 8, 8), bool)}, "but the grid needs"),
        ({"mask": True}, "mask has shape"),
        ({"mask": "mask.npy"}, "mask must hold real numbers"),
        ({"mask": np.zeros((8, 8), bool)}, "no voxel set"),
        ({"mask": np.arange(64).reshape(8, 8)}, "must be Boolean"),
        ({"mask": np.full((8, 8), np.nan)}, "must be Boolean"),
        ({"max_attenuation": 0}, "max_attenuation must be greater than zero"),
        ({"max_attenuation": 1, "method": "fbp"}, "'fbp' does not use max_attenuation"),
        ({"mask": np.ones((8, 8), bool), "method": "sbl"}, "'sbl' does not use mask"),
    ],
)
def test_bad_input(options, message):
    scan, grid, _ = small_scan(side=8, views=8)
    with pytest.raises(vg.InputError, match=message):
        vg.reconstruct(scan, grid, device="cpu", **options)


def test_settings_without_them_are_described_as_before():
    assert not {"mask", "max_attenuation"} & Settings().describe().keys()
