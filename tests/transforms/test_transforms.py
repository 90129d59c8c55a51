import numpy as np
import pytest
from file_cases import (
    Wave,
    assert_same_image,
    centred_grid,
    itk_field,
    itk_resample,
    make_result,
    quick,
    rotation,
    texture,
)
from hypothesis import given
from hypothesis import strategies as st

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.files import read_image
from lddmm_torch.transforms import base, slabs
from lddmm_torch.transforms.base import AffineTransform, Chain, DisplacementTransform
from lddmm_torch.transforms.slices import as_volume, grid_from_header
from lddmm_torch.transforms.tensors import reorient, resample_tensors, to_channels, to_matrices


@pytest.mark.parametrize(
    ("ours", "theirs"), [("linear", "sitkLinear"), ("cubic", "sitkBSpline"), ("label", "sitkNearestNeighbor")]
)
def test_resampling_equals_itk_up_to_the_edges(tmp_path, monkeypatch, ours, theirs):
    monkeypatch.setattr(slabs, "SLAB_VOXELS", 2000)
    case = make_result(tmp_path)
    transform = DisplacementTransform(case.wave.displacement(case.fixed_grid))
    # The moving grid reaches past the field, where both take it as zero.
    for reference, grid in [(case.fixed, case.fixed_grid), (case.moving, case.moving_grid)]:
        expected = itk_resample(case.moving, reference, itk_field(case.folder / "warp.nii.gz"), theirs)
        assert_same_image(transform.resample(read_image(case.moving), grid, ours).array, expected)


@pytest.mark.parametrize(
    ("dtype", "values"), [("i8", [-3, 2**53 + 1]), ("u4", [2**24 + 1, 2**32 - 1]), ("f4", [2, 41])]
)
def test_labels_survive_exactly(dtype, values):
    grid = centred_grid((12, 14), 1.0)
    labels = Image(np.random.default_rng(0).choice(np.array([0, *values], dtype), grid.shape), grid)
    moved = Wave(2).resample(labels, grid, "label").array
    assert moved.dtype == dtype
    assert set(moved.ravel().tolist()) == {0, *values}


def test_each_channel_of_a_long_series_is_resampled_alike():
    grid = centred_grid((9, 8), 1.0)
    series = texture(grid, base.CHANNELS_AT_ONCE + 3)
    each = [Wave(2).resample(Image(volume, grid), grid).array for volume in series.channels_first]
    np.testing.assert_array_equal(Wave(2).resample(series, grid).channels_first, each)


def test_nan_is_counted_and_does_not_spread():
    array = np.ones((9, 9))
    array[2, 2], array[5, 5] = np.nan, np.inf
    image = Image(array, Grid.regular(array.shape))
    with pytest.warns(InputWarning, match="2 NaN or infinite"):
        moved = AffineTransform(np.eye(3)).resample(image, image.grid, "cubic")
    np.testing.assert_allclose(moved.array, np.isfinite(array), atol=1e-6)
    assert np.isnan(image.array[2, 2])


@quick
@given(st.sampled_from([2, 3]), st.floats(-180, 180), st.sampled_from([1e-3, 1, 1e3]))
def test_a_field_is_inverted_at_any_turn_and_unit(ndim, degrees, unit):
    scale = AffineTransform(homogeneous(unit * np.eye(ndim), 0))
    exact = Chain([scale.inverse(), Wave(ndim), AffineTransform(homogeneous(rotation(degrees, ndim), 40)), scale])
    grid = centred_grid((14,) * ndim, 2.0, 10)
    grid = Grid(grid.shape, scale.matrix @ grid.affine)
    field = DisplacementTransform(exact.displacement(grid))
    points = grid.to_world(np.random.default_rng(0).uniform(0, 13, (50, ndim)))
    np.testing.assert_allclose(field.inverse().map_points(field.map_points(points)), points, atol=1e-3 * unit)
    np.testing.assert_allclose(exact.inverse().map_points(field.map_points(points)), points, atol=0.05 * unit)


def test_a_field_continues_with_its_affine_only_if_asked():
    affine, grid, far = Wave(3).affine, centred_grid((6, 6, 6), 1.0), [[50.0, -60, 70]]
    field = affine.displacement(grid)
    np.testing.assert_array_equal(DisplacementTransform(field).map_points(far), far)
    np.testing.assert_allclose(
        DisplacementTransform(field, beyond=affine).map_points(far), affine.map_points(far), atol=0.5
    )


def test_transforms_refuse_what_does_not_fit():
    with pytest.raises(InputError, match="singular"):
        AffineTransform(np.diag([1, 0, 1, 1]))
    with pytest.raises(InputError, match="cannot mix"):
        Chain([Wave(2), Wave(3)])
    with pytest.raises(InputError, match="is 2D but the transform is 3D"):
        Wave(3).resample(texture(Grid.regular((4, 4))), Grid.regular((4, 4, 4)))


@quick
@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3), st.floats(-180, 180))
def test_a_slice_has_one_2d_world_however_it_is_stored(order, signs, degrees):
    volume = centred_grid((5, 7, 1), [1.0, 2.0, 3.0], degrees)
    flips = homogeneous(np.diag(signs), np.where(np.array(signs) < 0, np.array(volume.shape) - 1, 0))
    affine = (volume.affine @ flips)[:, [*order, 3]]
    stored = grid_from_header(tuple(volume.shape[axis] for axis in order), affine)
    plain = grid_from_header(volume.shape, volume.affine)
    np.testing.assert_allclose(stored.plane, plain.plane, atol=1e-9)
    np.testing.assert_allclose(stored.centre, plain.centre, atol=1e-9)
    np.testing.assert_allclose(as_volume(stored).affine, affine, atol=1e-9)


def test_a_shear_turns_the_principal_direction_and_keeps_the_eigenvalues():
    shear = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]])
    values, vectors = np.linalg.eigh(to_matrices(reorient(to_channels(np.diag([1.0, 5, 2])), shear)))
    np.testing.assert_allclose(values, [1, 2, 5])
    assert abs(vectors[:, 2] @ [-1, 1, 0]) == pytest.approx(2**0.5)


def test_tensors_turn_with_a_rotation_in_every_voxel():
    turn, tensor = rotation(50), np.diag([3.0, 2, 1])
    wide, grid = centred_grid((12, 12, 12), 3.0), centred_grid((5, 4, 3), [1, -1, 2], 30)
    field = DisplacementTransform(AffineTransform(homogeneous(turn, 0)).displacement(grid))
    moved = resample_tensors(field, Image(np.broadcast_to(to_channels(tensor), (*wide.shape, 6)), wide), grid)
    assert np.abs(to_matrices(moved.array) - turn.T @ tensor @ turn).max() < 1e-4
