"""The upright cone's loops against the general ones, at heights where their short cuts apply."""

from unittest import mock

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

import vardgpu as vg


@settings(max_examples=40, deadline=None, derandomize=True)
@example(37, 14, 0.8, 0)  # the level row runs along a face
@given(st.integers(14, 50), st.integers(14, 50), st.floats(0.8, 4.5), st.integers(-6, 6))
def test_tall_cones_match_the_general_projector(rows, slices, height, pitch):
    lengths = {"source_distance": 90, "detector_distance": 90, "pixel_size": (height, 2.1)}
    geometry = vg.ConeBeam(np.linspace(0.1, 6, 5), rows=rows, columns=9, pitch=pitch, **lengths)
    grid, random = vg.Grid((slices, 8, 8), support="box"), np.random.default_rng(0)
    volume, rays = random.random(grid.shape), random.random(geometry.shape)
    upright = vg.Projector(geometry, grid, "cpu")
    with mock.patch("vardgpu._operators.views.is_upright", return_value=False):
        general = vg.Projector(geometry, grid, "cpu")
    for run in (lambda A: A.forward_pair(volume, volume), lambda A: A.back_pair(rays)):
        for ours, expected in zip(run(upright), run(general), strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-4 * expected.max())
