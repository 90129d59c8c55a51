"""The edge of a field of view is masked, and the edge of an object is not."""

import numpy as np
import pytest
from phantoms import centred_grid, error, motion, pair, scene
from scipy import ndimage

from lddmm_torch import Image, Registration
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.normalise import prepare_pair
from lddmm_torch.images.settings import Settings


def masks(fixed, moving):
    return [prepared.mask for prepared in prepare_pair(Subject(fixed), Subject(moving), Settings())]


def view(grid, name):
    x, y = np.moveaxis(grid.points(), -1, 0)[:2] / grid.shape[0]
    if name == "fan":
        return (np.abs(np.hypot(x + 0.55, y) - 0.6) < 0.4) & (np.abs(y) < 0.5 * (x + 0.55))
    return np.hypot(x, y) < 0.46


def mean_miss(result, truth, points):
    return np.linalg.norm(result.transform.map_points(points) - apply_matrix(truth, points), axis=1).mean()


@pytest.mark.parametrize(
    ("shape", "name", "surround"),
    [((120, 120), "circle", 0), ((120, 120), "circle", 1.3), ((120, 120), "fan", 0), ((64, 64, 9), "circle", 0)],
)
@pytest.mark.parametrize("init", ["none", "affine"])
def test_a_faint_scene_is_followed_behind_a_strong_aperture(shape, name, surround, init):
    grid = centred_grid(shape)
    truth = motion(grid.ndim, 0, np.array([2, -1.5, 0][: grid.ndim]) * (1 if init == "none" else 6))
    seen = view(grid, name)
    images = [Image(np.where(seen, 0.5 + 0.4 * scene(grid, m), surround), grid) for m in (None, truth)]
    points = grid.points()[seen]
    index = grid.to_index(apply_matrix(truth, points)).T
    points = points[ndimage.map_coordinates(seen, index, order=0)]
    assert mean_miss(Registration(init=init)(*images), truth, points) < 0.3


@pytest.mark.parametrize("marker", [-32768, -3024, 65535])
@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_padding_is_as_good_as_a_mask(marker, role):
    grid = centred_grid((68, 76))
    padded = (Image(np.pad(2000 * image.array, 10) - 1000, grid) for image in pair())
    images, seen = dict(zip(("fixed", "moving"), padded, strict=True)), np.linalg.norm(grid.points(), axis=-1) < 33
    expected = Registration("fast")(**images, **{f"{role}_mask": seen})
    found = Registration("fast")(**images | {role: Image(np.where(seen, images[role].array, marker), grid)})
    assert np.abs(found.displacement.array - expected.displacement.array).mean() < 0.05
    assert error(found) < 0.45


def test_padding_that_cuts_through_the_subject_is_masked():
    grid = centred_grid((90, 90))
    whole, seen = Image(400 * scene(grid), grid), view(grid, "circle")
    prepared = prepare_pair(Subject(whole), Subject(Image(np.where(seen, whole.array, -32768), grid)), Settings())[1]
    assert prepared.mask.sum() == seen.sum() and np.ptp(prepared.values[0][prepared.mask > 0]) > 0.9


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_outline_of_a_subject_is_kept(ndim):
    fixed, moving = pair(ndim)
    assert masks(fixed, moving) == masks(fixed, fixed) == [None, None]


@pytest.mark.parametrize("background", [0, -1000])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_outline_of_a_uniform_object_is_kept(background, noise):
    grid = centred_grid((64, 64))
    level = 1 + np.random.default_rng(0).normal(0, noise, grid.shape)
    discs = (Image(np.where(view(grid, "circle"), x, background), grid) for x in (level, level.T))
    assert masks(*discs) == [None, None]


@pytest.mark.parametrize("core", [0.25, 0.7])
def test_objects_with_a_uniform_outer_layer_are_not_taken_for_padded_scans(core):
    radius = np.linalg.norm(centred_grid((64, 64)).points(), axis=-1)
    fixed, moving = ((radius < size).astype(np.uint8) + (radius < core * size) for size in (24, 17))
    assert masks(*(Image(100.0 * x, centred_grid((64, 64))) for x in (fixed, moving))) == [None, None]
    result = Registration()(100.0 * fixed, 100.0 * moving, fixed_labels=fixed, moving_labels=moving)
    assert min(result.dice.values()) > 0.9


@pytest.mark.parametrize("shift", [(6, 0), (-4, 5)], ids=str)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_lines_that_are_burnt_into_both_images_do_not_hold_the_subject(shift, noise):
    grid, random, truth = centred_grid((130, 140)), np.random.default_rng(0), motion(2, 0, shift)
    lines = (np.indices(grid.shape) % 24 < 2).any(0)
    images = [
        Image(np.where(lines, 3, scene(grid, m)) + random.normal(0, noise, grid.shape), grid) for m in (None, truth)
    ]
    assert mean_miss(Registration()(*images), truth, grid.points()[20:-20, 20:-20].reshape(-1, 2)) < 0.5


def test_a_bright_part_that_keeps_still_is_no_mark():
    fixed, moving = pair()
    disc = np.linalg.norm(fixed.grid.points(), axis=-1) < 6
    assert masks(*(Image(np.where(disc, 3, image.array), image.grid) for image in (fixed, moving))) == [None, None]
