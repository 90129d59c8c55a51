import itertools

import numpy as np
import pytest
import torch

from lddmm_torch import Grid
from lddmm_torch.images.results.transform import FlowTransform
from lddmm_torch.matching.flow import DiscreteFlow


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(("signs", "skew"), [((1, 1, 1), 0), ((-1, 1, -1), 0), ((1, -1, 1), 1e-3), ((1, 1, 1), 0.3)])
def test_a_whole_grid_moves_as_its_points_do_however_it_lies_among_the_nodes(order, signs, skew):
    generator = np.random.default_rng(0)
    oblique, affine = (np.eye(4) + np.pad(0.2 * generator.normal(size=(3, 4)), [(0, 1), (0, 0)]) for _ in range(2))
    increments = torch.from_numpy(
        0.3 * generator.normal(size=(1, 2, 6, 7, 8, 4)).astype("f4") * np.float32([1, 1, 1, 0])
    )
    transform = FlowTransform(DiscreteFlow(increments, Grid((6, 7, 8), oblique)), affine)
    to_nodes, shape = np.eye(4), np.array([21, 19, 23])  # reaches beyond the nodes
    to_nodes[:3, :3] = np.eye(3)[:, order] * signs * [0.45, 0.5, 0.4] + skew * np.eye(3, k=1)
    to_nodes[:3, 3] = 3 - to_nodes[:3, :3] @ shape / 2
    grid = Grid(tuple(shape), oblique @ to_nodes)
    points = grid.points().reshape(-1, 3)
    expected = transform.map_points(points) - points
    np.testing.assert_allclose(transform.displacement(grid).array.reshape(-1, 3), expected, atol=1e-4)
