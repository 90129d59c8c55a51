"""Small oblique images and a result folder with a known transform, and the same things in SimpleITK's terms."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from scipy.spatial.transform import Rotation

from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.files import write_image
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.transforms.base import AffineTransform, Transform

LPS = np.array([-1.0, -1.0, 1.0])
quick = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def rotation(degrees, ndim=3):
    if ndim == 2:
        return Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2]
    return Rotation.from_rotvec(np.array([1, 2, 3]) / 14**0.5 * degrees, degrees=True).as_matrix()


def centred_grid(shape, spacing, degrees=0.0):
    linear = rotation(degrees, len(shape)) * spacing
    return Grid(shape, homogeneous(linear, 3 - linear @ (np.array(shape) - 1) / 2))


def texture(grid, *channels, seed=0):
    return Image(np.random.default_rng(seed).random((*grid.shape, *channels), np.float32) + 1, grid)


def save_nifti(path, array, affine=None):
    nib.save(nib.Nifti1Image(array, np.eye(4) if affine is None else affine, dtype=array.dtype), path)
    return path


class Wave(Transform):
    """A sine shear followed by an affine map, which has an inverse in closed form."""

    def __init__(self, ndim, backwards=False):
        self.affine = AffineTransform(homogeneous(1.1 * rotation(25, ndim), [1.5, -1, 0.5][:ndim]))
        self.backwards = backwards

    @property
    def ndim(self):
        return self.affine.ndim

    def inverse(self):
        return Wave(self.ndim, not self.backwards)

    def map_points(self, points):
        points = self.affine.inverse().map_points(points) if self.backwards else np.array(points, float)
        points[:, 0] += (-1.5 if self.backwards else 1.5) * np.sin(points[:, 1] / 6)
        return points if self.backwards else self.affine.map_points(points)


def make_result(root, fixed=None, moving=None):
    fixed = fixed or centred_grid((22, 26, 18), [1.2, 1.0, 1.5], 20)
    moving = moving or centred_grid((30, 24, 28), [-1.1, 1.4, 1.2], -35)
    wave = Wave(fixed.ndim)
    case = SimpleNamespace(folder=root / "result", fixed=root / "fixed.nii.gz", moving=root / "moving.nii.gz")
    with result_directory(case.folder, overwrite=False) as folder:
        write_displacement(wave.displacement(fixed), folder / "warp.nii.gz")
        write_displacement(wave.inverse().displacement(moving), folder / "inverse_warp.nii.gz")
        write_record(folder, "registration", 1, {"affine": wave.affine.matrix})
    write_image(texture(fixed), case.fixed)
    write_image(texture(moving, seed=1), case.moving)
    case.wave, case.fixed_grid, case.moving_grid = wave, fixed, moving
    return case


def itk_field(path):
    sitk = pytest.importorskip("SimpleITK")
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def itk_resample(moving, fixed, transform, interpolator="sitkLinear", ndim=3):
    sitk = pytest.importorskip("SimpleITK")
    moving, fixed = (sitk.ReadImage(path, sitk.sitkFloat32) for path in (moving, fixed))
    if ndim < moving.GetDimension():
        moving, fixed = moving[:, :, 0], fixed[:, :, 0]
    return sitk.GetArrayFromImage(sitk.Resample(moving, fixed, transform, getattr(sitk, interpolator))).T


def assert_same_image(ours, theirs, atol=1e-3):
    """Equal but for the rare voxel that rounding puts on the other side of an edge."""
    assert ours.shape == theirs.shape
    assert np.count_nonzero(theirs) > theirs.size / 4
    assert np.mean(np.abs(ours - theirs) > atol) < 1e-3
