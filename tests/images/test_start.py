"""The affine start, on pairs whose true map is known."""

from functools import partial

import numpy as np
import pytest
import torch
from phantoms import bend, centred_grid, motion, pair, probes, sampled, scene
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import data as pictures
from textures import texture

from lddmm_torch import Grid, Image, Registration, read_image
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.geometry.orientation import lift_points, lower_matrix
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.normalise import prepare_pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.start import keypoints
from lddmm_torch.images.start.agreement import Judge
from lddmm_torch.images.start.overlap import without_missing
from lddmm_torch.images.start.search import find_start
from lddmm_torch.matching.guides import Guides
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn import LNCC


def volumes(fixed, moving):
    return [Volume.on(torch.device("cpu"), x) for x in prepare_pair(Subject(fixed), Subject(moving), Settings())]


def searched(fixed, moving, kind="affine", final=False):
    """The start, and the pyramid as the search leaves it."""
    pyramid = Pyramid(*volumes(fixed, moving))
    return find_start(pyramid, kind, LNCC(floor=3e-5), final), pyramid


def miss(start, truth, points):
    found = lower_matrix(start.matrix, points.shape[1])
    return np.linalg.norm(apply_matrix(found, points) - apply_matrix(truth, points), axis=1).mean()


@pytest.mark.parametrize(
    ("shape", "degrees", "shift"),
    [((96, 110), 127, [50, -20]), ((40, 44, 36), 6, [20, -5, 4]), ((64, 64, 7), 0, [33, 9, 0])],
)
def test_tiles_that_overlap_in_part_are_joined_whatever_their_contrast(shape, degrees, shift):
    grid, truth = centred_grid(shape), motion(len(shape), degrees, shift)
    moving = scene(grid, truth)
    start, _ = searched(Image(scene(grid), grid), Image(2 - moving, grid))
    points = grid.points().reshape(-1, grid.ndim)
    shared = (np.abs(apply_matrix(truth, points)) < np.array(shape) / 2).all(1)
    assert miss(start, truth, points[shared]) < 0.25
    assert shared.mean() < 0.6
    assert start.score > 2 * (start.rival_score or 5)


@pytest.mark.parametrize(("zoom", "contrast"), [(0.55, 1), (1.8, 1), (0.55, -1), (1.8, -1)])
def test_pictures_of_another_magnification_are_joined_by_their_features(zoom, contrast):
    grid, truth = centred_grid((150, 150)), motion(2, 200, [15, -10], zoom)
    start, _ = searched(Image(scene(grid), grid), Image(contrast * scene(grid, truth), grid))
    assert miss(start, truth, 2 * probes(2)) < 0.25 and "features" in start.account


@pytest.mark.parametrize(("block_is_fixed", "shift"), [(False, 0), (True, 30)])
def test_a_block_is_found_in_the_whole_at_its_own_size(block_is_fixed, shift):
    whole, block = centred_grid((46, 50, 42)), centred_grid((20, 20, 20), centre=np.array([11, -13, 9]))
    images = [Image(scene(whole), whole), Image(scene(block), Grid(block.shape, motion(3, 0, shift) @ block.affine))]
    truth, points = motion(3, 0, shift), probes(3) + block.centre
    if block_is_fixed:
        images, truth, points = images[::-1], np.linalg.inv(truth), points + shift
    assert miss(searched(*images)[0], truth, points) < 0.25


@pytest.mark.parametrize(("ndim", "torn_is_fixed"), [(2, False), (2, True), (3, False)])
def test_a_torn_subject_is_not_stretched_over_the_whole(ndim, torn_is_fixed):
    grid, truth = centred_grid((130, 140) if ndim == 2 else (44, 48, 40)), motion(ndim, 9, 2.5)

    def subject(matrix, torn):
        points = apply_matrix(np.linalg.inv(matrix), grid.points())
        inside = np.linalg.norm(points / grid.shape, axis=-1) < 0.42
        return Image(scene(grid, matrix, grain=0.35) * inside * (points[..., 0] > 0 if torn else 1), grid)

    result = Registration("fast")(subject(np.eye(ndim + 1), torn_is_fixed), subject(truth, not torn_is_fixed))
    kept = np.abs(probes(ndim)) * grid.shape[0] / 45 + 1
    assert np.linalg.norm(result.transform.map_points(kept) - apply_matrix(truth, kept), axis=1).mean() < 0.5
    assert "masked" in result.choices["start"]


