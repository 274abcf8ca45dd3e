"""Laboratory scanners: real headers' values, and a simulated object in each vendor's layout."""

import re
import shutil

import fabio.edfimage
import h5py
import numpy as np
import olefile
import pytest
import scipy.io
import tifffile
from click.testing import CliRunner
from spheres import chords, expose, turn

import vardgpu as vg
from vardgpu._cli import main
from vardgpu._formats.hdf5 import Files
from vardgpu._formats.options import LoadOptions
from vardgpu._formats.readers import read_raw
from vardgpu._prepare.layout import build_scanner

# Header, frames' names and first number; then views, rows, columns, pixel, the distances from the
# source, the first and last of our angles, and the centre.
REAL = {
    "nikon": (
        "nikon/lego/Lego_alignment test_1.xtekct", "Lego_alignment test_1_{:04d}.tif", 1,
        (1570, 1000, 1000, 0.4, 33.97571, 679.5143, -40.20631, -401.00963, 498.113),
    ),
    "old nikon": (
        "nikon/axitom/settings.xtekct", "SNO20160707_R02_01_Cu025_{:04d}.tif", 1,
        (3142, 2000, 2000, 0.2, 76.719252, 1127.464, -5.8475, -365.73292, 999.5),
    ),
    "bruker": (
        "bruker/1272/DRP_P21_3.log", "DRP_P21_3~00{:08d}.tif", 0,
        (471, 896, 1075, 0.026730, 200.709, 270.98833, 0, 188, 537),
    ),
    "old bruker": (
        "bruker/1173/MML0514A_gg_lumbar1_al_26.8um_2k_.log",
        "MML0514A_gg_lumbar1_al_26.8um_2k_{:04d}.tif", 0,
        (1200, 2240, 2240, 0.049417, 197.738, 364, 0, 239.8, 1119.5),
    ),
    "waygate": (
        "waygate/FEG230530_413.pca", "FEG230530_413{:05d}.tif", 1,
        (900, 2024, 2014, 0.2, 49.359, 807.135346, 0, 359.6, 1028.567),
    ),
    "tescan": (
        "tescan/unitom/scan settings.txt", "scan_{:06d}.tif", 0,
        (1440, 948, 960, 0.3, 149.99997, 599.9994, 0, -360, 479.458),
    ),
    "xre": (
        "tescan/unitom/data settings XRE.txt", "scan_{:06d}.tif", 0,
        (1440, 948, 960, 0.3, 149.99997, 599.9994, 0, -360, 479.458),
    ),
}  # fmt: skip
BALL = (0.35, -0.25, 0.1, 0.25, 2.0)
SHAPES = [BALL, (-0.3, 0.1, None, 0.08, 0.7)]


def described(path):
    raw = read_raw(Files(), path, LoadOptions())
    return raw, build_scanner(raw, None, {})


@pytest.mark.parametrize("vendor", REAL)
def test_real_headers_give_their_values(data, tmp_path, vendor):
    header, name, first, expected = REAL[vendor]
    shutil.copy(data / "scanners" / header, tmp_path)
    tifffile.imwrite(tmp_path / "one", np.zeros(expected[1:3], np.uint16), compression="zlib")
    for number in range(first, first + expected[0] + 1):
        (tmp_path / name.format(number)).hardlink_to(tmp_path / "one")
    raw, cone = described(tmp_path)
    assert raw.broad
    lengths = cone.pixel_size, cone.source_distance, cone.source_distance + cone.detector_distance
    found = (*cone.shape, *lengths, *np.rad2deg(cone.angles[[0, -1]]), cone.center)
    assert found == pytest.approx(expected, rel=2e-5)


def check_ball(image, grid, field):
    """The ball has its size and place, and its attenuation."""
    inside = image > BALL[4] / field / 2
    z, y, x = (np.broadcast_to(place, grid.shape)[inside].mean() for place in grid.coordinates())
    voxel = np.prod(np.broadcast_to(grid.voxel_size, 3))
    assert np.array([x, y, z]) / field == pytest.approx(BALL[:3], abs=0.02)
    assert np.cbrt(inside.sum() * voxel * 3 / 4 / np.pi) / field == pytest.approx(BALL[3], rel=0.04)
    assert np.median(image[inside]) * field == pytest.approx(BALL[4], rel=0.06)


