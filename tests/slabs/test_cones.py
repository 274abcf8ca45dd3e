"""Cone beams in slabs: in memory, from files, among workers, and planned without running."""

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from reference import relative_error
from slabs import compare, cone

import vardgpu as vg
from vardgpu._backends import host
from vardgpu._batch import tasks
from vardgpu._batch.file_driver import FileDriver
from vardgpu._cli import main
from vardgpu._formats.frames import DatasetFrames
from vardgpu._geometry.plan import Plan
from vardgpu._slabs.cutting import Cut

TALL = vg.ConeBeam(
    np.arange(24) * np.pi / 12,
    rows=144,
    columns=32,
    pixel_size=2,
    source_distance=400,
    detector_distance=400,
)
CAPPED = {"memory": "8MB", "device": "cpu", "strength": 2}


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    grid, path = TALL.default_grid(), tmp_path_factory.mktemp("cone") / "scan.h5"
    image = 0.1 * vg.phantom(grid, "inserts", seed=2)
    vg.simulate(image, TALL, grid, photons=1e4, device="cpu").save(path)
    return path


def from_file(path, output, **options):
    (outcome,) = vg.reconstruct_files(path, output, **{**CAPPED, **options})
    assert outcome.status == "done", outcome.error
    return vg.load_result(output)


def test_fdk_in_slabs_is_the_whole(tall):
    whole, cut = (
        vg.reconstruct(vg.load(tall), method="fbp", device="cpu", memory=cap)
        for cap in (None, "2MB")
    )
    assert len(cut.estimates["slabs"]) > 1
    assert relative_error(cut.mean, whole.mean) < 1e-4


@pytest.mark.slow
def test_a_file_in_slabs_is_the_whole_even_if_it_was_stopped(tall, tmp_path, monkeypatch):
    whole, cut = from_file(tall, tmp_path / "a.h5", memory=None), from_file(tall, tmp_path / "b.h5")
    assert len(cut.estimates["slabs"]) > 2
    assert relative_error(cut.mean, whole.mean) < 0.005
    assert relative_error(cut.std, whole.std) < 0.05

    solve, done = FileDriver.keep, []

    def stop_at_the_second(*arguments):
        if done:
            raise KeyboardInterrupt
        done.append(solve(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(FileDriver, "keep", stop_at_the_second)
        with pytest.raises(KeyboardInterrupt):
            from_file(tall, tmp_path / "c.h5")
    monkeypatch.setattr(tasks, "survey", None)  # it was kept
    np.testing.assert_array_equal(from_file(tall, tmp_path / "c.h5").mean, cut.mean)


@pytest.mark.slow
def test_two_workers_give_the_same_cone_as_one(tall, tmp_path):
    one, two = from_file(tall, tmp_path / "a.h5"), from_file(tall, tmp_path / "b.h5", workers=2)
    np.testing.assert_array_equal(two.mean, one.mean)


@pytest.mark.slow
@pytest.mark.parametrize("helix", [False, True])
def test_twenty_bytes_a_voxel(helix):
    geometry = cone(80, 10, 32, 20, 5, 16) if helix else cone(80, 15, 32, 80)
    slabs, whole, worst, step, _ = compare(geometry, 80, 80, "cpu")
    assert slabs > 2
    assert whole < 0.5
    assert worst < 1
    assert step < 2


@given(st.integers(1, 90), st.integers(0, 30), st.integers(1, 40), st.integers(0, 6))
def test_slabs_cover_the_grid_and_are_never_too_thick(slices, margin, rows, overlap):
    plan = Plan(vg.Grid((slices, 8, 8)), (margin, 0, 0), (1, 1, 1), 1.0, False, None)
    cut = Cut(rows, overlap)
    for wanted in (plan.delivered, range(plan.slices)):
        runs = cut.runs(plan, wanted)
        assert [k for run in runs for k in run] == list(wanted)
        for slab in (cut.slab(TALL, plan, run) for run in runs):
            assert len(slab.solved) <= rows + 2 * overlap
            assert slab.solved.start <= slab.kept.start < slab.kept.stop <= slab.solved.stop


def test_compressed_frames_are_read_once_through_the_scratch_folder(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        counts = np.random.default_rng(0).poisson(900, (16, 600, 32)).astype(np.uint16)
        file.create_dataset("exchange/data", data=counts, chunks=(1, 600, 32), compression="gzip")
    reads, plain = [], DatasetFrames._read
    monkeypatch.setattr(DatasetFrames, "_read", lambda *a: reads.extend(a[0].indices) or plain(*a))
    options = {"flats": 1000, "method": "fbp", "strength": "auto", "scratch": tmp_path / "scratch"}
    assert len(from_file(tmp_path / "scan.h5", tmp_path / "a.h5", **options).estimates["slabs"]) > 2
    assert len(reads) == 16
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.slow
def test_info_plans_a_scan_far_larger_than_the_machine(tmp_path):
    row = np.exp(-np.sqrt(np.maximum(1 - np.linspace(-1.3, 1.3, 2048) ** 2, 0)))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["frame"] = np.tile(1e4 * row, (2048, 1)).astype(np.uint16)
        layout = h5py.VirtualLayout((3000, 2048, 2048), np.uint16)
        for view in range(3000):
            layout[view] = h5py.VirtualSource(".", "frame", (2048, 2048))
        file.create_virtual_dataset("exchange/data", layout)
    lengths = "--beam cone --pixel-size 0.2 --source-distance 400 --detector-distance 600"
    flags = (
        f"{lengths} --angles 0:360 --flats 10000 --center 1023.5 --gpu-memory 24GB --memory 64GB"
    )
    done = CliRunner().invoke(main, ["info", str(tmp_path / "scan.h5"), *flags.split()])
    assert "Grid: (2048, 2048, 2048)" in done.output
    assert "slabs of" in done.output.splitlines()[-1]


@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/job", {"job/memory.max": 900, "job/memory.current": 500, "job/cpu.max": "150 100"}),
        (
            "4:memory,cpu:/job",
            {"memory/memory.limit_in_bytes": 900, "memory/memory.usage_in_bytes": 500}
            | {"cpu/job/cpu.cfs_quota_us": 200, "cpu/job/cpu.cfs_period_us": 100},
        ),
    ],
)
def test_a_control_groups_limits_are_seen(group, files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    words = host._words
    monkeypatch.setattr(host, "GROUPS", tmp_path)
    monkeypatch.setattr(host, "_words", lambda p: [group] if p.name == "cgroup" else words(p))
    assert (host.free_host_memory(), host.cpu_quota()) == (400, 2)
