"""FSL's coordinates, and its fields."""

from __future__ import annotations

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io import nifti
from lddmm_torch.io.header import Header
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.transforms.base import AffineTransform, Chain, DisplacementTransform, Transform


def world_to_fsl(grid: Grid) -> AffineTransform:
    """FSL measures index × spacing, with the first axis reversed where the affine's determinant is positive."""
    if grid.ndim != 3:
        raise InputError("FSL's fields are for volumes, not for single slices")
    scaled = homogeneous(np.diag(grid.spacing), 0)
    if np.linalg.det(grid.affine) > 0:
        scaled[0] = [-grid.spacing[0], 0, 0, (grid.shape[0] - 1) * grid.spacing[0]]
    return AffineTransform(scaled @ np.linalg.inv(grid.affine))


def _in_fsl_space(grid: Grid) -> Grid:
    return Grid(grid.shape, world_to_fsl(grid).matrix @ grid.affine)


def from_fsl_field(field: Image, moving: Grid) -> Image:
    """The RAS displacement that a relative FSL field describes."""
    relative = DisplacementTransform(Image(field.array, _in_fsl_space(field.grid), field.name))
    whole = Chain([world_to_fsl(field.grid), relative, world_to_fsl(moving).inverse()])
    return Image(whole.displacement(field.grid).array, field.grid, field.name)


def write_fsl_field(transform: Transform, fixed: Grid, moving: Grid, path: PathLike) -> None:
    """Write the whole transform as a relative field for applywarp: shape (X, Y, Z, 3), intent 2006."""
    field = Chain([world_to_fsl(fixed).inverse(), transform, world_to_fsl(moving)]).displacement(_in_fsl_space(fixed))
    raw = nifti.nifti_header(Header(fixed, 3, np.dtype(np.float32), "vector", nifti.FSL_FIELD))
    with atomic_file(path) as temporary:
        nifti.write_nifti(raw, field.channels_first, temporary)
