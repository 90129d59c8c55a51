"""The error map, and `lddmm check`, against deformations that are known."""

import json

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from phantoms import bend, centred_grid
from scipy import stats
from textures import noisy_pair, texture

from lddmm_torch import (
    Grid,
    Image,
    InputError,
    Registration,
    RegistrationResult,
    RegistrationWarning,
    check_transform,
    read_image,
    read_transform,
    write_image,
)
from lddmm_torch.images.uncertainty.error_model import widened
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.transforms.base import DisplacementTransform


def auroc(bound, is_bad):
    return stats.mannwhitneyu(bound[is_bad], bound[~is_bad]).statistic / (is_bad.sum() * (~is_bad).sum())


def field_of(vectors, grid):
    return DisplacementTransform(Image(vectors.astype(np.float32), grid))


def bump(grid, centre, width, height=5.0):
    """(*shape, d), along the first axis of the world."""
    size = height * np.exp(-((grid.points() - centre) ** 2).sum(-1) / (2 * width**2))
    return size[..., None] * np.eye(grid.ndim)[0]


@pytest.fixture(scope="module", params=[(96, 90), (44, 42, 40)], ids=["2D", "3D"])
def known(request):
    grid = centred_grid(request.param)
    return *noisy_pair(grid, bend), bend(grid.points()) - grid.points()


def test_the_bound_covers_a_known_deformation_and_changes_nothing_else(known):
    fixed, moving, truth = known
    result, plain = (Registration(init="none", error_map=asked)(fixed, moving) for asked in (True, False))
    assert plain.error is None and result.uncertainty is None and result.error.grid.matches(fixed.grid)
    np.testing.assert_array_equal(result.displacement.array, plain.displacement.array)
    inner = (slice(6, -6),) * fixed.grid.ndim
    error, bound = np.linalg.norm(result.displacement.array - truth, axis=-1)[inner], result.error.array[inner]
    assert np.mean(error <= bound) >= 0.8
    assert np.median(bound) < np.median(np.linalg.norm(truth, axis=-1)[inner])  # or it would say nothing


def test_every_result_states_its_error_and_keeps_it(known, tmp_path):
    fixed, moving, truth = known
    inner = (slice(6, -6),) * fixed.grid.ndim
    for settings in {}, {"transform": "rigid"}:
        result = Registration(init="none", **settings)(fixed, moving)
        errors = np.linalg.norm(result.displacement.array - truth, axis=-1)[inner]
        median, high = result.expected_error
        assert np.median(errors) / 3 < median < 3 * np.median(errors) and median < high
    result.save(tmp_path / "out")
    assert RegistrationResult.load(tmp_path / "out").expected_error == (median, high)


def test_the_bound_grows_where_the_images_cannot_decide():
    grid = centred_grid((150, 96))

    def pattern(points):
        """Texture, then stripes, then flat ground."""
        third = np.digitize(points[..., 0], [-25, 25])
        return np.choose(third, [texture(points), texture(points * [0, 1]), 0.6])

    bound = Registration(init="none", error_map=True)(*noisy_pair(grid, bend, 0.01, pattern)).error.array
    textured, striped, flat = (np.median(bound[start : start + 20, 10:-10]) for start in (15, 65, 115))
    assert textured < striped < flat


def test_the_bound_is_in_world_units_and_blind_to_intensity_scale():
    fixed, moving = noisy_pair(centred_grid((64, 60)), bend)
    wide = Grid(fixed.grid.shape, np.diag([4, 4, 1]) @ fixed.grid.affine)
    registration = Registration(init="none", error_map=True)
    scaled = registration(Image(fixed.array * 1024, wide), Image(moving.array / 64, wide))
    np.testing.assert_allclose(scaled.error.array, 4 * registration(fixed, moving).error.array, rtol=0.02)


def test_the_bound_is_high_where_the_images_have_no_counterpart():
    grid = centred_grid((96, 90))
    fixed, moving = noisy_pair(grid, bend)
    radius = np.linalg.norm(grid.points() - 12, axis=-1)
    other = Image(np.where(radius < 16, fixed.array[::-1, ::-1], fixed.array), grid)
    bound = Registration(init="none", error_map=True)(other, moving).error.array
    judged = (radius < 12) | (radius > 20)
    assert auroc(bound[judged], radius[judged] < 12) >= 0.77


@pytest.mark.filterwarnings("ignore::lddmm_torch.RegistrationWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"strings": 2, "string_iterations": None},
        {"similarity": "mind"},
        {"transform": "rigid"},
        {"along": "i"},
        {"iterations": (4,)},
        {"shooting": True, "time_steps": 2, "iterations": (3, 2)},
    ],
    ids=str,
)
def test_every_kind_of_registration_has_a_bound(settings):
    images = noisy_pair(centred_grid((48, 44)), bend)
    bound = Registration(init="none", error_map=True, keep_failed=True, **settings)(*images).error.array
    assert np.isfinite(bound).all() and bound.min() > 0


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("gap", [0, 0.5, 2, 10])
def test_a_bound_seen_from_beside_is_the_quantile_of_a_noncentral_chi(ndim, gap):
    variance = 1 / stats.chi2.ppf(0.9, ndim)
    exact = np.sqrt(variance * stats.ncx2.ppf(0.9, ndim, gap**2 / variance + 1e-9))
    assert float(widened(torch.tensor(1.0), torch.tensor(float(gap)))) == pytest.approx(exact, rel=0.05)


