import functools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import chords, dense_matrix, lines, relative_error
from scanners import ANGLES, CONE, FAN, SCANNERS, paper_scanner

import vardgpu as vg
from vardgpu._geometry.base import optics_of, selected


@functools.cache
def matrix_of(name):
    return dense_matrix(*SCANNERS[name])


def check_operators(projector, matrix, tolerance=1e-5):
    random = np.random.default_rng(1)
    x, v = random.normal(size=(2, *projector.grid.shape))
    y = random.normal(size=projector.geometry.shape)
    squares = matrix * matrix
    found = [projector.forward(x), projector.forward_squared(v), *projector.forward_pair(x, v)]
    found += [projector.back(y), projector.back_squared(y), *projector.back_pair(y)]
    expected = [matrix @ x.ravel(), squares @ v.ravel()] * 2 + [
        y.ravel() @ matrix,
        y.ravel() @ squares,
    ] * 2
    for got, wanted in zip(found, expected, strict=True):
        assert got.dtype == np.float32
        assert relative_error(got.ravel(), wanted) < tolerance


def check_transposes(projector):
    random = np.random.default_rng(2)
    x, y = random.normal(size=projector.grid.shape), random.normal(size=projector.geometry.shape)
    for forward, back in zip(projector.forward_pair(x, x), projector.back_pair(y), strict=True):
        typical = np.linalg.norm(forward)  # of either product, since y has unit variance
        assert abs(np.vdot(forward, y) - np.vdot(x, back)) <= 1e-5 * typical


@pytest.mark.parametrize("name", SCANNERS)
def test_operators_match_a_dense_matrix(name, device):
    projector = vg.Projector(*SCANNERS[name], device)
    check_operators(projector, matrix_of(name))
    check_transposes(projector)


@pytest.mark.parametrize("name", ["fan", "stack-21", "cone-laminography"])
def test_the_baseline_instruction_set_agrees(name, monkeypatch):
    monkeypatch.setenv("VARDGPU_CPU", "baseline")
    check_operators(vg.Projector(*SCANNERS[name], "cpu"), matrix_of(name))


@pytest.mark.parametrize("name", [name for name in SCANNERS if "stack" not in name])
def test_an_off_centre_box_projects_to_its_chords(name, device):
    geometry, grid = SCANNERS[name]
    box = (slice(1, 4), slice(2, 6), slice(4, 7))[-len(grid.shape) :]
    image = np.zeros(grid.shape)
    image[box] = 1
    places = [np.broadcast_to(axis, grid.shape)[box] for axis in grid.coordinates()][::-1]
    half = np.broadcast_to(grid.voxel_size, len(places))[::-1] / 2
    low, high = np.full((2, 1, 3), [[[-1.0]], [[1.0]]])
    low[0, : len(half)] = [place.min() for place in places] - half
    high[0, : len(half)] = [place.max() for place in places] + half
    projector = vg.Projector(geometry, vg.Grid(grid.shape, grid.voxel_size, support="box"), device)
    assert (
        relative_error(projector.forward(image).ravel(), chords(*lines(geometry), low, high)[:, 0])
        < 1e-5
    )


@given(
    ny=st.integers(1, 20),
    nx=st.integers(1, 20),
    columns=st.integers(1, 30),
    pixel=st.floats(0.3, 2.5),
    seed=st.integers(0, 999),
)
def test_random_fans_match_a_dense_matrix(device, ny, nx, columns, pixel, seed):
    angles = np.random.default_rng(seed).uniform(-7, 7, 5)
    geometry = vg.FanBeam(
        angles, columns=columns, center=(columns - 0.9) / 2, **{**FAN, "pixel_size": pixel}
    )
    grid = vg.Grid((ny, nx))
    check_operators(vg.Projector(geometry, grid, device), dense_matrix(geometry, grid))


def test_precision_holds_on_a_large_grid(device):
    geometry = vg.ParallelBeam([1e-4, 0.3, np.pi / 4, 1.57], columns=3, pixel_size=2.3)
    grid = vg.Grid((8000, 12), support="box")
    check_operators(vg.Projector(geometry, grid, device), dense_matrix(geometry, grid))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("columns", "side"), [(9, 8), (8, 9)])
def test_rays_along_edges_count_once(device, columns, side, dtype):
    geometry = vg.ParallelBeam((np.arange(4) * np.pi / 2).astype(dtype), columns=columns - 2)
    projector = vg.Projector(geometry, vg.Grid((side, side), support="box"), device)
    np.testing.assert_allclose(projector.forward(np.ones((side, side))), side, rtol=1e-6)
    check_transposes(projector)