@pytest.mark.parametrize("shape", [(260, 280), (72, 76, 68)])
@pytest.mark.parametrize("blank", [0, 1])
def test_a_noisy_blank_is_masked_up_to_the_tear(shape, blank):
    grid, random = centred_grid(shape), np.random.default_rng(0)
    inside = np.linalg.norm(grid.points() / shape, axis=-1) < 0.42
    values = 0.25 + 0.5 * scene(grid, grain=0.35) / scene(grid, grain=0.35).max()
    whole, torn = (
        Image(np.where(kept, values, blank) + 0.025 * random.standard_normal(shape), grid)
        for kept in (inside, inside & (grid.points()[..., 0] > 0))
    )
    pyramid = Pyramid(*volumes(whole, torn))
    kept = without_missing(pyramid, np.eye(4)).level(1).moving
    points = kept.grid.points()[..., : len(shape)]
    truth = (np.linalg.norm(points / shape, axis=-1) < 0.42) & (points[..., 0] > 0)
    assert np.count_nonzero((kept.mask[0, 0].numpy() > 0) ^ truth) < 0.01 * truth.sum()


@pytest.mark.parametrize("init", ["none", "affine"])
@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_a_missing_slab_is_left_open_and_the_rest_is_matched_as_if_it_were_masked(role, init):
    grid = centred_grid((130, 140))
    images = {
        name: Image(texture(points) * (np.linalg.norm(points / grid.shape, axis=-1) < 0.42), grid)
        for name, points in (("fixed", bend(grid.points())), ("moving", grid.points()))
    }
    kept = grid.points()[..., 1] < 15
    images[role] = Image(images[role].array * kept, grid)
    found, masked = (Registration(init=init)(**images, **more) for more in ({}, {f"{role}_mask": kept}))
    points = 2 * probes(2) - [0, 15]
    misses = [np.linalg.norm(x.transform.map_points(points) - bend(points), axis=1).mean() for x in (found, masked)]
    assert misses[0] < misses[1] + 0.1 < 0.5
    assert np.abs(found.transform.map_points([[0, 45]]) - [0, 45]).max() < 10


@pytest.mark.parametrize("head_is_fixed", [True, False])
def test_a_stripped_brain_is_not_stretched_to_the_scalp(data, head_is_fixed):
    folder = data / "brain3d-dkt-polaffini"
    head = coarse(data / "head3d-mni" / "mni_head_2mm.nii.gz"), coarse(folder / "mni_dkt_2mm.nii.gz", smooth=False)
    brain = coarse(folder / "moving_t1.nii.gz"), coarse(folder / "moving_dkt.nii.gz", smooth=False)
    (fixed, fixed_labels), (moving, moving_labels) = (head, brain) if head_is_fixed else (brain, head)
    start, _ = searched(fixed, moving)
    sizes = [np.count_nonzero(x.array) * x.grid.spacing.prod() for x in (fixed_labels, moving_labels)]
    # A scalp holds about twice the volume of its brain.
    assert np.linalg.det(start.matrix) == pytest.approx(sizes[1] / sizes[0], rel=0.25) and "masked" in start.account


def test_outlines_that_differ_by_a_deformation_are_left_to_be_matched():
    grid = centred_grid((96, 96))
    x, y = np.moveaxis(grid.points(), -1, 0)
    disc = np.hypot(x, y) < 36
    shapes = [Image(ndimage.gaussian_filter(1.0 * a, 1), grid) for a in (disc, disc & ((x < -5) | (np.abs(y) > x)))]
    assert searched(*shapes)[1].level(1).fixed.mask is None
    assert searched(*pair(3))[1].level(1).fixed.mask is None


def test_a_mirror_image_is_named_and_never_taken():
    grid = centred_grid((100, 100))
    fixed = Image(scene(grid), grid)
    start, _ = searched(fixed, Image(scene(grid, motion(2, 40, 3) @ np.diag([-1, 1, 1])), grid))
    assert np.linalg.det(start.matrix) > 0 and start.mirrored_score > 2 * start.score and "mirror" in start.notes[0]
    assert not searched(fixed, Image(scene(grid, motion(2, 40, 3)), grid))[0].notes


