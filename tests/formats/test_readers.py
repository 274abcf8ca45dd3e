import os
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from detector import record, write_exchange, write_nxtomo, write_tiffs
from hypothesis import given
from hypothesis import strategies as st
from scanners import SCANNERS

import vardgpu as vg
from vardgpu._formats.tables import read_angles
from vardgpu._geometry.base import optics_of

FRAMES = record(side=24, views=30)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return vg.load(write_exchange(tmp_path_factory.mktemp("clean") / "scan.h5", FRAMES))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def assert_same(scan, other):
    np.testing.assert_allclose(scan.counts, other.counts, rtol=1e-5)
    np.testing.assert_allclose(*np.broadcast_arrays(scan.flat, other.flat), rtol=1e-5)
    np.testing.assert_allclose(scan.geometry.vectors, other.geometry.vectors, atol=1e-6)


def edit(path):
    return h5py.File(path, "a")


def test_nxtomo_tiff_and_named_paths_agree(clean, tmp_path, path):
    assert_same(vg.load(write_nxtomo(tmp_path / "scan.nx", FRAMES, "entry1/tomo_entry")), clean)
    assert_same(vg.load(write_tiffs(tmp_path / "plain", FRAMES, byteorder=">")), clean)
    assert_same(vg.load(write_tiffs(tmp_path / "packed", FRAMES, compression="zlib")), clean)
    with h5py.File(path, "w") as file:
        file.update(
            {"a/b": FRAMES.views, "w": FRAMES.flats, "d": FRAMES.darks, "t": FRAMES.degrees}
        )
    with pytest.raises(vg.InputError, match=r"data_path.*/a/b \(30, 3, 40\)"):
        vg.load(path)
    assert_same(vg.load(path, data_path="a/b", flat_path="w", dark_path="d", angle_path="t"), clean)
    with edit(path) as file:
        for old, new in {"a/b": "img_tomo", "w": "img_bkg", "d": "img_dark", "t": "angle"}.items():
            file.move(old, new)
    assert_same(vg.load(path), clean)


@pytest.mark.parametrize(
    "packing",
    [{"compression": "gzip"}, hdf5plugin.Blosc(), hdf5plugin.Bitshuffle(), hdf5plugin.Zstd()],
)
def test_compressed_and_big_endian(packing, clean, path):
    with edit(write_exchange(path, FRAMES, data=None)) as file:
        file.create_dataset(
            "exchange/data", data=FRAMES.views.astype(">u2"), chunks=(1, 3, 40), **packing
        )
    assert_same(vg.load(path), clean)


def test_declared_axis_order_and_units(clean, path):
    write_exchange(
        path, FRAMES, data=FRAMES.views.transpose(1, 0, 2), theta=np.deg2rad(FRAMES.degrees)
    )
    with edit(path) as file:
        file["exchange/data"].attrs["axes"] = np.bytes_("y:theta:x")
    with pytest.raises(vg.InputError, match="looks like radians"):
        vg.load(path)
    assert_same(vg.load(path, angle_unit="radians"), clean)
    with edit(path) as file:
        file["exchange/theta"].attrs["units"] = "rad"
    assert_same(vg.load(path), clean)
    with edit(path) as file:
        file["measurement/instrument/detector/actual_pixel_size_x"] = [2e-6]
    scan = vg.load(path)
    assert (scan.geometry.pixel_size, scan.estimates["length_unit"]) == (pytest.approx(0.002), "mm")


def test_a_sinogram_is_one_slice(path):
    write_exchange(
        path,
        FRAMES,
        data=FRAMES.views[:, 0],
        data_white=FRAMES.flats[:, 0],
        data_dark=FRAMES.darks[:, 0],
    )
    scan = vg.load(path)
    assert (scan.counts.shape, scan.geometry.rows, scan.estimates["flats"]) == ((30, 40), None, 8)


def test_missing_angles_are_assumed_aloud(clean, path):
    with pytest.warns(vg.DataWarning, match="0° to 180° is assumed"):
        assert_same(vg.load(write_exchange(path, FRAMES, theta=None)), clean)
    assert_same(vg.load(path, angles="0:174:inclusive"), clean)
    assert_same(vg.load(path, angles=np.deg2rad(FRAMES.degrees)), clean)


