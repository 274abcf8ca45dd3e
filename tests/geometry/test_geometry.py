import numpy as np
import pytest
from reference import relative_error
from scanners import ANGLES, CONE, FAN, SCANNERS

import vardgpu as vg
from vardgpu._geometry.base import optics_of


def test_the_documented_orientation():
    geometry = vg.ConeBeam([0.4], **CONE)
    source, centre, across, up = geometry.vectors.reshape(4, 3)
    np.testing.assert_allclose(source, 31 * np.array([np.sin(0.4), -np.cos(0.4), 0]))
    np.testing.assert_allclose(centre, -17 / 31 * source)
    np.testing.assert_allclose(across, 1.7 * np.array([np.cos(0.4), np.sin(0.4), 0]))
    np.testing.assert_allclose(up, [0, 0, 1.7])
    z, y, x = vg.Grid((3, 5, 7)).coordinates()
    assert (z.flat[0], y.flat[0], x.flat[0]) == (-1, 2, -3)


@pytest.mark.parametrize(
    "geometry",
    [
        vg.ConeBeam(ANGLES, center=3, center_row=6, detector_tilt=(0.3, 0.2, -0.1), **CONE),
        vg.ConeBeam(ANGLES, center=3, center_row=6, axis_tilt=0.5, **CONE),
        vg.Laminography(ANGLES, rows=9, columns=14, center=3, center_row=6, axis_tilt=0.5),
        vg.FanBeam(ANGLES, columns=14, center=3, curved=True, **FAN),
    ],
)
def test_the_centre_pixel_sees_the_origin(geometry):
    point, direction = optics_of(geometry).lines(np.array([3]), np.array([6]))
    np.testing.assert_allclose(np.cross(point, direction), 0, atol=1e-12)


def test_a_helix_rises_by_its_pitch():
    heights = vg.ConeBeam(np.linspace(0, 4 * np.pi, 9), pitch=3, **CONE).vectors[:, 2]
    np.testing.assert_allclose(heights, np.linspace(-3, 3, 9))


@pytest.mark.parametrize("kind", ["cone", "parallel3d"])
@pytest.mark.parametrize("rows", [6, 9])
def test_astras_plain_and_vector_volumes_agree(kind, rows):
    astra = pytest.importorskip("astra")
    plain = astra.create_proj_geom(
        kind, 1.3, 1.0, rows, 14, ANGLES, *((40, 20) if kind == "cone" else ())
    )
    volume = astra.create_vol_geom(8, 10, 6)
    x = np.random.default_rng(0).random((6, 8, 10))
    one, other = (
        vg.Projector(*vg.from_astra(g, volume), "cpu").forward(x)
        for g in (plain, astra.geom_2vec(plain))
    )
    assert one.shape == (11, rows, 14)
    assert relative_error(one, other) < 1e-6


def test_astras_shifted_volume_is_part_of_a_larger_centred_one():
    astra = pytest.importorskip("astra")
    cone = astra.create_proj_geom("cone", 1.3, 1.1, 12, 20, ANGLES, 40, 20)
    small = vg.from_astra(cone, astra.create_vol_geom(4, 3, 2, 1, 4, -1, 3, 0, 2))
    x = np.random.default_rng(0).random((2, 4, 3))
    large = np.zeros((4, 6, 8))
    large[2:, :4, 5:] = x
    expected = vg.Projector(*vg.from_astra(cone, astra.create_vol_geom(6, 8, 4)), "cpu").forward(
        large
    )
    assert relative_error(vg.Projector(*small, "cpu").forward(x), expected) < 1e-6


def test_default_grids():
    turn = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    assert vg.ParallelBeam(turn / 2, columns=50, rows=3, center=20).default_grid() == vg.Grid(
        (3, 50, 50)
    )
    assert vg.ParallelBeam(turn, columns=50, center=4.5).default_grid() == vg.Grid((90, 90))
    grid = vg.ConeBeam(
        turn, rows=8, columns=20, pixel_size=7, source_distance=100, detector_distance=600
    ).default_grid()
    assert grid.shape == (8, 20, 20)
    assert grid.voxel_size == pytest.approx(1)


def _vectors(**changes):
    vectors = SCANNERS["cone"][0].vectors.copy()
    for start, value in changes.values():
        vectors[2, start : start + 3] = value
    return vg.VectorGeometry(vectors, beam="cone", rows=9, columns=14)


FAULTS = {
    "degrees": lambda: vg.ParallelBeam(np.arange(180.0), columns=8),
    "looks like degrees": lambda: vg.ConeBeam(np.arange(0, 720.0, 2), pitch=1, **CONE),
    "entry 1 is NaN": lambda: vg.ParallelBeam([0, np.nan], columns=8),
    "one angle for each view": lambda: vg.ParallelBeam([], columns=8),
    "columns must be a whole number": lambda: vg.ParallelBeam(ANGLES, columns=8.5),
    "pixel_size must be greater than zero": lambda: vg.ParallelBeam(
        ANGLES, columns=8, pixel_size=0
    ),
    "cannot be negative": lambda: vg.FanBeam(ANGLES, columns=8, **{**FAN, "detector_distance": -5}),
    "axis_tilt is 30": lambda: vg.Laminography(ANGLES, rows=4, columns=8, axis_tilt=30),
    "column step of view 2 is a zero vector": lambda: _vectors(u=(6, 0)),
    "edge-on": lambda: _vectors(u=(6, [0, 0, 1])),
    "source is inside the grid": lambda: vg.Projector(SCANNERS["fan"][0], vg.Grid((80, 80))),
    "never sees the grid: every": lambda: vg.Projector(
        vg.ParallelBeam(ANGLES, columns=8, center=90), vg.Grid((8, 8))
    ),
    "never sees the grid in view 0": lambda: vg.Projector(
        vg.VectorGeometry([[0, -30, 0, -60, 1, 0]], beam="fan", columns=8), vg.Grid((8, 8))
    ),
    "one slice for each row": lambda: vg.Projector(SCANNERS["stack-3"][0], vg.Grid((4, 8, 8))),
    "needs \\(z, y, x\\)": lambda: vg.Projector(SCANNERS["cone"][0], vg.Grid((8, 8))),
    "shape must be": lambda: vg.Grid((8,)),
    "Reorder its axes": lambda: vg.Projector(*SCANNERS["fan"], "cpu").forward(np.ones((16, 13))),
    "real numbers": lambda: vg.Projector(*SCANNERS["fan"], "cpu").forward(
        np.ones((13, 16), complex)
    ),
    "device is 'gpu'": lambda: vg.Projector(*SCANNERS["fan"], "gpu"),
    "in that order": lambda: vg.from_astra({"GridRowCount": 4}, {"type": "parallel"}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message):
    with pytest.raises(vg.InputError, match=message):
        FAULTS[message]()


def test_golden_angles_and_long_helices_are_radians():
    assert vg.ParallelBeam(np.arange(200) * np.pi * (5**0.5 - 1) / 2, columns=8).shape == (200, 8)
    assert vg.ConeBeam(np.arange(0, 200, 0.1), pitch=1, **CONE).shape == (2000, 9, 14)