@pytest.mark.parametrize("vendor", ["nikon", "bruker", "waygate", "tescan", "xre"])
def test_an_object_beside_a_real_header_comes_back_with_no_flag(data, tmp_path, vendor):
    """The frames are binned, and only every few are there, so that the test is quick."""
    header, name, first, (views, rows, columns, pixel, near, far, start, end, _) = REAL[vendor]
    (folder := tmp_path / "scans/part").mkdir(parents=True)
    shutil.copy(data / "scanners" / header, folder)
    size, kept = columns // 48, np.arange(0, views, views // 90)
    row = {"bruker": 528.0}.get(vendor, (rows - 1) / 2)
    cone = vg.ConeBeam(
        np.deg2rad(np.linspace(start, end, views))[kept],
        rows=rows // size,
        columns=columns // size,
        pixel_size=pixel * size,
        source_distance=near,
        detector_distance=far - near,
        center=24.3,
        center_row=(row + 0.5) / size - 0.5,
    )
    field, white = (
        24 * pixel * size * near / far,
        {"nikon": 58500, "waygate": 4420}.get(vendor, 57000),
    )
    for number, frame in zip(kept, expose(chords(cone, SHAPES, field), white), strict=True):
        tifffile.imwrite(folder / name.format(number + first), frame)
    if vendor in ("tescan", "xre"):
        tifffile.imwrite(folder / "io000000.tif", expose(np.zeros(frame.shape), white, seed=2))
        tifffile.imwrite(folder / "di000000.tif", 0 * frame)
    (outcome,) = vg.reconstruct_files(folder.parent, tmp_path / "out", device="cpu", method="fbp")
    result = vg.load_result(outcome.output)
    check_ball(result.mean, result.grid, field)
    assert not result.estimates["reversed"]
    assert result.geometry.center == pytest.approx(24.3, abs=0.3)