def test_rays_along_faces_and_edges_in_space_count_once(device):
    geometry = vg.Laminography(np.arange(4) * np.pi / 2, rows=5, columns=5, axis_tilt=0)
    projector = vg.Projector(geometry, vg.Grid((6, 6, 6), support="box"), device)
    np.testing.assert_allclose(projector.forward(np.ones((6, 6, 6))), 6, rtol=1e-6)
    check_transposes(projector)
    cone = vg.ConeBeam(np.arange(8) * np.pi / 4, **{**CONE, "columns": 9})
    check_transposes(vg.Projector(cone, vg.Grid((6, 6, 6)), device))


def test_rays_that_graze_or_miss_and_a_detector_on_the_axis(device):
    geometry = vg.FanBeam(
        ANGLES, columns=90, pixel_size=0.37, source_distance=20, detector_distance=0
    )
    grid = vg.Grid((7, 8), support="box")
    check_operators(vg.Projector(geometry, grid, device), dense_matrix(geometry, grid))


@pytest.mark.parametrize("center_shift", [0, 0.37, 28, -28])
@pytest.mark.parametrize(("columns", "side"), [(100, 32), (100, 33), (101, 32), (101, 33)])
def test_a_point_lands_where_the_formula_says(columns, side, center_shift):
    angles = np.arange(12) * np.pi / 6
    center = (columns - 1) / 2 + center_shift
    # A ray cannot tell where in a voxel it is, so a fraction of a column needs finer voxels.
    finer = 50 if center_shift % 1 else 1
    grid = vg.Grid((finer * side, finer * side), 1 / finer)
    y, x = grid.coordinates()
    spot = np.exp(-((x - 6.5) ** 2 + (y - 4) ** 2) / 6)
    rays = vg.Projector(
        vg.ParallelBeam(angles, columns=columns, center=center), grid, "cpu"
    ).forward(spot)
    expected = center + 6.5 * np.cos(angles) + 4 * np.sin(angles)
    np.testing.assert_allclose(rays @ np.arange(columns) / rays.sum(axis=1), expected, atol=0.02)


@pytest.mark.parametrize(
    ("views", "columns", "rows"), [(1, 9, 1), (2, 4097, None), (2561, 3, None)]
)
def test_odd_sizes(device, views, columns, rows):
    geometry = vg.ParallelBeam(
        0.1 + np.arange(views) * 1.2e-3, columns=columns, rows=rows, pixel_size=9 / columns
    )
    grid = vg.Grid((1, 6, 7) if rows else (6, 7))
    check_operators(vg.Projector(geometry, grid, device), dense_matrix(geometry, grid))


@pytest.mark.parametrize("name", ["fan", "cone"])
def test_batches_of_views_give_the_whole(name, monkeypatch):
    monkeypatch.setattr("vardgpu._backends.cpu.CpuBackend.batch_rays", 1)
    monkeypatch.setattr("vardgpu._operators.projector.BATCH_RAYS", 1)
    projector = vg.Projector(*SCANNERS[name], "cpu")
    assert projector._views.batch < len(projector.geometry.vectors)
    check_operators(projector, matrix_of(name))


def test_any_array_layout_gives_the_same_and_is_left_alone(device):
    projector = vg.Projector(*SCANNERS["cone"], device)
    x = np.random.default_rng(0).integers(0, 99, projector.grid.shape).astype(np.float32)
    frozen = x.copy()
    frozen.flags.writeable = False
    forms = [
        x[::-1].copy()[::-1],
        np.asfortranarray(x),
        x.astype(">f8"),
        x.astype(np.uint8),
        frozen,
        x.tolist(),
    ]
    expected = projector.forward(x)
    for form in forms:
        np.testing.assert_array_equal(projector.forward(form), expected)
        np.testing.assert_array_equal(form, frozen)
    np.testing.assert_array_equal(x, frozen)


@pytest.mark.parametrize("name", SCANNERS)
def test_wide_beams_are_transposes_and_agree_between_back_ends(name, cuda_device):
    cpu, cuda = (
        vg.Projector(*SCANNERS[name], d, detector_width=True) for d in ("cpu", cuda_device)
    )
    x = np.random.default_rng(0).normal(size=cpu.grid.shape)
    for found, expected in zip(cuda.forward_pair(x, x), cpu.forward_pair(x, x), strict=True):
        assert relative_error(found, expected) < 1e-5
    check_transposes(cpu)
    check_transposes(cuda)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("parallel", 1e-3), ("fan", 0.01), ("curved", 0.01), ("cone", 0.06)]
)
def test_wide_beams_average_many_rays_before_squaring(name, tolerance):
    geometry, grid = SCANNERS[name]
    count = 64 if optics_of(geometry).planar else 5
    shifts = (np.arange(count) + 0.5) / count - 0.5
    pairs = [(c, r) for c in shifts for r in ([0] if optics_of(geometry).planar else shifts)]
    matrix = sum(dense_matrix(geometry, grid, column_shift=c, row_shift=r) for c, r in pairs) / len(
        pairs
    )
    projector = vg.Projector(geometry, grid, "cpu", detector_width=True)
    x = np.random.default_rng(0).random(grid.shape)
    assert relative_error(projector.forward(x).ravel(), matrix @ x.ravel()) < tolerance
    assert relative_error(projector.forward_squared(x).ravel(), matrix**2 @ x.ravel()) < tolerance