@pytest.mark.parametrize("ndim", [2, 3])
def test_mirrored_points_are_told_from_turned_and_from_flat_ones(ndim):
    points, flip = probes(ndim)[:8], np.diag([-1, *[1] * ndim])
    noise = np.random.default_rng(0).normal(0, 0.3, points.shape)

    def mirrored(fixed, matrix):
        return Guides(lift_points(fixed), lift_points(apply_matrix(matrix, fixed) + noise), 1.0).are_mirrored(ndim)

    assert mirrored(points, motion(ndim, 70, 5, 2) @ flip) and not mirrored(points, motion(ndim, 170, 5, 2))
    assert not mirrored(points * [0.01, 1, 1][:ndim], flip)


def test_mirrored_points_give_a_warning():
    fixed, points = sampled(centred_grid((48, 56))), probes(2)[:8]
    moving = Image(fixed.array[::-1], fixed.grid)
    result = Registration("fast")(fixed, moving, fixed_points=points, moving_points=points * [-1, 1])
    assert any("mirror image" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", [(90, 90), (26, 26, 26)])
def test_unrelated_images_score_like_chance(shape):
    """White noise has nearly independent directions, so its scores should be about standard normal."""
    grid, random = centred_grid(shape), np.random.default_rng(0)
    judge = Judge(*volumes(*(Image(random.random(shape), grid) for _ in range(2))), len(shape))
    shifts = np.tile(np.eye(4), (40, 1, 1))
    shifts[:, : len(shape), 3] = random.integers(-10, 10, (40, len(shape)))
    scores = judge(shifts)[0]
    assert abs(scores.mean()) < 0.6 and 0.7 < scores.std() < 1.5


def test_the_search_over_shifts_gives_the_score_of_the_shift_itself():
    grid, other = centred_grid((60, 50), [1, 1.3]), centred_grid((40, 70), 1.1, degrees=30)
    truth = motion(2, 0, [7, -9])
    judge = Judge(*volumes(Image(scene(grid), grid), Image(scene(other, truth), other)), 2)
    (matrix,), (score,) = judge.best_shifts(np.eye(4)[None], 1)
    assert np.abs(matrix[:2, 3] - [7, -9]).max() <= 0.65
    assert score == pytest.approx(judge(matrix[None])[0][0], rel=0.1)


KINDS = {"translation": (0, 1), "rigid": (50, 1), "similarity": (50, 1.15)}


@pytest.mark.parametrize(("ndim", "kind"), [*((2, kind) for kind in KINDS), (3, "similarity")])
def test_each_kind_finds_a_map_of_its_kind_and_gives_no_other(ndim, kind):
    grid, (degrees, zoom) = centred_grid((38, 40, 36)[:ndim], 1.5), KINDS[kind]
    truth, shear = motion(ndim, degrees, 3, zoom), np.eye(ndim + 1)
    shear[0, :2] = 1.1, 0.1
    points = probes(ndim)
    for matrix in truth, truth @ shear:
        moving = sampled(grid, partial(apply_matrix, np.linalg.inv(matrix)))
        start, _ = searched(sampled(grid), moving, kind, final=True)
        fitted = Guides(lift_points(points), lift_points(apply_matrix(matrix, points)), 1.0).least_squares(kind, ndim)
        for found in start.matrix, fitted:
            linear = found[:ndim, :ndim]
            square = np.linalg.det(linear) ** (2 / ndim) if kind == "similarity" else 1
            np.testing.assert_allclose(
                linear if kind == "translation" else linear @ linear.T, square * np.eye(ndim), atol=1e-9
            )
        if matrix is truth:
            assert miss(start, truth, points) < 0.25
            np.testing.assert_allclose(lower_matrix(fitted, ndim), truth, atol=1e-9)


def coarse(path, smooth=True):
    """An image at about 3 mm."""
    image = read_image(path)
    steps = np.round(3 / image.grid.spacing).astype(int)
    array = ndimage.uniform_filter(image.array.astype(np.float32), steps) if smooth else image.array
    array = array[*(slice(None, None, n) for n in steps)]
    return Image(array, image.grid.resliced(array.shape, 0, steps))


def test_a_rigid_start_finds_the_turn_between_subjects_of_unequal_size(data):
    folder = data / "brain3d-dkt-polaffini"
    names = "target_t1", "moving_t1", "target_dkt", "moving_dkt"
    fixed, moving, *labels = (coarse(folder / f"{name}.nii.gz", smooth=name.endswith("t1")) for name in names)
    shared = np.intersect1d(*(x.array for x in labels))[1:]
    centres = [np.array([x.grid.to_world(np.argwhere(x.array == k).mean(0)) for k in shared]) for x in labels]
    truth = Rotation.align_vectors(*(c - c.mean(0) for c in centres[::-1]))[0]
    found = Rotation.from_matrix(searched(fixed, moving, "rigid")[0].matrix[:3, :3])
    assert np.degrees((found * truth.inv()).magnitude()) < 20  # a step of the search


def test_rounding_does_not_move_the_start(data):
    fixed, moving = (coarse(data / "brain3d-ibsr18" / f"IBSR_0{number}.nii.gz") for number in (1, 3))
    scaled = Image(fixed.array * np.float32(1.0001), fixed.grid)
    brain = fixed.grid.points()[fixed.array > 0]
    assert miss(searched(scaled, moving)[0], searched(fixed, moving)[0].matrix, brain) < 0.01 * 3


def test_a_block_of_a_real_brain_keeps_its_place(data):
    brain = read_image(data / "brain3d-oasis-seg35" / "OASIS_OAS1_0455_MR1" / "aligned_norm.nii.gz")
    block = Image(brain.array[:80, :, :75], brain.grid.resliced((80, brain.grid.shape[1], 75), 0))
    assert miss(searched(brain, block)[0], np.eye(4), block.grid.points()[block.array > 0][::50]) < 0.25


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_subject_is_not_stretched_to_a_shell_that_only_the_other_has(ndim):
    grid, truth = centred_grid((110, 120) if ndim == 2 else (60, 64, 56)), motion(ndim, degrees=7, shift=2.0)
    radii = 0.36 * np.array(grid.shape)

    def subject(matrix, shell):
        radius = np.linalg.norm(apply_matrix(np.linalg.inv(matrix), grid.points()) / radii, axis=-1)
        values = np.where(radius < 1, scene(grid, matrix, grain=0.5), shell * (radius > 1.07) * (radius < 1.2))
        return Image(ndimage.gaussian_filter(values, 0.6).astype(np.float32), grid)

    start = find_start(Pyramid(*volumes(subject(np.eye(ndim + 1), 0), subject(truth, 1.3))), "affine", LNCC())
    found = apply_matrix(lower_matrix(start.matrix, ndim), probes(ndim))
    assert np.linalg.norm(found - apply_matrix(truth, probes(ndim)), axis=1).max() < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_vessels_that_are_dark_in_one_picture_and_bright_in_the_other_are_joined(seed):
    random, grid = np.random.default_rng(seed), centred_grid((256, 256))
    fundus = ndimage.gaussian_filter(pictures.retina()[..., 1] / 255, 1)
    apart = 65 * np.exp(2j * np.pi * random.random())
    truth = motion(2, random.uniform(-35, 35), [2 * apart.real, 2 * apart.imag], random.uniform(0.87, 1.15))

    def seen(points):
        return ndimage.map_coordinates(
            fundus, np.moveaxis(705 + 2 * np.add(points, [apart.real, apart.imag]), -1, 0), order=1
        )

    dark, other = seen(grid.points()), seen(apply_matrix(np.linalg.inv(truth), grid.points()))
    bright = 8 * np.maximum(ndimage.gaussian_filter(other, 6) - other, 0)
    start, _ = searched(*(Image(x + random.normal(0, s, x.shape), grid) for x, s in ((dark, 0.01), (bright, 0.04))))
    points = grid.points().reshape(-1, 2)
    assert miss(start, truth, points[(np.abs(apply_matrix(truth, points)) < 128).all(1)]) < 0.5


def test_the_features_of_a_negative_follow_from_those_of_the_picture():
    values, grid = torch.tensor(scene(centred_grid((90, 100))))[None, None, None], Grid.regular((1, 90, 100))
    own, negative = (keypoints._features(Volume(sign * values, grid)) for sign in (1, -1))
    ours, truth = (np.c_[points, descriptors] for points, descriptors, _ in (keypoints._of_negative(own), negative))
    misses = np.abs(ours[:, None] - truth).max(-1).min(1)
    assert len(ours) == len(truth) > 20 and misses.max() <= 1  # descriptors are rounded to whole numbers
