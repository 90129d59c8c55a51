"""The transforms of FSL and NiftyReg, judged by fslpy and by NiftyReg itself, and ITK's composites."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import phantoms
import pytest
from file_cases import LPS, centred_grid, make_result, rotation, save_nifti

from lddmm_torch import Image, RegistrationResult, write_image
from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.images.settings import choose_settings
from lddmm_torch.io.images.files import read_header, read_image
from lddmm_torch.io.points.files import read_points, write_points
from lddmm_torch.io.transforms.files import read_transform
from lddmm_torch.io.transforms.fsl import read_fsl_transform, world_to_fsl

FLIRT = homogeneous(1.05 * rotation(8), [4, -1, 2])
POINTS = np.random.default_rng(0).uniform(0, 5, (6, 3))


@pytest.fixture
def moved(tmp_path, lddmm):
    def run(transform, *options):
        write_points(POINTS, tmp_path / "a.csv", "ras")
        done = lddmm("apply", transform, tmp_path / "a.csv", "-o", tmp_path / "b.csv", "--overwrite", *options)
        assert done.returncode == 0, done.stderr
        return read_points(tmp_path / "b.csv")

    return run


def fsl_image(path):
    return pytest.importorskip("fsl.data.image").Image(str(path))


@pytest.mark.parametrize("pixdim", [None, 1])
@pytest.mark.filterwarnings("ignore:.*pixdim")
def test_a_flirt_matrix_moves_points_as_in_fslpy(tmp_path, moved, pixdim):
    flirt, case = pytest.importorskip("fsl.transform.flirt"), make_result(tmp_path)
    for path in [case.fixed, case.moving] if pixdim else []:
        image = nib.load(path)
        image.header["pixdim"][1:4], image.header["qform_code"] = pixdim, 0
        nib.save(nib.Nifti1Image(np.asarray(image.dataobj), None, image.header), path)
    np.savetxt(matrix := tmp_path / "flirt.mat", FLIRT)
    theirs = flirt.fromFlirt(FLIRT, fsl_image(case.moving), fsl_image(case.fixed), "world", "world")
    ours = moved(f"fsl:{matrix}", "--reference", case.moving, "--destination", case.fixed)
    np.testing.assert_allclose(ours, nib.affines.apply_affine(theirs, POINTS), atol=1e-4)
    back = moved(f"fsl:{matrix}", "--inverse", "--reference", case.fixed, "--destination", case.moving)
    np.testing.assert_allclose(back, nib.affines.apply_affine(np.linalg.inv(theirs), POINTS), atol=1e-4)


def test_our_fsl_field_means_the_same_to_fslpy_and_to_us(tmp_path, lddmm, moved):
    fnirt, case = pytest.importorskip("fsl.transform.fnirt"), make_result(tmp_path)
    path = lddmm("export", case.folder, "-o", tmp_path / "fsl", "--format", "fsl").stdout.split()[0]
    field = fnirt.readFnirt(path, fsl_image(case.moving), fsl_image(case.fixed), defType="relative")
    voxel = case.fixed_grid.to_world([[4, 9, 7]])
    np.testing.assert_allclose(field.transform(voxel, "world", "world"), case.wave.map_points(voxel), atol=1e-3)
    ours = moved(f"fsl:{path}", "--inverse", "--destination", case.moving)
    np.testing.assert_allclose(ours, case.wave.map_points(POINTS), atol=0.02)


@pytest.mark.parametrize("matrix", [np.eye(4), FLIRT, homogeneous(rotation(170), [20, 20, 0])])
def test_absolute_and_relative_fsl_fields_are_told_apart(tmp_path, matrix):
    grid = centred_grid((12, 14, 10), [2, 2, 3], 15)
    own = world_to_fsl(grid).map_points(grid.points().reshape(-1, 3)).reshape(*grid.shape, 3)
    positions = nib.affines.apply_affine(matrix, own)
    np.savetxt(tmp_path / "flirt.mat", np.linalg.inv(matrix))
    save_nifti(tmp_path / "absolute.nii", positions, grid.affine)
    save_nifti(tmp_path / "relative.nii", positions - own, grid.affine)

    def mapped(name, kind="fsl"):
        return read_fsl_transform(tmp_path / name, grid, grid, kind).map_points(POINTS)

    with pytest.warns(InputWarning, match="looks like positions"):
        guessed = mapped("absolute.nii")
    for found in guessed, mapped("relative.nii"), mapped("absolute.nii", "fsl-absolute"):
        np.testing.assert_allclose(found, mapped("flirt.mat"), atol=1e-3)
    assert not np.allclose(mapped("absolute.nii", "fsl-relative"), guessed, atol=1)


def niftyreg_file(path, vectors, grid, kind):
    image = nib.Nifti1Image(np.float32(vectors)[..., None, :], grid.affine)
    image.header["intent_code"], image.header["intent_name"], image.header["intent_p1"] = 1007, b"NREG_TRANS", kind
    nib.save(image, path)
    return path


def test_niftyreg_stores_ras_displacements_or_positions(tmp_path):
    grid = centred_grid((12, 14, 10), 2.0)
    for kind, vectors in enumerate([grid.points() + np.array([2, 1, 0]), np.broadcast_to([2, 1, 0], (*grid.shape, 3))]):
        transform = read_transform(niftyreg_file(tmp_path / "a.nii", vectors, grid, kind))
        np.testing.assert_allclose(transform.map_points(POINTS) - POINTS, [[2, 1, 0]] * 6, atol=1e-5)
    with pytest.raises(InputError, match="reg_transform -def"):
        read_transform(niftyreg_file(tmp_path / "a.nii", vectors, grid, 2))


@pytest.mark.skipif(not shutil.which("reg_transform"), reason="needs NiftyReg's programs")
@pytest.mark.parametrize("form", ["-def", "-disp"])
def test_niftyreg_resamples_as_we_do(tmp_path, form):
    case, field, theirs = make_result(tmp_path), tmp_path / "field.nii", tmp_path / "theirs.nii"
    np.savetxt(affine := tmp_path / "affine.txt", FLIRT)
    subprocess.run(["reg_transform", "-ref", case.fixed, form, affine, field], check=True)
    arguments = ["-ref", case.fixed, "-flo", case.moving, "-trans", field, "-res", theirs, "-inter", "1"]
    subprocess.run(["reg_resample", *arguments], check=True)
    for path in field, affine:
        ours = read_transform(path).resample(read_image(case.moving), read_header(case.fixed).grid)
        np.testing.assert_allclose(ours.array[6:-6, 6:-6, 6:-6], read_image(theirs).array[6:-6, 6:-6, 6:-6], atol=1e-3)


@pytest.mark.parametrize("suffix", [".h5", ".tfm"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_composite_of_linear_parts_can_start_a_registration(tmp_path, suffix, count):
    sitk = pytest.importorskip("SimpleITK")
    parts = [sitk.AffineTransform(FLIRT[:3, :3].ravel(), (1, 2, 3)), sitk.Euler3DTransform((4, 0, 1), 0.1, 0.2, 0.3)]
    sitk.WriteTransform(composite := sitk.CompositeTransform(parts[:count]), path := str(tmp_path / f"a{suffix}"))
    start = Grid((2, 2, 2), choose_settings("fast", None, {"init": path}).init)
    np.testing.assert_allclose(start.to_world(POINTS) * LPS, [composite.TransformPoint(p) for p in POINTS * LPS])


def test_the_command_starts_from_a_composite(tmp_path, lddmm):
    sitk = pytest.importorskip("SimpleITK")
    parts = [sitk.TranslationTransform(2, (300, -200)), sitk.Euler2DTransform((0, 0), 2.5)]
    sitk.WriteTransform(composite := sitk.CompositeTransform(parts), str(start := tmp_path / "start.h5"))

    def truth(points):
        return -np.array([composite.TransformPoint(point) for point in (-points).tolist()])

    fixed = phantoms.pair()[1]
    origin, *ends = truth(np.eye(3, 2, -1))
    grid = Grid(fixed.grid.shape, homogeneous((ends - origin).T, origin) @ fixed.grid.affine)
    write_image(fixed, tmp_path / "a.nii"), write_image(Image(fixed.array, grid), tmp_path / "b.nii")
    done = lddmm("register", tmp_path / "a.nii", tmp_path / "b.nii", "-o", tmp_path / "out", "--init", start)
    assert done.returncode == 0, done.stderr
    assert phantoms.error(RegistrationResult.load(tmp_path / "out"), truth) < 0.1