def test_placeholder_darks_and_a_shorter_flat_exposure(path):
    write_exchange(
        path, FRAMES, data_dark=0 * FRAMES.darks[:1], data_white=(FRAMES.flats - 100.0) / 2 + 100
    )
    with edit(path) as file:
        file["process/acquisition/dark_fields/dark_field_value"] = [100.0]
        detector = file.create_group("measurement/instrument/detector")
        detector.update(
            different_flat_exposure="Different", exposure_time=0.2, exposure_time_flat=0.1
        )
    scan = vg.load(path, gain=1)
    assert scan.estimates["air"] == pytest.approx(1, abs=0.005)
    np.testing.assert_array_equal(scan.counts, FRAMES.views - 100)


@pytest.mark.parametrize(
    ("fields", "version", "axes"),
    [
        ({"x_flipped": True}, 1.2, (2,)),
        ({"transformations/rz": 180}, 1.4, (2,)),
        ({"transformations/ry": 180}, 1.4, (1,)),
        ({"transformations/ry": 180, "transformations/rx": 0}, 2.1, (2,)),
        ({"transformations/ry": 180, "transformations/rx": 180}, 2.1, (1, 2)),
    ],
)
def test_nxtomo_flips_are_applied(fields, version, axes, clean, path):
    with edit(write_nxtomo(path, FRAMES)) as file:
        detector = file["entry0000/instrument/detector"]
        detector["data"][...] = np.flip(detector["data"][()], axes)
        detector.update(fields)
        file["entry0000"].attrs["version"] = version
    assert_same(vg.load(path), clean)


def test_several_entries_are_never_chosen_among(clean, path):
    write_nxtomo(write_nxtomo(path, record(side=16)), FRAMES, "entry0001", "a")
    with pytest.raises(vg.InputError, match="entry0000, entry0001"):
        vg.load(path)
    assert_same(vg.load(path, entry="entry0001"), clean)


def test_flats_and_darks_from_other_files(clean, tmp_path, path):
    whole = write_nxtomo(tmp_path / "other.nx", FRAMES)
    write_exchange(path, FRAMES, data_white=None, data_dark=None)
    assert_same(vg.load(path, flats=whole, darks=whole), clean)
    with h5py.File(tmp_path / "flats.h5", "w") as file:
        file["entry/data"] = FRAMES.flats
    tifffile.imwrite(tmp_path / "darks.tif", FRAMES.darks, photometric="minisblack")
    assert_same(vg.load(path, flats=tmp_path / "flats.h5", darks=tmp_path / "darks.tif"), clean)
    with pytest.raises(vg.InputError, match=r"flats has shape \(5, 5\)"):
        vg.load(path, flats=np.ones((5, 5)))


def test_a_missing_link_is_named_and_not_sought_in_the_current_folder(
    clean, tmp_path, path, monkeypatch
):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    write_exchange("frames.h5", FRAMES)
    write_exchange(path, FRAMES, data=h5py.ExternalLink("/gone/frames.h5", "exchange/data"))
    with pytest.raises(vg.InputError, match="/gone/frames.h5, which is missing"):
        vg.load(path)
    os.rename("frames.h5", tmp_path / "frames.h5")
    assert_same(vg.load(path), clean)


def test_virtual_sources_are_checked(clean, tmp_path, path):
    def write(halves):
        layout = h5py.VirtualLayout(FRAMES.views.shape, np.uint16)
        for half in halves:
            layout[15 * half : 15 * half + 15] = h5py.VirtualSource(
                f"part{half}.h5", "frames", (15, 3, 40)
            )
            with h5py.File(tmp_path / f"part{half}.h5", "w") as file:
                file["frames"] = FRAMES.views[15 * half : 15 * half + 15]
        with edit(write_exchange(path, FRAMES, data=None)) as file:
            file.create_virtual_dataset("exchange/data", layout)

    write([0, 1])
    assert_same(vg.load(path), clean)
    with edit(tmp_path / "part1.h5") as file:
        file.move("frames", "other")
    with pytest.raises(vg.InputError, match="frames, which part1.h5 lacks"):
        vg.load(path)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(vg.InputError, match="part1.h5, which is missing"):
        vg.load(path)
    write([0])
    with pytest.raises(vg.InputError, match="has no source"):
        vg.load(path)


