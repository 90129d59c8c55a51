"""The search over displacements finds motion that is larger than the structure, whatever the contrast."""

import json

import numpy as np
import pytest
import torch
from phantoms import centred_grid, least_determinant, motion, scene

from lddmm_torch import Registration
from lddmm_torch.geometry.orientation import lift_grid, lift_matrix
from lddmm_torch.matching.displacements import searched_map
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume


def volume(values, grid, mask=None):
    grid = lift_grid(grid)
    tensors = (x if x is None else torch.tensor(x, dtype=torch.float32).view(1, 1, *grid.shape) for x in (values, mask))
    return Volume(next(tensors), grid, next(tensors))


def found_shifts(fixed, moving, world=None):
    """In the fixed world, at the nodes that are in the middle half of the image."""
    found = searched_map(Pyramid(fixed, moving).level(1), np.eye(4) if world is None else world)
    points = found.grid.points()
    shifts = found.grid.to_world(found.nodes[0, ..., :3].numpy()) - points
    offsets = np.abs(points - found.grid.centre)
    return shifts[(offsets <= offsets.max((0, 1, 2)) / 2).all(-1)]


@pytest.mark.parametrize(
    ("shape", "spacing", "shift"),
    [((50, 46), 1, (3, -4)), ((30, 28, 26), 1, (3, -2, 4)), ((6, 40, 36), (3, 1, 1), (0, 4, -3))],
    ids=["2D", "3D", "thin"],
)
def test_a_shift_of_a_whole_period_is_found_in_reversed_contrast(shape, spacing, shift):
    grid = centred_grid(shape, np.array(spacing, float))
    fixed, moving = scene(grid, grain=0.8), 1.2 - scene(grid, motion(len(shape), shift=np.array(shift)), grain=0.8)
    shifts = found_shifts(volume(fixed, grid), volume(moving, grid))
    assert np.abs(shifts[:, : len(shape)] - shift).max() < 0.5


def test_the_search_follows_the_affine_start():
    grid, start = centred_grid((50, 46)), motion(2, degrees=70, shift=2.0)
    fixed, moving = scene(grid, grain=0.6), scene(grid, start @ motion(2, shift=np.array([-3, 2])), grain=0.6)
    shifts = found_shifts(volume(fixed, grid), volume(moving, grid), lift_matrix(start))
    assert np.abs(shifts[:, :2] - (-3, 2)).max() < 0.5


@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
def test_what_is_masked_has_no_say(side):
    grid = centred_grid((50, 46))
    shown = grid.points()[..., 0] < 0
    images = [scene(grid, grain=0.8), scene(grid, motion(2, shift=np.array([0, 3])), grain=0.8)]
    images[side] = np.where(shown, images[side], images[1 - side])  # there, no motion would match
    volumes = [volume(image, grid, shown if number == side else None) for number, image in enumerate(images)]
    assert np.abs(found_shifts(*volumes)[:, :2] - (0, 3)).mean() < 0.25


def test_blank_images_stay_at_rest():
    blank = volume(np.ones((20, 22)), centred_grid((20, 22)))
    assert np.abs(found_shifts(blank, blank)).max() < 1e-4


def test_a_heart_in_two_contrasts_is_matched_as_well_as_by_the_best_peer(data):
    case = json.loads((data / "cases.json").read_text())["heart-lge-2"]
    result = Registration(init=case["init"])(**{key: data / path for key, path in case.items() if key != "init"})
    assert result.evidence["disagreement"] > 1
    assert np.mean(list(result.dice.values())) >= 0.783 and least_determinant(result.displacement) > 0