def test_linear_operator_solves_with_scipy():
    geometry, grid = SCANNERS["parallel-box"]
    projector = vg.Projector(geometry, grid, "cpu")
    x = np.random.default_rng(0).random(grid.shape).ravel()
    operator = projector.as_linear_operator()
    assert (
        relative_error(scipy.sparse.linalg.lsqr(operator, operator @ x, iter_lim=500)[0], x) < 0.01
    )
    squared = projector.as_linear_operator(squared=True)
    assert relative_error(squared @ x, matrix_of("parallel-box") ** 2 @ x) < 1e-5


def astra_matrix(kind, proj_geom, vol_geom):
    astra = pytest.importorskip("astra")
    projector = astra.create_projector(kind, proj_geom, vol_geom)
    matrix = scipy.sparse.csr_array(
        astra.matrix.get(astra.projector.matrix(projector)), dtype=float
    )
    astra.clear()
    return matrix


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("kind", ["line", "line_fanflat"])
def test_operators_match_astra(kind, shifted, device):
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(30, 34, *((-13, 21, -18, 12) if shifted else ()))
    scanner = (
        ("parallel", 0.9, 50, ANGLES) if kind == "line" else ("fanflat", 1.4, 50, ANGLES, 80, 50)
    )
    scanner = astra.create_proj_geom(*scanner)
    scanner = astra.geom_postalignment(scanner, 1.3) if shifted else scanner
    projector = vg.Projector(*vg.from_astra(scanner, volume), device)
    check_operators(projector, astra_matrix(kind, scanner, volume), 2e-4)


def test_the_papers_geometry_matches_astra():
    astra = pytest.importorskip("astra")
    geometry, grid = paper_scanner()
    geometry = selected(geometry, slice(3, None, 49))
    scanner = astra.create_proj_geom(
        "fanflat_vec", 512, geometry.vectors[:, [0, 1, 3, 4, 6, 7]].copy()
    )
    matrix = astra_matrix(
        "line_fanflat", scanner, astra.create_vol_geom(256, 256, -100, 100, -100, 100)
    )
    projector, x = vg.Projector(geometry, grid, "cpu"), vg.phantom(grid, "textured")
    mean, squared = projector.forward_pair(x, x)
    assert relative_error(mean.ravel(), matrix @ x.ravel()) < 2e-4
    assert relative_error(squared.ravel(), (matrix * matrix) @ x.ravel()) < 2e-4


def test_wide_beams_match_astras_strips():
    astra = pytest.importorskip("astra")
    scanner, volume = (
        astra.create_proj_geom("parallel", 2.0, 20, ANGLES),
        astra.create_vol_geom(24, 24),
    )
    projector = vg.Projector(*vg.from_astra(scanner, volume), "cpu", detector_width=True)
    check_operators(projector, astra_matrix("strip", scanner, volume), 2e-4)


def test_the_middle_row_of_a_cone_is_astras_fan(device):
    astra = pytest.importorskip("astra")
    cone = astra.create_proj_geom("cone", 1.4, 1.1, 5, 40, ANGLES, 80, 50)
    volume = np.random.default_rng(0).random((7, 22, 26))
    rays = vg.Projector(*vg.from_astra(cone, astra.create_vol_geom(22, 26, 7)), device).forward(
        volume
    )
    fan = astra.create_proj_geom("fanflat", 1.4, 40, ANGLES, 80, 50)
    matrix = astra_matrix("line_fanflat", fan, astra.create_vol_geom(22, 26))
    assert relative_error(rays[:, 2].ravel(), matrix @ volume[3].ravel()) < 2e-4


@pytest.mark.parametrize("shape", [(20, 37), (19, 515)])
def test_a_slice_in_sheared_tiles_matches_a_stack_in_plain_ones(shape):
    angles, random = np.linspace(0, np.pi, 61, endpoint=False), np.random.default_rng(0)
    one, stack = (
        vg.Projector(
            vg.ParallelBeam(angles, columns=530, rows=rows),
            vg.Grid((rows, *shape), support="box"),
            "cpu",
        )
        for rows in (1, 8)
    )
    x, y = random.random((1, *shape)), random.random((61, 1, 530))
    found = *one.forward_pair(x, x), *one.back_pair(y)
    x, y = x.repeat(8, axis=0), y.repeat(8, axis=1)
    expected = [a[:, :1] for a in stack.forward_pair(x, x)] + [a[:1] for a in stack.back_pair(y)]
    for ours, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-5 * plain.max())
