"""The measurements behind the choice of a kernel and the verdict, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from textures import texture

from lddmm_torch import Grid
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.images import model
from lddmm_torch.images.kernels import default_kernel
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.softness import Evidence
from lddmm_torch.images.uncertainty.figures import overlap_of_boxes
from lddmm_torch.matching.evidence import FineDetail, local_fit, weighted_mean
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import distance, positions
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import Volume, spanning_grid
from lddmm_torch.ops.layout import index_grid

GRID = Grid.regular((1, 60, 60))
Y, X = np.indices((60, 60))
MIDDLE = (np.minimum(X, Y) >= 10) & (np.maximum(X, Y) < 50)


def pyramid_of(fixed, moving, mask=MIDDLE):
    fixed, moving, mask = (torch.tensor(x, dtype=torch.float32).reshape(1, 1, 1, 60, 60) for x in (fixed, moving, mask))
    return Pyramid(Volume(fixed, GRID, mask), Volume(moving, GRID))


def shifted(voxels=0.0):
    return NodeMap.of(torch.tensor([0, 0, voxels, 0.0]).expand(1, 60, 60, 4), GRID, np.eye(4))


def explained_share(level, found):
    explained, variance, weight = local_fit(level, found)
    return weighted_mean(explained, weight * variance)


def wave(position, period=5):
    """A window is five voxels wide, so by default each holds one whole period."""
    return 0.2 * np.cos(2 * np.pi * position / period)


@pytest.mark.parametrize("degrees", [0, 30, 60, 90, 180])
def test_the_explained_share_is_the_squared_correlation(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    level = pyramid_of(0.5 + wave(X), 0.4 + cos * wave(X) + sin * wave(Y)).level(1)
    assert explained_share(level, shifted()) == pytest.approx(cos**2, abs=0.005)  # the floor on variance takes 0.003


@pytest.mark.parametrize("voxels", [0, 1, 2])
def test_the_explained_share_is_taken_under_the_map_and_within_the_mask(voxels):
    moving = np.where(Y < 5, wave(Y), wave(X - 2))
    level = pyramid_of(0.5 + wave(X), 0.5 + moving).level(1)
    assert explained_share(level, shifted(voxels)) == pytest.approx(
        np.cos(2 * np.pi * (voxels - 2) / 5) ** 2, abs=0.005
    )


@pytest.mark.parametrize(
    ("coarse", "fine", "voxels", "expected"),
    [(1, 1, 0, 1), (-1, -1, 0, 1), (1, -1, 0, -1), (1, -1, 1, 1), (1, 1, 1, -1)],
    ids=["the same", "reversed contrast", "detail out of step", "brought into step", "put out of step"],
)
def test_fine_detail_must_agree_in_the_sense_in_which_the_rest_does(coarse, fine, voxels, expected):
    """A shift by one voxel reverses the chequers and leaves the wave. The blur parts the two to about 4%."""
    slow, chequers = wave(Y, 18), 0.1 * (-1.0) ** (X + Y)
    level = pyramid_of(0.5 + slow + chequers, 0.5 + coarse * slow + fine * chequers).level(1)
    assert FineDetail(level).agreement(shifted(voxels)) == pytest.approx(expected, abs=0.04)


def test_unrelated_detail_does_not_agree_although_the_rest_does():
    """The 1600 voxels make chance about 1/40, and what the blur leaves of the wave adds under 0.01."""
    first, second = 0.5 + wave(Y, 18) + np.random.default_rng(0).normal(0, 0.08, (2, 60, 60))
    assert FineDetail(pyramid_of(first, second).level(1)).agreement(shifted()) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("share", [0.4, 0.7, 1.0])
def test_the_evidence_on_a_ripple_that_a_map_has_followed_in_part(share):
    """For a small ripple the unexplained share is the noise's plus a multiple of (1 − α·share)²."""
    ripple = 0.3 * np.sin(2 * np.pi * Y / 6)
    level = pyramid_of(0.5 + wave(X + ripple, 10), 0.5 + wave(X, 10)).level(1)
    shift = torch.zeros(1, 60, 60, 4)
    shift[0, ..., 2] = torch.from_numpy(share * ripple)
    evidence = Evidence.of(level, NodeMap.of(shift, GRID, np.eye(4)), (shifted(1.0), shifted(-0.5)))
    assert evidence.persistence == pytest.approx(4 * (1 - share) / (2 - share), abs=0.1)
    assert evidence.gain > 0 and evidence.disagreement == pytest.approx(1.5)


def test_the_softness_is_monotonic_and_has_no_jump():
    """So a change in the last digits of an image cannot give it another kernel."""
    steps = np.linspace(0, 3, 3001)
    for name, sign in ("gain", 1), ("persistence", 1), ("disagreement", -1):
        changes = np.diff([replace(Evidence(0.3, 1, 0.3), **{name: value}).softness for value in steps])
        assert (sign * changes >= 0).all() and 0 < np.abs(changes).max() < 0.03


def test_positions_and_distances_of_a_linear_map_on_another_grid():
    box = Grid.regular((9, 13, 11), (3.0, 1.0, 2.0))
    nodes, matrix = spanning_grid(box, (4, 5, 6)), homogeneous(np.eye(3) + 0.05 * np.tri(3), [1.0, -2, 0.5])
    reached = np.pad(nodes.to_index(apply_matrix(matrix, nodes.points())), [(0, 0)] * 3 + [(0, 1)])
    found = NodeMap(torch.tensor(reached, dtype=torch.float32)[None], nodes, np.diag([2.0, 2, 2, 1]))
    truth, here = apply_matrix(matrix, box.points()), positions(found, box)
    np.testing.assert_allclose(here[0, ..., :3], box.to_index(truth), atol=1e-4)
    lengths = distance(here, positions(found.at_rest(), box), box)[0, 0]
    np.testing.assert_allclose(lengths, np.linalg.norm(truth - box.points(), axis=-1), atol=1e-4)


def test_the_whole_map_of_a_shift_and_its_inverse():
    points, shift, settings = GRID.points()[0, ..., 1:], np.array([2.0, -1.5]), Settings()
    pyramid = pyramid_of(texture(points + shift), texture(points), np.ones_like(MIDDLE))
    parts = default_kernel(settings), model.default_similarity(settings)
    solver = Solver(pyramid, model.model_of(settings, *parts, pyramid))
    descent = solver.solve(model.plan_of(settings, pyramid, Orientation.standard(GRID)))
    for backwards, sign in (True, 1), (False, -1):
        found = positions(descent.map_of(descent.blocks, backwards), GRID)
        moved = (found - index_grid(GRID.shape, found))[0, 0, ..., 1:3].numpy()
        assert np.linalg.norm(moved[MIDDLE] - sign * shift, axis=-1).mean() < 0.25  # a tenth of the shift


@pytest.mark.parametrize(("voxels", "share"), [(0, 1), (30, 0.5), (45, 0.25), (70, 0)])
def test_the_overlap_of_boxes(voxels, share):
    """It is sampled at twelve places along each axis."""
    overlap = overlap_of_boxes(pyramid_of(X, X), homogeneous(np.eye(3), [0, 0, voxels]))
    assert overlap == pytest.approx(share, abs=1 / 24)