def test_unwritten_chunks_are_named(path):
    with edit(write_exchange(path, FRAMES, data=None)) as file:
        file.create_dataset("exchange/data", FRAMES.views.shape, np.uint16, chunks=(1, 3, 40))[
            :27
        ] = FRAMES.views[:27]
    with pytest.raises(
        vg.InputError, match="/exchange/data .* never written, in 3 frames from frame 27"
    ):
        vg.load(path)
    assert len(vg.load(path, views="0:27").counts) == 27


@pytest.mark.parametrize(
    "shape", [(10**9, 10**4, 10**4), (30, 10**7, 10**7), (900_000, 60_000, 60_000)]
)
def test_an_absurd_size_is_refused_without_allocating(shape, path):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", shape, np.uint16, chunks=(1, 8, 8))
    with pytest.raises(vg.InputError, match="the limit is 1,000,000 frames|never written"):
        vg.load(path)


def test_files_that_cannot_be_read(path, tmp_path):
    with pytest.raises(vg.InputError, match="does not exist"):
        vg.load(path)
    path.write_text("counts")
    with pytest.raises(vg.InputError, match="not an HDF5 file"):
        vg.load(path)
    path.write_bytes(write_exchange(tmp_path / "whole.h5", FRAMES).read_bytes()[:9000])
    with pytest.raises(vg.InputError, match="damaged"):
        vg.load(path)
    script = f"import h5py; f = h5py.File('{tmp_path}/whole.h5', 'a'); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with pytest.raises(vg.InputError, match="open for writing"):
            vg.load(tmp_path / "whole.h5")
        writer.communicate(b"\n")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"theta": np.arange(33) * 5.0}, {}, "33 angles .* but 30 views"),
        ({"theta": np.r_[np.nan, FRAMES.degrees[1:]]}, {}, "entry 0 is NaN"),
        ({}, {"angle_unit": "radians"}, "looks like degrees"),
        ({"data_white": FRAMES.flats[:, :2]}, {}, "frames of 2 × 40"),
        ({"data_white": FRAMES.darks, "data_dark": FRAMES.flats}, {}, "swapped"),
        ({}, {"centre": 3}, "Did you mean center"),
        ({}, {"rows": "5:9"}, "rows selects nothing"),
        ({}, {"beam": "cone", "pixel_size": 1}, "needs source_distance"),
        ({}, {"pitch": 2}, "does not use pitch"),
    ],
)
def test_faults_are_named(changes, options, message, path):
    with pytest.raises(vg.InputError, match=message):
        vg.load(write_exchange(path, FRAMES, **changes), **options)


def test_tiff_folders_with_surprises(clean, tmp_path):
    folder = write_tiffs(tmp_path / "scan", FRAMES)
    np.savetxt(folder / "angles.txt", np.r_[[0] * 14, FRAMES.degrees, [174] * 2])
    tifffile.imwrite(folder / "preview.tif", FRAMES.views[0])
    assert_same(vg.load(folder), clean)
    for number in range(1, 31):
        tifffile.imwrite(folder / f"second_{number}.tif", FRAMES.views[0])
        if number == 2:
            assert "second_*.tif" in vg.load(folder).estimates["notes"][0]
    with pytest.raises(vg.InputError, match="several series"):
        vg.load(folder)
    assert_same(vg.load(folder, pattern="tomo_*"), clean)
    (folder / "tomo_7.tif").write_bytes((folder / "tomo_7.tif").read_bytes()[:-50])
    with pytest.raises(vg.InputError, match="tomo_7.tif"):
        vg.load(folder, pattern="tomo_*")
    (folder / "tomo_7.tif").unlink()
    (folder / "angles.txt").unlink()
    with pytest.raises(vg.InputError, match="missing after .*tomo_6"):
        vg.load(folder, pattern="tomo_*")


