"""The quadratic B-spline that a descent samples, against SciPy's and against its own differences."""

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from lddmm_torch.ops import cpu, reference
from lddmm_torch.ops.layout import Placement
from lddmm_torch.ops.splines import spline_band

SHAPES = [(7, 9, 12), (1, 20, 5), (2, 3, 1)]


def sampled(back_end, image, points):
    """Values (n,) and slopes (3, n) at points (3, n)."""
    spline = reference.separable(image[None, ..., None], tuple(map(spline_band, image.shape)))[..., 0]
    nodes = torch.nn.functional.pad(points.T, (0, 1))[None, None, None]
    placement = Placement.spanning(*[nodes.shape[1:4]] * 2)
    values, slopes = back_end.warp(spline[None], nodes, placement, torch.eye(4).to(image), True, None, 2)
    return values.flatten(), slopes.reshape(3, -1)


def image_and_points(shape, dtype):
    random = np.random.default_rng(0)
    points = random.uniform(0, 1, (3, 300)) * (np.array(shape)[:, None] - 1)
    return torch.tensor(random.normal(size=shape), dtype=dtype), torch.tensor(points, dtype=dtype)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("back_end", [cpu, reference])
def test_it_is_the_spline_through_the_voxels(shape, back_end):
    image, points = image_and_points(shape, torch.float32)
    mirrored = np.pad(image.numpy(), 16, "symmetric")  # SciPy's own mirroring is inexact on short axes
    expected = map_coordinates(mirrored, points.numpy() + 16, order=2, mode="reflect")
    np.testing.assert_allclose(sampled(back_end, image, points)[0], expected, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_its_slope_is_its_derivative_and_never_jumps(shape):
    image, points = image_and_points(shape, torch.float64)
    points = (2 * (1.5 * points - 2)).round() / 2  # on every voxel and knot, and beyond the faces
    slopes = sampled(reference, image, points)[1]
    for axis, step in enumerate(1e-5 * torch.eye(3, dtype=torch.float64)[..., None]):
        (above, right), (below, left) = (sampled(reference, image, points + sign * step) for sign in (1, -1))
        torch.testing.assert_close((above - below) / 2e-5, slopes[axis], rtol=0, atol=1e-3)
        torch.testing.assert_close(left, right, rtol=0, atol=1e-3)