@pytest.mark.filterwarnings("ignore::lddmm_torch.RegistrationWarning")
def test_check_finds_a_bump_in_a_good_field_and_leaves_the_field_alone(known):
    fixed, moving, truth = known
    wrong = bump(fixed.grid, 4, 6)
    result = check_transform(fixed, moving, field_of(truth + wrong, fixed.grid))
    np.testing.assert_allclose(result.displacement.array, truth + wrong, atol=1e-3)
    size = np.linalg.norm(wrong, axis=-1)
    assert auroc(result.error.array, size > 2.5) >= 0.95
    assert np.mean(result.error.array[size > 2.5] >= size[size > 2.5]) >= 0.8


def test_check_judges_a_good_a_folded_and_a_wrong_transform():
    grid = centred_grid((96, 90))
    images, truth = noisy_pair(grid, bend), bend(grid.points()) - grid.points()
    assert check_transform(*images, field_of(truth, grid)).verdict == "good"
    with pytest.warns(RegistrationWarning, match="folds in"):
        assert check_transform(*images, field_of(truth + bump(grid, 0, 2, 8), grid)).folded_voxels > 0
    with pytest.warns(RegistrationWarning):
        shifted = check_transform(*images, [[1, 0, 20], [0, 1, 0], [0, 0, 1]])
    assert shifted.verdict != "good" and np.median(shifted.error.array) > 15
    with pytest.raises(InputError, match="NaN"):
        check_transform(*images, field_of(truth * np.nan, grid))


@pytest.mark.parametrize("ndim", [2, 3])
def test_check_counts_folds_between_neighbours(ndim):
    grid = centred_grid((48, 44, 20)[:ndim])
    vectors = np.zeros((*grid.shape, ndim))
    vectors[::2, ..., 0], vectors[1::2, ..., 0] = 1.2, -1.2
    with pytest.warns(RegistrationWarning):
        result = check_transform(*noisy_pair(grid, lambda points: points), field_of(vectors, grid))
    assert result.folded_voxels == 24 * np.prod(np.subtract(grid.shape[1:], 1)) and any(
        "folds in" in text for text in result.verdict.reasons
    )


@pytest.mark.parametrize("number", [0, 2, 4])
def test_check_names_a_reversed_and_a_shifted_warp_in_its_own_words(data, number):
    folders = sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[number : number + 2]
    images = [read_image(folder / "slice_norm.nii.gz") for folder in folders]
    right, grid = Registration(init="none")(*images), images[0].grid
    assert check_transform(*images, right.transform).verdict == "good"
    for wrong, cause in (
        (right.inverse, "The inverse"),
        (field_of(right.displacement.array + np.array([0, 6]), grid), "shifted"),
    ):
        with pytest.warns(RegistrationWarning, match=cause):
            result = check_transform(*images, wrong)
        assert not any("--" in text for text in result.verdict.reasons) and result.expected_error.median > 3


def test_the_command_checks_a_chain_of_itk_files_and_its_folder_opens(tmp_path, lddmm):
    grid = centred_grid((64, 60))
    fixed, moving = noisy_pair(grid, bend)
    moving = Image(moving.array, grid.resliced(grid.shape, [3, 0]))
    write_image(fixed, tmp_path / "f.nii")
    write_image(moving, tmp_path / "m.nii")
    write_displacement(Image((bend(grid.points()) - grid.points()).astype(np.float32), grid), tmp_path / "w.nii")
    shift = (moving.grid.centre - grid.centre) * -1  # as LPS
    sitk.WriteTransform(sitk.AffineTransform([1, 0, 0, 1], shift.tolist()), str(tmp_path / "a.mat"))
    out = tmp_path / "out"
    lddmm("check", *(tmp_path / name for name in ("f.nii", "m.nii", "a.mat")), "--then", tmp_path / "w.nii", "-o", out)
    assert json.loads((out / "result.json").read_text())["verdict"] == "good"
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Error map" in page and f"Checked: {tmp_path / 'a.mat'}, then {tmp_path / 'w.nii'}" in page
    truth, loaded = bend(grid.points()) - grid.points() - shift, RegistrationResult.load(out)
    np.testing.assert_allclose(read_transform(out / "warp.nii.gz").field.array, truth, atol=1e-3)
    np.testing.assert_allclose(loaded.displacement.array, truth, atol=1e-3)
    np.testing.assert_array_equal(loaded.error.array, read_image(out / "error.nii.gz").array)
    there = loaded.transform.map_points([[3.0, -5.0]])
    np.testing.assert_allclose(loaded.inverse.map_points(there), [[3, -5]], atol=0.01)
