"""TIFF as people store it, and tables of angles as instruments write them."""

import os

import numpy as np
import pytest
import tifffile
from spheres import chords, expose, scanner, turn

import vardgpu as vg
from vardgpu._formats.tables import read_angles

GEOMETRY, _ = scanner("parallel", turn(30, 180), rows=14, columns=32)
VIEWS = expose(chords(GEOMETRY))
FLATS = expose(np.zeros((3, 14, 32)), seed=1)
PLAIN = {"gain": 1, "rings": False, "spots": False, "angles": "0:180"}


def write(folder, name, frames, **options):
    for number, frame in enumerate(frames):
        (path := folder / name.format(number)).parent.mkdir(exist_ok=True, parents=True)
        tifffile.imwrite(path, frame, photometric="minisblack", **options)


@pytest.mark.parametrize("axes", ["y:theta:x", "theta:x:y", "x:theta:y", "y:x:theta"])
@pytest.mark.parametrize("stacked", [True, False])
def test_any_order_of_axes(tmp_path, axes, stacked):
    stored = VIEWS.transpose([("theta", "y", "x").index(name) for name in axes.split(":")])
    write(tmp_path, "image_{}.tif", [stored] if stacked else stored, compression="zlib")
    scan = vg.load(tmp_path, axes=axes, flats=5000, rows="2:9", views="1::2", **PLAIN)
    np.testing.assert_array_equal(scan.counts, VIEWS[1::2, 2:9])


def test_sinograms_are_found_by_name_or_refused_by_content(tmp_path):
    write(tmp_path / "named", "sino_{}.tif", VIEWS.transpose(1, 0, 2))
    np.testing.assert_array_equal(vg.load(tmp_path / "named", flats=5000, **PLAIN).counts, VIEWS)
    write(tmp_path / "bare", "image_{}.tif", VIEWS.transpose(1, 0, 2))
    with pytest.raises(vg.InputError, match="look like sinograms"):
        vg.load(tmp_path / "bare", flats=5000, **PLAIN)
    alone = vg.load(tmp_path / "bare/image_3.tif", flats=5000, **PLAIN)
    np.testing.assert_array_equal(alone.counts, VIEWS[:, 3])


@pytest.mark.parametrize(
    ("views", "flat", "dark"),
    [
        ("scan_{:06d}.tif", "io{:06d}.tif", "di{:06d}.tif"),
        ("dark_chocolate_{}.tif", "flat_{}.tif", "dark_{}.tif"),
        ("white_oak_proj_{}.tif", "white_oak_ff_{}.tif", "white_oak_dark_{}.tif"),
        ("flatfish_{}.tif", "ref_{}.tif", "offset_{}.tif"),
        ("projections/a{}.tif", "open_beam/a{}.tif", "DarkCurrent/a{}.tif"),
    ],
)
def test_references_by_other_names_and_samples_by_ours(tmp_path, views, flat, dark):
    write(tmp_path, views, VIEWS + 7)
    write(tmp_path, flat, FLATS + 7)
    write(tmp_path, dark, np.full((2, 14, 32), 7, np.uint16))
    write(tmp_path, "align_{}.tif", VIEWS[:3])
    scan = vg.load(tmp_path, **PLAIN)
    np.testing.assert_array_equal(scan.counts, VIEWS)
    assert (scan.estimates["flats"], scan.estimates["darks"]) == (3, 2)
    assert "align_*.tif" in scan.estimates["notes"][0]


@pytest.mark.parametrize(
    "name",
    [
        lambda k, a: f"rock_{a:.3f}_{k:03d}.tif",
        lambda k, a: f"rock_{k:03d}_{a:.3f}.tif",
        lambda k, a: f"rock_{a - 90:.3f}deg.tif",
        lambda k, a: f"20240102_rock_{a:07.3f}_{k:04d}".replace(".", "_") + ".tif",
    ],
)
def test_angles_in_the_names(tmp_path, name):
    degrees = (np.arange(30) * 111.246 % 180).round(3)
    for k, angle in enumerate(degrees):
        tifffile.imwrite(tmp_path / name(k, angle), VIEWS[k])
    scan = vg.load(tmp_path, flats=5000, center=15.5, **{**PLAIN, "angles": None, "align": False})
    found = np.rad2deg(scan.geometry.angles)
    order = np.argsort(found)
    np.testing.assert_allclose(found[order] - found.min(), np.sort(degrees), atol=1e-6)
    np.testing.assert_array_equal(scan.counts[order], VIEWS[np.argsort(degrees)])


def test_parts_and_imagej_stacks_are_read_whole_or_refused(tmp_path):
    write(tmp_path / "parts", "views_{}.tif", np.split(VIEWS, [12, 24]))
    tifffile.imwrite(tmp_path / "big.tif", VIEWS, imagej=True, byteorder=">", truncate=True)
    for path in (tmp_path / "parts", tmp_path / "big.tif"):
        np.testing.assert_array_equal(vg.load(path, flats=5000, **PLAIN).counts, VIEWS)
    for path, cut in ((tmp_path / "parts", "parts/views_2.tif"), (tmp_path / "big.tif", "big.tif")):
        os.truncate(tmp_path / cut, (tmp_path / cut).stat().st_size * 2 // 3)
        with pytest.raises(vg.InputError, match="cut short"):
            vg.load(path, flats=5000, **PLAIN)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Projs\tFrames\tExposure(ms)\n4\t1\t500\nProj\tAngle(deg)\tTime(s)", "{k}\t{a}\t{k}.5"),
        ("Proj\tAngle(deg)", "{k}:\t {a}"),
        ("# frame  time (s)  angle (deg)", "{k}  {k}.5  {a}"),
        ("index,time,theta\n-,s,deg", "{k},{k}.5,{a}"),
        ("acquisition 2.4\nImgNr\tRotPos\tU\tTime", "{k}\t{a}\t100\t2023-05-30 16:51:50"),
        ("n;tilt angle;rotation angle;angle step", "{k};0;{a};1.5"),
    ],
)
def test_tables_with_several_headings_and_columns(tmp_path, head, row):
    angles = [0.25, 10.5, 20.75, 31.0]
    rows = (row.format(k=k + 1, a=angle) for k, angle in enumerate(angles))
    (tmp_path / "a.txt").write_text("\n".join([head, *rows]))
    assert read_angles(tmp_path / "a.txt")[0].tolist() == angles
