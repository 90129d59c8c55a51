import nibabel as nib
import numpy as np
import pytest
from file_cases import LPS, Wave, centred_grid, rotation, save_nifti

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.images.tensors import read_tensors, write_tensors
from lddmm_torch.io.transforms.affines import write_affine
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.io.transforms.files import read_transform
from lddmm_torch.transforms.base import AffineTransform
from lddmm_torch.transforms.tensors import resample_tensors, to_matrices


@pytest.fixture
def sitk():
    return pytest.importorskip("SimpleITK")


def assert_equals_itk(ours, theirs, atol=1e-5):
    signs = LPS[: ours.ndim]
    points = np.random.default_rng(0).uniform(-4, 4, (10, ours.ndim))
    expected = [theirs.TransformPoint(point) for point in (points * signs).tolist()]
    np.testing.assert_allclose(ours.map_points(points) * signs, expected, atol=atol)


@pytest.mark.parametrize("suffix", [".mat", ".tfm", ".txt"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_affines_pass_to_and_from_itk(tmp_path, sitk, suffix, ndim):
    path = tmp_path / f"a{suffix}"
    write_affine(Wave(ndim).affine, path)
    assert_equals_itk(Wave(ndim).affine, sitk.ReadTransform(path))
    centred = sitk.AffineTransform((2 * rotation(30, ndim)).ravel().tolist(), [1, 2, 3][:ndim], [9, -8, 7][:ndim])
    sitk.WriteTransform(centred, path)
    assert_equals_itk(read_transform(path), centred)


@pytest.mark.parametrize("suffix", [".mat", ".tfm", ".h5"])
def test_rigid_and_composite_transforms_of_itk(tmp_path, sitk, suffix):
    transform = sitk.Euler3DTransform([4, 5, 6], 0.1, 0.5, -0.3, [1, 2, 3])
    if suffix != ".mat":
        write_displacement(Wave(3).displacement(centred_grid((9, 9, 9), 3.0, 20)), tmp_path / "warp.nii")
        field = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "warp.nii", sitk.sitkVectorFloat64))
        transform = sitk.CompositeTransform([transform, field])
    sitk.WriteTransform(transform, tmp_path / f"a{suffix}")
    assert_equals_itk(read_transform(tmp_path / f"a{suffix}"), transform)


def test_a_plain_matrix_is_greedys(tmp_path):
    np.savetxt(tmp_path / "a.mat", Wave(3).affine.matrix)
    with pytest.warns(InputWarning, match="FLIRT"):
        np.testing.assert_array_equal(read_transform(tmp_path / "a.mat").matrix, Wave(3).affine.matrix)


@pytest.mark.parametrize(("intent", "expected"), [(1007, [-1, -2, 3]), (1006, [1, 2, 3])])
def test_the_intent_says_whether_vectors_are_lps(tmp_path, intent, expected):
    image = nib.Nifti1Image(np.ones((3, 3, 3, 1, 3)) * [1, 2, 3], np.eye(4))
    image.header.set_intent(intent)
    nib.save(image, tmp_path / "a.nii")
    np.testing.assert_array_equal(read_transform(tmp_path / "a.nii").map_points([[0, 0, 0]]), [expected])


def test_a_4d_field_with_no_intent_is_not_guessed_at(tmp_path):
    with pytest.raises(InputError, match="fsl:FILE"):
        read_transform(save_nifti(tmp_path / "a.nii", np.zeros((3, 3, 3, 3))))


def test_real_affines_equal_itk(data, sitk):
    paths = [path for path in (data / "transforms-ants-itk").glob("*.*") if path.suffix != ".md"]
    assert paths
    for path in paths:
        assert_equals_itk(read_transform(path), sitk.ReadTransform(path))


