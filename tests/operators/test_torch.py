"""The projector as a PyTorch function."""

import numpy as np
import pytest
import torch

import vardgpu as vg
from vardgpu.torch import back_project, project

GRID = vg.Grid((3, 6, 6))
CONE = vg.ConeBeam(
    np.arange(5.0), rows=4, columns=7, pixel_size=1.7, source_distance=20, detector_distance=10
)


@pytest.mark.parametrize(("function", "shape"), [(project, GRID.shape), (back_project, CONE.shape)])
def test_gradients_of_both_orders(function, shape):
    projector = vg.Projector(CONE, GRID, "cpu")
    values = torch.rand(shape, dtype=torch.float64, generator=torch.manual_seed(0)).requires_grad_()
    # The operator is linear, so a long step loses nothing and drowns float32's rounding.
    options = {"eps": 0.5, "atol": 1e-5, "rtol": 1e-4}
    assert torch.autograd.gradcheck(lambda x: function(projector, x), values, **options)
    assert torch.autograd.gradgradcheck(lambda x: function(projector, x), values, **options)


def test_batches_and_wrong_shapes():
    projector, images = vg.Projector(CONE, GRID, "cpu"), torch.rand(2, 3, *GRID.shape)
    views = project(projector, images)
    assert (views.shape, views.dtype) == ((2, 3, *CONE.shape), torch.float32)
    np.testing.assert_array_equal(views[1, 2], projector.forward(images[1, 2].numpy()))
    with pytest.raises(vg.InputError, match="must end in"):
        project(projector, images[..., 1:])