def test_zeiss_frames_shifts_and_cone(data, tmp_path):
    path = shutil.copy(data / "scanners/zeiss/txrm_test_chip_tomo.txrm", tmp_path / "a.txrm")
    raw, parallel = described(path)
    assert (parallel.shape, parallel.pixel_size) == ((7, 256, 256), pytest.approx(0.00015578948))
    assert np.rad2deg(parallel.angles[[0, -1]]) == pytest.approx([45.018, -44.986], abs=1e-3)
    frame = raw.views.read(np.arange(256))[0]
    assert (frame[0, :2].tolist(), round(float(frame.mean()), 1)) == ([10, 11], 65.3)
    assert raw.shifts[0] == pytest.approx([-0.2440, -0.2592], abs=1e-4)
    assert vg.load(path).counts.shape == (7, 256, 256)
    path.chmod(0o644)
    with olefile.OleFileIO(str(path), write_mode=True) as file:
        changes = {"XrayGeometry": np.int32(1), "StoRADistance": np.float32(-20)}
        for name, value in {**changes, "DtoRADistance": np.float32(60)}.items():
            size = file.get_size(f"ImageInfo/{name}")
            file.write_stream(f"ImageInfo/{name}", value.tobytes() * (size // 4))
    cone = described(path)[1]
    assert (cone.source_distance, cone.detector_distance) == (20, 60)
    assert cone.pixel_size == pytest.approx(4 * parallel.pixel_size)


def test_helsinki_sample(data):
    fan = vg.load(data / "scanners/helsinki/htc2022_ta_sparse_example.mat").geometry
    found = (*fan.shape, fan.pixel_size, fan.source_distance, fan.detector_distance, fan.center)
    assert found == pytest.approx((121, 560, 0.2, 410.66, 553.74 - 410.66, 279.5))


@pytest.mark.slow
def test_the_helsinki_disc_matches_its_segmentation_with_no_flag(data, tmp_path):
    scan, output = data / "htc2022/htc2022_ta_full.mat", tmp_path / "disc.h5"
    assert CliRunner().invoke(main, ["recon", str(scan), "-o", str(output)]).exit_code == 0
    stored = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")
    (solid,) = (array for name, array in stored.items() if name[0] != "_")
    image = vg.load_result(output).mean
    margin = (len(image) - len(solid)) // 2
    image = image[margin:-margin, margin:-margin]
    found = image > np.median(image[solid > 0]) / 2
    assert np.corrcoef(found.ravel(), solid.ravel() > 0)[0, 1] > 0.98


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_cil_nexus(tmp_path, order):
    cone = vg.ConeBeam(
        turn(72),
        rows=40,
        columns=48,
        pixel_size=2,
        source_distance=90,
        detector_distance=110,
        center=25,
    )
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.attrs["creator"] = np.bytes_("NEXUSDataWriter.py")
        entry = file.create_group("entry1/tomo_entry")
        entry["data/data"] = chords(cone, SHAPES, 20)[:, ::-1].transpose(order).astype("f4")
        labels = {f"dim{k}": ("angle", "vertical", "horizontal")[a] for k, a in enumerate(order)}
        told = {
            "geometry": "cone",
            "panel_origin": "top-left",
            "pixel_size_h": 2,
            "pixel_size_v": 2,
        }
        entry["data/data"].attrs.update(labels | told, data_type="AcquisitionData")
        entry["config/angles"] = -np.rad2deg(cone.angles) - 10
        entry["config/angles"].attrs.update(angle_unit="degree", initial_angle=10)
        vectors = {"source/position": (0, -90, 0), "detector/position": (-3, 110, 0)}
        vectors |= {"detector/direction_x": (1, 0, 0), "detector/direction_y": (0, 0, 1)}
        entry["config"].update(vectors | {"rotation_axis/direction": (0, 0, 1)})
    assert described(tmp_path / "a.nxs")[1].vectors == pytest.approx(cone.vectors)
    result = vg.reconstruct(vg.load(tmp_path / "a.nxs"), method="fbp", device="cpu")
    check_ball(result.mean, result.grid, 20)


def test_esrf_edf(tmp_path):
    geometry = vg.ParallelBeam(np.r_[turn(60, 180), 1.5, 0], rows=32, columns=48, pixel_size=0.002)
    frames = {f"rock_{k:04d}": f + 9 for k, f in enumerate(expose(chords(geometry, SHAPES)))}
    flat = np.full((32, 48), 5009, np.float32)
    frames |= {"refHST0000": flat, "refHST0060": flat, "darkend0000": 0 * flat + 45}
    for name, frame in frames.items():
        fabio.edfimage.EdfImage(frame).write(str(tmp_path / f"{name}.edf"))
    (tmp_path / "rock_.info").write_text("TOMO_N= 60\nDARK_N= 5\nScanRange= 180\nPixelSize= 2\n")
    result = vg.reconstruct(vg.load(tmp_path), method="fbp", device="cpu")
    check_ball(result.mean, result.grid, 0.048)


def test_nxtomo_distances_and_monitor(tmp_path):
    cone = vg.ConeBeam(
        turn(60), rows=4, columns=48, pixel_size=0.2, source_distance=20, detector_distance=60
    )
    lines = chords(cone, [(0, 0, None, 1.4, 0.5), (0.3, 0, None, 0.2, 1)])
    beam = np.r_[1, 1, np.linspace(0.9, 0.6, 60)]
    with h5py.File(tmp_path / "a.nx", "w") as file:
        entry = file.create_group("entry")
        frames = expose(np.r_[0 * lines[:2], lines], 4e4 * beam[:, None, None])
        entry.update({"definition": "NXtomo", "control/data": 7 * beam})
        entry["instrument/detector/data"] = frames
        entry["instrument/detector/image_key"] = [1, 1] + [0] * 60
        entry["sample/rotation_angle"] = np.r_[0, 0, np.rad2deg(cone.angles)]
        lengths = {"instrument/source/distance": -20, "instrument/detector/distance": 60}
        for name, value in {**lengths, "sample/x_pixel_size": 0.05}.items():
            entry.create_dataset(name, data=value).attrs["units"] = "mm"
    scan = vg.load(tmp_path / "a.nx", center=23.5)
    assert scan.geometry.vectors == pytest.approx(cone.vectors)
    assert np.abs(np.log(scan.flat / scan.counts) - lines).mean() < 0.02


@pytest.mark.parametrize(("name", "vendor"), [("a.nsipro", "NSI"), ("unireconstruction.xml", "RX")])
def test_a_header_that_is_not_read_is_named(tmp_path, name, vendor):
    (tmp_path / name).write_text("<a>")
    for k in range(9):
        tifffile.imwrite(tmp_path / f"a{k}.tif", np.full((4, 9), 100 + k, np.uint16))
    with pytest.raises(vg.InputError, match=vendor):
        vg.load(tmp_path)
    assert vg.load(tmp_path, pattern="a*.tif").counts.shape == (9, 4, 9)


def test_a_header_that_disagrees_or_lacks_a_key_is_refused(tmp_path):
    text = "[XTekCT]\nName=a\nProjections=2\nAngularStep=90\nSrcToObject=10,5\nSrcToDetector=40\n"
    text += "".join(f"DetectorPixels{a}=9\nDetectorPixelSize{a}=1\n" for a in "XY")
    (tmp_path / "a.xtekct").write_text(text)
    with pytest.raises(vg.InputError, match="no frames named a_"):
        vg.load(tmp_path)
    tifffile.imwrite(tmp_path / "a_0001.tif", np.ones((5, 9), np.uint16))
    with pytest.raises(vg.InputError, match="frames of 9 × 9"):
        vg.load(tmp_path)
    (tmp_path / "a.xtekct").write_text(re.sub("SrcToD.*", "", text))
    with pytest.raises(vg.InputError, match="lacks SrcToDetector"):
        vg.load(tmp_path)
