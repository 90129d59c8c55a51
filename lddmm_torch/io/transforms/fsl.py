"""FSL's coordinates, and its fields."""

from __future__ import annotations

import warnings
from typing import Literal

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, StoredGrid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images import nifti
from lddmm_torch.io.images.files import ImageFile, is_image_file, open_image
from lddmm_torch.io.images.header import Header, Intent
from lddmm_torch.io.images.nifti_headers import FSL_FIELD, nifti_header
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, existing_file, naming
from lddmm_torch.io.text.decoding import read_text
from lddmm_torch.io.transforms.affines import parse_matrix
from lddmm_torch.io.transforms.fields import looks_absolute
from lddmm_torch.transforms.base import AffineTransform, Chain, DisplacementTransform, Transform

FslKind = Literal["fsl", "fsl-relative", "fsl-absolute"]  # the first leaves the choice to the field's values

_COEFFICIENTS = (2007, 2008, 2009, 2016, 2017)
_RELATIVE = Intent(FSL_FIELD, b"relative")  # so that our own fields are never guessed at


def _pixdim(grid: Grid) -> np.ndarray:
    return np.array(grid.pixdim) if isinstance(grid, StoredGrid) and grid.pixdim else grid.spacing


def world_to_fsl(grid: Grid) -> AffineTransform:
    """FSL measures index × pixdim, with the first axis reversed where the affine's determinant is positive."""
    if grid.ndim != 3:
        raise InputError("FSL's transforms are for volumes, not for single slices")
    sizes = _pixdim(grid)
    scaled = homogeneous(np.diag(sizes), 0)
    if np.linalg.det(grid.affine) > 0:
        scaled[0] = [-sizes[0], 0, 0, (grid.shape[0] - 1) * sizes[0]]
    return AffineTransform(scaled @ np.linalg.inv(grid.affine))


def _in_fsl_space(grid: Grid) -> Grid:
    return Grid(grid.shape, world_to_fsl(grid).matrix @ grid.affine)


def _relative_field(file: ImageFile, kind: FslKind) -> Image:
    """Displacements in FSL's coordinates, on a grid in them."""
    if file.header.intent.code in _COEFFICIENTS:
        raise InputError("holds FSL's spline coefficients; make a field of them with fnirtfileutils --withaff")
    if file.header.channels != 3:
        raise InputError(f"an image with {file.header.channels} value(s) in each voxel, not a field")
    grid = _in_fsl_space(file.header.grid)
    field = Image(file.read().array, grid, file.name)
    if kind == "fsl" and file.header.intent != _RELATIVE and looks_absolute(field):
        kind = "fsl-absolute"
        message = f"{file.name}: looks like positions, and is taken so; settle it with fsl-absolute: or fsl-relative:"
        warnings.warn(message, InputWarning, stacklevel=1)
    return Image((field.array - grid.points()).astype(np.float32), grid, file.name) if kind == "fsl-absolute" else field


def read_fsl_transform(path: PathLike, fixed: Grid | None, moving: Grid | None, kind: FslKind = "fsl") -> Transform:
    """A field or a FLIRT matrix. Neither means anything without the grids that it was made for."""
    path = existing_file(path)
    with naming(path, "an FSL transform"):
        if is_image_file(path):
            file = open_image(path)
            fixed = file.header.grid
            between: Transform = DisplacementTransform(_relative_field(file, kind))
        else:
            between = parse_matrix(read_text(path)).inverse()  # FLIRT maps moving to fixed
        if fixed is None or moving is None:
            raise InputError(
                "an FSL transform needs the grids of both its images: "
                "apply it alone, with --reference, and for points with --destination too"
            )
        return Chain([world_to_fsl(fixed), between, world_to_fsl(moving).inverse()])


def write_fsl_field(transform: Transform, fixed: Grid, moving: Grid, path: PathLike) -> None:
    """Write the whole transform as a relative field for applywarp: shape (X, Y, Z, 3), intent 2006."""
    field = Chain([world_to_fsl(fixed).inverse(), transform, world_to_fsl(moving)]).displacement(_in_fsl_space(fixed))
    raw = nifti_header(Header(fixed, 3, np.dtype(np.float32), "vector", _RELATIVE))
    if not np.allclose(_pixdim(fixed), fixed.spacing, rtol=1e-4):  # FSL measures the field in its own pixdim
        raw["pixdim"][1:4], raw["qform_code"] = _pixdim(fixed), 0
    with atomic_file(path) as temporary:
        nifti.write_nifti(raw, field.channels_first, temporary)
