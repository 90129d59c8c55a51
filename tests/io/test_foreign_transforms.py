"""Splines, and the files of elastix, FreeSurfer and SPM, with those tools or their libraries as the judges."""

import re
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from file_cases import LPS, centred_grid, rotation, texture
from phantoms import pair

from lddmm_torch import InputError, InputWarning, Registration, read_image, read_transform, write_image
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.transforms.base import AffineTransform

MATRIX = homogeneous(rotation(12) * [1.1, 0.9, 1], [2, -3, 1])


def inside(grid, count=200):
    return grid.to_world(np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (count, grid.ndim)))


@pytest.mark.parametrize("suffix", [".tfm", ".mat", ".h5"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bspline_maps_points_as_in_itk_and_back(tmp_path, suffix, ndim):
    sitk, random = pytest.importorskip("SimpleITK"), np.random.default_rng(0)
    domain = sitk.Image([20, 24, 16][:ndim], sitk.sitkUInt8)
    domain.SetDirection(rotation(25, ndim).ravel().tolist())
    theirs = sitk.BSplineTransformInitializer(domain, [3, 4, 2][:ndim])
    theirs.SetParameters(random.uniform(-1.5, 1.5, theirs.GetNumberOfParameters()).tolist())
    if suffix == ".h5":
        theirs = sitk.CompositeTransform([sitk.TranslationTransform(ndim, [3, 1, 2][:ndim]), theirs])
    sitk.WriteTransform(theirs, path := str(tmp_path / f"a{suffix}"))
    ours, signs = read_transform(path), LPS[:ndim]
    index = random.uniform(-8, 30, (300, ndim))
    points = np.array([domain.TransformContinuousIndexToPhysicalPoint(at) for at in index.tolist()])
    np.testing.assert_allclose(
        ours.map_points(points * signs) * signs, list(map(theirs.TransformPoint, points)), atol=1e-6
    )
    within = points[((index > 2) & (index < 14)).all(1)] * signs
    np.testing.assert_allclose(ours.inverse().map_points(ours.map_points(within)), within, atol=1e-3)


def by_elastix(folder, ndim, *stages):
    """The last file of parameters, from a few steps on a pair of oblique images."""
    if not shutil.which("elastix"):
        pytest.skip("needs the programs elastix and transformix")
    grid = centred_grid((24, 28, 20)[:ndim], [1.8, 1.5, 2][:ndim], 20)
    for name, image in zip("fm", pair(ndim), strict=True):
        write_image(AffineTransform(np.eye(ndim + 1)).resample(image, grid), folder / f"{name}.mha")
    common = """(Registration "MultiResolutionRegistration") (Metric "AdvancedMeanSquares") (NumberOfResolutions 1)
        (Optimizer "RegularStepGradientDescent") (MaximumNumberOfIterations 4) (MaximumStepLength 1)
        (ImageSampler "Grid") (AutomaticScalesEstimation "true") (FinalGridSpacingInVoxels 8)
        (FinalBSplineInterpolationOrder 1) (ResultImagePixelType "float") (ResultImageFormat "mha")"""
    words = ["elastix", "-f", "f.mha", "-m", "m.mha", "-out", ".", "-threads", "1"]
    for number, stage in enumerate(stages):
        (folder / f"{number}.txt").write_text("\n".join(re.findall(r"\(.*?\)", common + stage)) + "\n")
        words += ["-p", f"{number}.txt"]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return folder / f"TransformParameters.{len(stages) - 1}.txt", grid


AFFINE, SPLINE = '(Transform "AffineTransform")', '(Transform "BSplineTransform")'


@pytest.mark.parametrize(
    ("ndim", "stages"),
    [
        *((ndim, ['(Transform "EulerTransform")']) for ndim in (2, 3)),
        (3, ['(Transform "TranslationTransform")', '(Transform "EulerTransform") (ComputeZYX "true")']),
        (2, [AFFINE, SPLINE + "(BSplineTransformSplineOrder 1)", SPLINE + "(BSplineTransformSplineOrder 2)"]),
        (2, [AFFINE, SPLINE + '(HowToCombineTransforms "Add")']),
        (3, [AFFINE, '(Transform "RecursiveBSplineTransform") (UseBinaryFormatForTransformationParameters "true")']),
    ],
)
def test_elastix_maps_points_as_transformix_does(tmp_path, ndim, stages):
    path, grid = by_elastix(tmp_path, ndim, *stages)
    subprocess.run(
        ["transformix", "-tp", path, "-def", "all", "-out", "."], cwd=tmp_path, check=True, capture_output=True
    )
    theirs, ours = read_transform(tmp_path / "deformationField.mha").field.array, read_transform(path)
    assert np.abs(theirs).max() > 0.1
    np.testing.assert_allclose(ours.displacement(grid).array, theirs, atol=1e-3)
    np.testing.assert_allclose(ours.inverse().map_points(ours.map_points(inside(grid))), inside(grid), atol=1e-2)


@pytest.mark.parametrize("numbers", [[1.1, 0.3, 2, -1], [0.1, -0.2, 0.15, 2, -1, 3, 1.1]])
def test_a_similarity_of_elastix_has_the_parameters_of_itks(tmp_path, numbers):
    """Debian's elastix is built without it."""
    ndim = 2 if len(numbers) == 4 else 3
    theirs, centre = getattr(pytest.importorskip("SimpleITK"), f"Similarity{ndim}DTransform")(), [4, 5, 6][:ndim]
    theirs.SetParameters(numbers), theirs.SetCenter(centre)
    stated = {"FixedImageDimension": [ndim], "TransformParameters": numbers, "CenterOfRotationPoint": centre}
    lines = [f"({key} {' '.join(map(str, values))})" for key, values in stated.items()]
    (tmp_path / "a.txt").write_text("\n".join(['(Transform "SimilarityTransform")', *lines]))
    found = read_transform(tmp_path / "a.txt").map_points([LPS[:ndim]])[0] * LPS[:ndim]
    np.testing.assert_allclose(found, theirs.TransformPoint([1.0] * ndim))


def test_a_moved_folder_of_elastix_is_applied_and_checked(tmp_path, lddmm):
    (tmp_path / "there").mkdir()
    name, here = (
        by_elastix(tmp_path / "there", 2, AFFINE, SPLINE)[0].name,
        (tmp_path / "there").rename(tmp_path / "here"),
    )
    assert lddmm("apply", here / name, here / "m.mha", "-o", tmp_path / "a.mha").returncode == 0
    ours, theirs = read_image(tmp_path / "a.mha"), read_image(here / "result.1.mha")
    assert ours.grid.matches(theirs.grid) and np.abs(ours.array - theirs.array)[3:-3, 3:-3].max() < 1e-3
    assert "verdict" in lddmm("check", here / "f.mha", here / "m.mha", here / name, "-o", tmp_path / "audit").stdout
    with pytest.raises(InputError, match="holds settings"):
        read_transform(here / "0.txt")
    (here / "TransformParameters.0.txt").unlink()
    with pytest.raises(InputError, match=r"needs .*TransformParameters\.0\.txt"):
        read_transform(here / name)


def test_elastix_is_read_in_toml_and_refused_when_cut_short(tmp_path):
    text = 'Transform = "TranslationTransform"\nFixedImageDimension = 2\nNumberOfParameters = 2\nTransformParameters = '
    (path := tmp_path / "a.toml").write_text(text + "[1.5, -2]")
    assert read_transform(path).map_points([[0, 0]]).tolist() == [[-1.5, 2]]
    path.write_text(text + "[1.5]")
    with pytest.raises(InputError, match="1 of its 2"):
        read_transform(path)


@pytest.mark.parametrize("space", ["world", "voxel"])
def test_an_lta_resamples_as_in_freesurfers_library(tmp_path, lddmm, space):
    surfa = pytest.importorskip("surfa")
    fixed, moving = centred_grid((15, 18, 12), [1, -1.2, 1.5], 30), centred_grid((31, 30, 33), 1.3, -20)
    write_image(texture(fixed), tmp_path / "f.nii"), write_image(texture(moving), tmp_path / "m.nii")
    target, source = (surfa.load_volume(str(tmp_path / f"{name}.nii")) for name in "fm")
    affine = surfa.Affine(MATRIX, source=source, target=target, space="world")
    affine.convert(space=space).save(str(path := tmp_path / "a.lta"))
    assert lddmm("apply", path, tmp_path / "m.nii", "-o", tmp_path / "a.nii").returncode == 0
    ours = read_image(tmp_path / "a.nii")
    assert ours.grid.matches(fixed)
    np.testing.assert_allclose(ours.array, source.transform(affine).data, atol=1e-3)
    assert lddmm("apply", path, tmp_path / "f.nii", "--inverse", "-o", tmp_path / "b.nii").returncode == 0
    assert read_image(tmp_path / "b.nii").grid.matches(moving)
    np.testing.assert_allclose(Registration(init=path).settings.init, np.linalg.inv(MATRIX), atol=1e-4)
    path.write_text(re.sub(r"type *= \d", "type = 14", path.read_text()))
    with pytest.raises(InputError, match="type 14"):
        read_transform(path)


@pytest.mark.parametrize("name", ["Mapping", None])
def test_a_deformation_of_spm_holds_positions(tmp_path, recwarn, name):
    grid = centred_grid((9, 10, 8), [-1.5, 1.5, 1.5])
    positions = apply_matrix(MATRIX, grid.points()).astype(np.float32)
    positions[0] = np.nan
    image = nib.Nifti1Image(positions[:, :, :, None], grid.affine)
    image.header.set_intent(1007 if name else 0, name=name or "")
    nib.save(image, tmp_path / "y_t1.nii")
    points = grid.to_world([[3.3, 4, 2.5]])
    np.testing.assert_allclose(
        read_transform(tmp_path / "y_t1.nii").map_points(points), apply_matrix(MATRIX, points), atol=1e-4
    )
    assert any(warning.category is InputWarning for warning in recwarn) == (name is None)


@pytest.mark.filterwarnings("error")
def test_displacements_with_no_intent_are_still_displacements(tmp_path):
    grid = centred_grid((9, 10, 8), 1.5)
    write_displacement(field := AffineTransform(MATRIX).displacement(grid), tmp_path / "a.nii")
    (stored := nib.load(tmp_path / "a.nii")).header.set_intent(0)
    nib.save(stored, tmp_path / "b.nii")
    np.testing.assert_array_equal(read_transform(tmp_path / "b.nii").field.array, field.array)


@pytest.mark.parametrize(
    ("lines", "ras"),
    [
        ("space: left-posterior-superior", [-1, -2, 3]),
        ("space: right-anterior-superior", [1, 2, 3]),
        ("space: RAS", [1, 2, 3]),
        ("space: left-anterior-superior", [-1, 2, 3]),
        ('space: RAS\nspace units: "cm" "cm" "cm"', [10, 20, 30]),
        ("space: RAS\nmeasurement frame: (0,1,0) (0,0,1) (1,0,0)", [3, 1, 2]),
    ],
)
def test_the_vectors_of_an_nrrd_are_in_its_own_space(tmp_path, lddmm, lines, ras):
    pytest.importorskip("SimpleITK")
    header = f"NRRD0005\ntype: float\ndimension: 4\n{lines}\nsizes: 3 4 4 4\nkinds: vector domain domain domain\n"
    header += "space directions: none (1,0,0) (0,1,0) (0,0,1)\nspace origin: (0,0,0)\nendian: little\nencoding: raw\n\n"
    (path := tmp_path / "a.nrrd").write_bytes(header.encode() + np.tile(np.float32([1, 2, 3]), 64).tobytes())
    assert lddmm("apply", "identity", path, "--reference", path, "-o", tmp_path / "b.nii").returncode == 0
    for field in path, tmp_path / "b.nii":
        np.testing.assert_allclose(read_transform(field).map_points([[0, 0, 0]]), [ras])
