"""What only one image shows loses its weight, and the rest is matched as if it had been masked."""

import numpy as np
import pytest
import torch
from phantoms import centred_grid
from scipy.ndimage import binary_dilation, gaussian_filter, map_coordinates, maximum_filter
from textures import errors, noisy_pair, sway, texture

from lddmm_torch import Image, Registration, RegistrationResult, constants, read_image
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.matching.counterparts import _highest
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.report.views import Views

GRID = centred_grid((128, 128))
X, Y = np.moveaxis(GRID.points(), -1, 0)
FLAWS = {
    "dark lesion": (np.hypot(X - 15, Y + 10) < 13, 0.0),
    "bright lesion": (np.hypot(X + 20, Y) < 13, 1.6),
    "tear": ((np.abs(X + 0.3 * Y) < 4) & (np.abs(Y) < 45), 0.0),
    "lettering": ((gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 1.5) > 0) & (np.abs(X) < 9), 1.6),
}


def tissue(points):
    return 0.5 + texture(points) / 2


@pytest.mark.parametrize("side", ["fixed", "moving"])
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_left_out_as_if_it_were_masked(flaw, side):
    (region, value), (fixed, moving) = FLAWS[flaw], noisy_pair(GRID, noise=0.005, pattern=tissue)
    images = {"fixed": fixed, "moving": moving}
    images[side] = Image(np.where(region, value, images[side].array).astype(np.float32), GRID)
    free, masked = (
        Registration(init="none")(**images, **masks) for masks in ({}, {f"{side}_mask": Image(~region, GRID)})
    )
    assert errors(free).mean() < errors(masked).mean() + 0.1
    if side == "moving":
        region = map_coordinates(region * 1.0, np.moveaxis(GRID.to_index(sway(GRID.points())), -1, 0), order=1) > 0.5
    rest = ~binary_dilation(region, iterations=3) & (np.maximum(np.abs(X), np.abs(Y)) < 50)
    assert free.weights.array[region].mean() < 0.5 and free.weights.array[rest].mean() > 0.99


def test_a_lesion_in_a_volume_is_found_under_an_affine_start():
    grid = centred_grid((56, 52, 48))
    fixed, moving = noisy_pair(grid, lambda points: 1.05 * points + [3, -2, 1], noise=0.005, pattern=tissue)
    lesion = np.linalg.norm(grid.points() - [8, 0, 0], axis=-1) < 9
    result = Registration()(fixed, Image(np.where(lesion, 0, moving.array), grid))
    distance = np.linalg.norm(1.05 * grid.points() + [3, -2, 1] - [8, 0, 0], axis=-1)
    assert (
        result.weights.array[distance < 7].mean() < 0.5 < result.weights.array[(distance > 11) & (distance < 14)].min()
    )


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_the_finer_levels_of_a_costly_image_leave_a_flaw_out_too(monkeypatch, side):
    monkeypatch.setattr(constants, "COSTLY", 128**2 - 1)
    flaw, weights, settle = FLAWS["bright lesion"], {}, Mismatch.settle

    def noted(mismatch, *arguments, **options):
        settle(mismatch, *arguments, **options)
        weights[mismatch.level.grid.shape] = mismatch.weight

    monkeypatch.setattr(Mismatch, "settle", noted)
    images = dict(zip(("fixed", "moving"), noisy_pair(GRID, noise=0.005, pattern=tissue), strict=True))
    images[side] = Image(np.where(*flaw, images[side].array).astype(np.float32), GRID)
    result = Registration(init="none", device="cpu")(**images)
    finest = Orientation.standard(GRID).restore(weights[1, 128, 128][0].numpy())[0]
    points = GRID.points() if side == "fixed" else sway(GRID.points())
    distance = np.linalg.norm(points - [-20, 0], axis=-1)
    assert finest[distance < 10].max() < 0.1 and finest[(distance > 24) & (distance < 30)].min() > 0.9
    assert result.weights.array.shape == GRID.shape and result.weights.array[distance < 10].mean() < 0.5


@pytest.mark.parametrize("radius", [(0, 1, 2), (3, 4, 7), (8, 0, 20)])
def test_the_highest_value_in_each_box_is_scipys(radius):
    values = torch.randn(1, 1, 5, 11, 13, generator=torch.Generator().manual_seed(0))
    expected = maximum_filter(values[0, 0].numpy(), 2 * np.array(radius) + 1, mode="nearest")
    np.testing.assert_array_equal(_highest(values, list(radius))[0, 0], expected)


def test_what_is_only_misaligned_or_of_another_contrast_keeps_its_weight():
    fixed, moving = noisy_pair(GRID, noise=0.02)
    result = Registration(init="none")(fixed, Image(np.abs(moving.array - 0.5), GRID))
    assert result.weights.array[np.maximum(np.abs(X), np.abs(Y)) < 50].min() > 0.99


def test_an_aligned_image_like_pet_is_not_drawn_to_the_outline(data):
    """It is blurred and shows the grey matter, so its brightest rim lies inside the outline of the MRI."""
    scan, tissues = (
        read_image(data / "brain3d-ibsr18" / f"IBSR_01{part}.nii.gz").array[::2, ::2, ::2] for part in ("", "_seg")
    )
    result = Registration(init="none")(scan, gaussian_filter((tissues == 2) + 0.25 * (tissues == 3), 1.5))
    assert np.linalg.norm(result.displacement.array[scan > 0], axis=-1).mean() < 0.5


def test_the_weights_are_written_stored_and_shown(tmp_path):
    images, mask = noisy_pair(GRID), X < 20
    result = Registration(init="none")(*images, fixed_mask=Image(mask, GRID))
    assert result.weights.array[~mask].max() == 0 and result.weights.array[50, 64] == pytest.approx(1)
    result.save(tmp_path / "out")
    for stored in read_image(tmp_path / "out" / "weights.nii.gz"), RegistrationResult.load(tmp_path / "out").weights:
        np.testing.assert_array_equal(stored.array, result.weights.array)
    assert Views(result).weights() and not Views(Registration(init="none")(images[0], images[0])).weights()