@pytest.mark.parametrize(
    ("order", "shape", "stored"),
    [
        ("ants", (1, 6), [2, -0.1, 1, 0.3, -0.2, 3]),
        ("fsl", (6,), [2, 0.1, -0.3, 1, -0.2, 3]),
        ("mrtrix", (6,), [1, 2, 3, 0.1, 0.2, 0.3]),
    ],
)
def test_each_tensor_layout_has_its_order_and_axes(tmp_path, order, shape, stored):
    affine = homogeneous([[0, -2, 0], [2, 0, 0], [0, 0, 2]], 0)  # voxel x is world y; the determinant is positive
    path = save_nifti(tmp_path / "a.nii", np.ones((2, 2, 2, *shape)) * stored, affine)
    tensors = read_tensors(path, order)
    np.testing.assert_allclose(tensors.array[0, 0, 0], [1, 0.1, 2, 0.2, 0.3, 3], atol=1e-6)
    write_tensors(tensors, tmp_path / "b.nii", order)
    np.testing.assert_allclose(nib.load(tmp_path / "b.nii").get_fdata(), nib.load(path).get_fdata(), atol=1e-6)


@pytest.mark.parametrize("order", ["fsl", "mrtrix"])
def test_the_order_of_a_4d_tensor_is_told_from_its_signs(tmp_path, order):
    roots = np.random.default_rng(0).normal(size=(5, 5, 5, 3, 3))
    rows, columns = np.triu_indices(3) if order == "fsl" else ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
    path = save_nifti(tmp_path / "a.nii", (roots @ roots.swapaxes(-1, -2))[..., rows, columns])
    np.testing.assert_array_equal(read_tensors(path).array, read_tensors(path, order).array)
    with pytest.raises(InputError, match="cannot tell the order"):
        read_tensors(save_nifti(path, np.ones((5, 5, 5, 6))))


def median_angle(first, second, mask):
    a, b = (np.linalg.eigh(to_matrices(image.array[mask]))[1][..., -1] for image in (first, second))
    return np.median(np.degrees(np.arccos(np.abs((a * b).sum(-1)).clip(0, 1))))


@pytest.mark.parametrize("name", ["pitch", "yaw"])
def test_one_head_in_three_orientations_has_the_same_fibres(data, tmp_path, lddmm, name):
    folder = data / "dti3d-prisma"
    ortho, output = read_tensors(folder / "ortho_DT.nii.gz"), tmp_path / "moved.nii"
    white = read_image(folder / "ortho_FA.nii.gz").array > 0.5
    write_affine(AffineTransform(np.eye(4)), identity := tmp_path / "identity.mat")
    common = ["apply", identity, folder / f"{name}_DT.nii.gz", "--reference", ortho.name, "-o", output]
    assert lddmm(*common, "--tensor").returncode == 0
    white &= read_image(output).array.any(axis=-1)
    turned = median_angle(ortho, read_tensors(output), white)
    with pytest.warns(InputWarning, match="--tensor"):
        lddmm(*common, "--overwrite")
    unturned = median_angle(ortho, read_tensors(output), white)
    assert turned < 6 < 12 < unturned


def test_a_real_head_turned_by_the_transform_has_its_fibres_turned_back(data):
    ortho = read_tensors(data / "dti3d-prisma/ortho_DT.nii.gz")
    np.testing.assert_allclose(
        read_tensors(data / "dti3d-prisma/ortho_tensor_fsl.nii.gz").array, ortho.array, atol=1e-8
    )
    # Pitch's voxels under ortho's header are a head that has really turned, by the difference of the headers.
    pitch = read_image(data / "dti3d-prisma/pitch_DT.nii.gz")
    posed = type(ortho)(pitch.array * np.array([1, -1, 1, -1, 1, 1], "f4"), ortho.grid)  # from LAS to RAS
    turn = AffineTransform(ortho.grid.affine @ np.linalg.inv(pitch.grid.affine))
    moved = resample_tensors(turn, posed, ortho.grid)
    white = (read_image(data / "dti3d-prisma/ortho_FA.nii.gz").array > 0.5) & moved.array.any(axis=-1)
    assert median_angle(ortho, moved, white) < 6