SPELLINGS = [
    lambda a: "\n".join(a),
    lambda a: "Scan 12, sample B\n\nangle (°)\n" + "\n\n".join(a) + "\n# end\n",
    lambda a: "\n".join(a).replace(".", ",").replace("-", "−"),
    lambda a: (
        "frame;Winkel\n" + "\n".join(f"{k};{x.replace('.', ',')};" for k, x in enumerate(a, 1))
    ),
    lambda a: "current,theta\n" + "\n".join(f'300.5,"{x}"' for x in a),
    lambda a: "\n".join(f" {k}  {x}\u00a0" for k, x in enumerate(a)),
    lambda a: ", ".join(a),
    lambda a: "file,angle,note\n" + "\n".join(f"p{k}.tif,{x},ok" for k, x in enumerate(a)),
]


@pytest.mark.parametrize("spell", SPELLINGS)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    first=st.integers(-900, -300),
)
def test_angle_files_as_people_save_them(spell, encoding, ending, first, tmp_path):
    degrees = first / 10 + 7.25 * np.arange(20)
    (tmp_path / "a.txt").write_bytes(
        spell([f"{x:.2f}" for x in degrees]).replace("\n", ending).encode(encoding)
    )
    np.testing.assert_allclose(read_angles(tmp_path / "a.txt")[0], degrees)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1\nn/a\n3", "line 3"),
        ("0,0\n1,5\n2,10", "decimal comma"),
        ("", "no numbers"),
        ("frame,angle\n1,\n2,\n3,", "0 columns"),
        ("frame,angle\n1,?\n2,0.5\n3,1.5", "line 2"),
    ],
)
def test_unclear_angle_files_are_refused(text, message, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(vg.InputError, match=message):
        read_angles(tmp_path / "a.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_geometry_from_toml(encoding, path, tmp_path):
    text = (
        '# 2° tilt\r\n[geometry]\r\nbeam = "cone"\r\npixel-size = 0.2\r\nsource_distance = 90\r\n'
    )
    text += "detector_distance = 60\r\naxis_tilt = 2\r\ncenter = 7\r\n"
    (tmp_path / "scanner.toml").write_bytes(text.encode(encoding))
    geometry = vg.load(
        write_exchange(path, FRAMES), config=tmp_path / "scanner.toml", center=19
    ).geometry
    assert isinstance(geometry, vg.ConeBeam)
    assert (geometry.pixel_size, geometry.source_distance, geometry.center) == (0.2, 90, 19)
    assert geometry.axis_tilt == pytest.approx(np.deg2rad(2))


@pytest.mark.parametrize(
    "name",
    ["parallel", "curved", "stack-8", "helix", "laminography", "cone-vectors", "fan-vectors"],
)
def test_our_scan_file_holds_any_geometry_and_can_be_cut(name, path):
    geometry, grid = SCANNERS[name]
    scan = vg.simulate(0.1 * vg.phantom(grid, "inserts"), geometry, grid, photons=1e4, device="cpu")
    scan.save(path)
    assert_same(vg.load(path), scan)
    assert type(vg.load(path).geometry) is type(geometry)
    with pytest.raises(vg.InputError, match="exists"):
        scan.save(path)

    cut = vg.load(path, views="1::2", bin=2, rows="1:6" if geometry.rows else None)
    rows = np.array([1.5, 3.5]) if geometry.rows else np.zeros(2)
    expected = optics_of(geometry).lines(np.array([0.5, 4.5]), rows, slice(1, None, 2))
    np.testing.assert_allclose(
        optics_of(cut.geometry).lines(np.array([0, 2]), np.array([0, 1])), expected, atol=1e-9
    )
    block = scan.counts[1, 1:3, :2] if geometry.rows else scan.counts[1, :2]
    assert (cut.counts.flat[0], cut.flat.flat[0]) == (block.sum(), 1e4 * block.size)
