"""What a batch writes beside its results, and the folders and names that it meets."""

import logging
import os
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from click.testing import CliRunner
from detector import record, write_exchange, write_tiffs
from ome_zarr_models.v05.image import Image
from spheres import chords, expose, scanner, turn, write_scan

import vardgpu as vg
from vardgpu._cli import main
from vardgpu._formats.frames import DatasetFrames

FRAMES = record(side=16, views=20)
QUICK = {"method": "fbp", "device": "cpu"}


def test_exports_carry_the_voxel_size(tmp_path):
    scan = write_exchange(tmp_path / "scan.h5", record(side=250, views=8, rows=5))
    options = {"pixel_size": (0.08, 0.05), "tiff": True, "zarr": True, **QUICK}
    vg.reconstruct_files(scan, tmp_path / "out.h5", **options)
    mean = vg.load_result(tmp_path / "out.h5").mean
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["mean"].attrs["element_size_um"] == pytest.approx([80, 50, 50])
    with tifffile.TiffFile(tmp_path / "out_mean.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.08, "mm")
        assert file.pages.first.resolution == pytest.approx((20, 20))
        np.testing.assert_array_equal(file.asarray(), mean)
    group = zarr.open_group(tmp_path / "out_mean.ome.zarr", mode="r")
    levels = Image.from_zarr(group).attributes.ome.multiscales[0].datasets
    assert [level.coordinateTransformations[0].scale for level in levels] == [
        pytest.approx([0.08 * k, 0.05 * k, 0.05 * k]) for k in (1, 2, 4)
    ]
    np.testing.assert_array_equal(group["0"], mean)
    assert group["1"][1, 60, 61] == pytest.approx(mean[2:4, 120:122, 122:124].mean(), rel=1e-5)


def test_a_rerun_leaves_no_stale_export_and_keeps_a_stranger(tmp_path, caplog):
    scan, output = write_exchange(tmp_path / "scan.h5", FRAMES), tmp_path / "out.h5"
    vg.reconstruct_files(scan, output, tiff=True, zarr=True, strength=1, max_passes=3, device="cpu")
    output.unlink()
    (tmp_path / "out.png").write_text("my own")
    with caplog.at_level(logging.WARNING):
        vg.reconstruct_files(scan, output, **QUICK)
    assert not list(tmp_path.glob("out_std*"))
    mean = vg.load_result(output).mean
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out_mean.tif"), mean)
    assert (tmp_path / "out.png").read_text() == "my own"
    assert "out.png is not of this result" in caplog.text


def test_scans_named_like_references_with_the_output_among_them(tmp_path):
    for name in ("flatfish", "dark_chocolate"):
        write_tiffs(tmp_path / name, FRAMES)
    for status in ("done", "skipped"):
        outcomes = vg.reconstruct_files(tmp_path, tmp_path, tiff=True, zarr=True, **QUICK)
        assert [(o.output.stem, o.status) for o in outcomes] == [
            ("dark_chocolate", status),
            ("flatfish", status),
        ]


def test_flats_that_the_shell_expanded_are_not_scans(tmp_path):
    scan = write_exchange(tmp_path / "scan.h5", FRAMES, data_white=None)
    flats = [tmp_path / f"ref_{k}.tif" for k in range(4)]
    for path, frame in zip(flats, FRAMES.flats, strict=False):
        tifffile.imwrite(path, frame)
    (outcome,) = vg.reconstruct_files([scan, *flats[1:]], tmp_path / "out", flats=flats[0], **QUICK)
    assert vg.load_result(outcome.output).estimates["flats"] == 4


def test_the_index_puts_failures_first_and_keeps_names_as_text(tmp_path):
    (scans := tmp_path / "scans").mkdir()
    write_exchange(scans / os.fsdecode(b"caf\xe9.h5"), FRAMES)
    (scans / "z<img src=x onerror=a>.h5").write_text("not a scan")
    done = CliRunner().invoke(
        main, ["recon", str(scans), "-o", str(tmp_path / "out"), "--method", "fbp"]
    )
    assert (done.exit_code, done.output.count("is not an HDF5 file")) == (1, 2)
    assert "1 done" in done.output
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "out/index.html").read_text())
    assert [a["class"] for tag, a in tags if tag == "section"] == ["failed", "sound"]
    assert [a["src"][:14] for tag, a in tags if tag == "img"] == ["data:image/png"]


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_a_preview_reads_no_frame_twice(tmp_path, monkeypatch, beam):
    geometry, options = scanner(beam, turn(240), rows=16, columns=200, center=103.0)
    scan = write_scan(tmp_path / "scan.h5", expose(chords(geometry)), geometry.angles)
    reads, plain = [], DatasetFrames._read

    def counted(frames, rows, out):
        reads.extend((frames.name, index) for index in frames.indices)
        plain(frames, rows, out)

    monkeypatch.setattr(DatasetFrames, "_read", counted)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    done = CliRunner().invoke(main, ["preview", str(scan), "-o", str(tmp_path / "a.png"), *flags])
    assert done.exit_code == 0, done.output
    assert len(reads) == len(set(reads)) == 240 + 8
    assert float(done.output.split("Centre: column ")[1].split()[0]) == pytest.approx(103, abs=0.1)
    assert (tmp_path / "a.png").stat().st_size > 50_000
