"""The edges of the image, and the ends of the volume."""

import numpy as np
from common import binned
from reference import relative_error

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._operators.filters import filter_edges


def trued(image, variance, device="cpu"):
    backend = select(device)
    with backend.active():
        mean, variance = (
            backend.upload(np.broadcast_to(a, image.shape).astype(np.float32)[..., None])
            for a in (image, variance)
        )
        return backend.download(filter_edges(backend, mean, variance, backend.empty(mean.shape)))[
            ..., 0
        ]


def test_a_rippled_edge_comes_nearer_to_the_true_one(cuda_device):
    y, x = vg.Grid((320, 320), 1 / 8).coordinates()
    truth = binned(1.0 * (np.hypot(x - 0.3, y / 0.8) < 15), 8)
    noise = np.random.default_rng(0).normal(0, 0.1, truth.shape) * (truth % 1 > 0)
    image = (truth + noise).clip(0, 1)
    found = trued(image, 0.01)
    assert relative_error(found, truth) < 0.9 * relative_error(image, truth)
    assert (found.min(), found.max()) == (0, 1)
    np.testing.assert_allclose(trued(image, 0.01, cuda_device), found, atol=1e-5)


def test_slopes_and_sure_steps_are_left_alone():
    y, x = np.indices((20, 23))
    np.testing.assert_allclose(trued(x + 0.5 * y, 1.0)[3:-3, 3:-3], (x + 0.5 * y)[3:-3, 3:-3], 1e-5)
    np.testing.assert_array_equal(trued(1.0 * (x > y), 0.0), x > y)


def test_the_end_slices_are_as_sure_as_the_rest():
    angles = np.arange(32) * np.pi / 32
    plane = vg.ParallelBeam(angles, columns=32)
    image = 0.1 * vg.phantom(plane.default_grid(), "inserts")
    counts = vg.simulate(image, plane, plane.default_grid(), photons=1e3, device="cpu").counts
    stack = vg.Scan(counts[:, None].repeat(6, 1), 1e3, vg.ParallelBeam(angles, columns=32, rows=6))
    result = vg.reconstruct(stack, device="cpu", features=False)
    for image in (result.mean, result.variance):
        assert max(relative_error(some, image[2]) for some in image) < 1e-3


def test_an_edge_is_filtered_whichever_way_it_faces(device):
    y, x = vg.Grid((160, 160), 1 / 8).coordinates()
    disc = binned(1.0 * (np.hypot(x - 0.3, y) < 6), 8)
    backend, errors = select(device), []
    for axis in range(3):
        truth = np.expand_dims(disc, axis).repeat(20, axis)
        noise = np.random.default_rng(0).normal(0, 0.1, truth.shape) * (truth % 1 > 0)
        image = (truth + noise).clip(0, 1).astype(np.float32)
        with backend.active():
            mean, variance = backend.upload(image), backend.upload(0 * image + 0.01)
            found = backend.download(
                filter_edges(backend, mean, variance, backend.empty(mean.shape))
            )
        inner = np.s_[3:-3, 3:-3, 3:-3]
        errors.append(
            relative_error(found[inner], truth[inner]) / relative_error(image[inner], truth[inner])
        )
    assert max(errors) < min(0.9, 1.15 * min(errors))
