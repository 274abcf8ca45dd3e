"""Our own formats. The files in stored/ come from each format version, and must always open."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import relative_error
from scanners import METHODS, small_scan

import vardgpu as vg
from vardgpu._store.checkpoint import FileCheckpoint

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("rows", [None, 3])
@pytest.mark.parametrize("method", ["vard", "l2", "fbp"])
def test_a_result_comes_back_whole(method, rows, tmp_path):
    scan, grid, _ = small_scan(side=12, views=16, rows=rows)
    result = vg.reconstruct(scan, grid, device="cpu", **METHODS[method])
    result.save(tmp_path / "out.h5")
    loaded = vg.load_result(tmp_path / "out.h5")
    for name, value in vars(result).items():
        if name == "geometry":
            np.testing.assert_array_equal(loaded.geometry.vectors, value.vectors)
        else:
            np.testing.assert_equal(getattr(loaded, name), value)
    loaded.plot(tmp_path / "out.png")
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file.attrs["complete"], file.attrs["format_version"]) == (True, 2)
        assert (file["mean"].shape, file["mean"].chunks) == ((rows or 1, 12, 12), (1, 12, 12))
        assert file["mean"].dtype == np.float32
        assert json.loads(file["settings"][()])["method"] == result.settings["method"]
    with pytest.raises(vg.InputError, match="exists"):
        result.save(tmp_path / "out.h5")
    result.save(tmp_path / "out.h5", overwrite=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"complete": False}, "not complete"), ({"format_version": 99}, "Upgrade")],
)
def test_unfinished_and_future_results_are_refused(change, message, tmp_path):
    with h5py.File(shutil.copyfile(STORED / "result-1.h5", tmp_path / "out.h5"), "a") as file:
        file.attrs.update(change)
    with pytest.raises(vg.InputError, match=message):
        vg.load_result(tmp_path / "out.h5")


def test_version_1_files_open(tmp_path, monkeypatch):
    scan, result = vg.load(STORED / "scan-1.h5"), vg.load_result(STORED / "result-1.h5")
    assert relative_error(result.mean, vg.phantom(result.grid, "inserts") / 3) < 0.1
    assert result.std.shape == result.gamma.shape == (12, 12)
    assert scan.geometry.shape == result.geometry.shape == (16, 15)

    stored = FileCheckpoint(STORED / "checkpoint-1.h5", 0).load()
    monkeypatch.setattr(FileCheckpoint, "load", lambda _: stored)
    vg.reconstruct_files(STORED / "scan-1.h5", tmp_path / "out.h5", grid=result.grid, device="cpu")
    resumed = vg.load_result(tmp_path / "out.h5")
    assert resumed.objective[0] == result.objective[0]
    assert relative_error(resumed.mean, result.mean) < 0.01


def test_version_2_files_open(tmp_path, monkeypatch):
    result = vg.load_result(STORED / "result-2.h5")
    assert result.variance.shape == result.std.shape == (12, 12)
    assert (result.residuals.shape, result.estimates["stripes"]) == ((16, 15), 0.01)
    assert result.detection_limit(3) > 0

    stored = FileCheckpoint(STORED / "checkpoint-2.h5", 0).load()
    monkeypatch.setattr(FileCheckpoint, "load", lambda _: stored)
    options = {"grid": result.grid, "device": "cpu", "stripes": 0.01}
    vg.reconstruct_files(STORED / "scan-1.h5", tmp_path / "out.h5", **options)
    resumed = vg.load_result(tmp_path / "out.h5")
    assert resumed.objective[0] == pytest.approx(result.objective[0], rel=1e-5)
    assert relative_error(resumed.mean, result.mean) < 0.01
