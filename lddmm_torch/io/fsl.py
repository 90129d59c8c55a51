"""FSL's coordinates, and its fields."""

from __future__ import annotations

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io import nifti
from lddmm_torch.io.affines import parse_matrix
from lddmm_torch.io.header import Header
from lddmm_torch.io.images import is_image_file, read_header, read_image
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, existing_file, naming
from lddmm_torch.io.text import read_text
from lddmm_torch.transforms.base import AffineTransform, Chain, DisplacementTransform, Transform

_COEFFICIENTS = (2007, 2008, 2009)


def world_to_fsl(grid: Grid) -> AffineTransform:
    """FSL measures index × spacing, with the first axis reversed where the affine's determinant is positive."""
    if grid.ndim != 3:
        raise InputError("FSL's transforms are for volumes, not for single slices")
    scaled = homogeneous(np.diag(grid.spacing), 0)
    if np.linalg.det(grid.affine) > 0:
        scaled[0] = [-grid.spacing[0], 0, 0, (grid.shape[0] - 1) * grid.spacing[0]]
    return AffineTransform(scaled @ np.linalg.inv(grid.affine))


def _in_fsl_space(grid: Grid) -> Grid:
    return Grid(grid.shape, world_to_fsl(grid).matrix @ grid.affine)


def read_fsl_transform(path: PathLike, fixed: Grid | None, moving: Grid | None) -> Transform:
    """A relative field or a FLIRT matrix. Neither means anything without the grids that it was made for."""
    path = existing_file(path)
    with naming(path, "an FSL transform"):
        if is_image_file(path):
            header = read_header(path)
            if header.intent in _COEFFICIENTS:
                raise InputError("holds FNIRT's coefficients; make a field of them with fnirtfileutils --withaff")
            fixed, field = header.grid, read_image(path)
            between: Transform = DisplacementTransform(Image(field.array, _in_fsl_space(fixed), field.name))
        else:
            between = parse_matrix(read_text(path)).inverse()  # FLIRT maps moving to fixed
        if fixed is None or moving is None:
            raise InputError("an FSL transform needs the grids of both its images: apply it alone, with --reference")
        return Chain([world_to_fsl(fixed), between, world_to_fsl(moving).inverse()])


def write_fsl_field(transform: Transform, fixed: Grid, moving: Grid, path: PathLike) -> None:
    """Write the whole transform as a relative field for applywarp: shape (X, Y, Z, 3), intent 2006."""
    field = Chain([world_to_fsl(fixed).inverse(), transform, world_to_fsl(moving)]).displacement(_in_fsl_space(fixed))
    raw = nifti.nifti_header(Header(fixed, 3, np.dtype(np.float32), "vector", nifti.FSL_FIELD))
    with atomic_file(path) as temporary:
        nifti.write_nifti(raw, field.channels_first, temporary)
