"""Displacement fields in the files of ITK, ANTs, greedy, NiftyReg and SPM."""

from __future__ import annotations

import warnings

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images import nifti
from lddmm_torch.io.images.files import NIFTI, ImageFile, open_image
from lddmm_torch.io.images.header import Header, flip_lps
from lddmm_torch.io.images.nifti_headers import FSL_FIELD, NIFTYREG, RAS_DISPLACEMENT, nifti_header
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, has_suffix
from lddmm_torch.transforms.base import DisplacementTransform
from lddmm_torch.transforms.newton import INVALID
from lddmm_torch.transforms.slices import as_volume, is_axial, plane_of

_SPM_POSITIONS, _SPM_OTHERS = b"Mapping", (b"Velocity", b"Momentum")


def write_displacement(field: Image, path: PathLike) -> None:
    """Write RAS vectors of shape (*grid.shape, d) as ITK expects them: (X, Y, Z, 1, d), intent 1007, in LPS.

    ITK can place a 2D field only in an axial plane. Any other slice gets 3D vectors on a grid of shape (X, 1, Y),
    which ITK reads as 3D because its last axis is longer than 1.
    """
    if not has_suffix(path, *NIFTI):
        raise InputError(f"{path}: a displacement field is written as .nii.gz or .nii")
    grid, components = DisplacementTransform(field).field.grid, field.channels_first
    volume = as_volume(grid, thin_axis=2)
    if grid.ndim == 2 and not is_axial(grid):
        volume, components = as_volume(grid, thin_axis=1), np.tensordot(plane_of(grid)[:3, :2], components, 1)
    raw = nifti_header(Header(grid, len(components), np.dtype(np.float32), "vector"), volume)
    with atomic_file(path) as temporary:
        nifti.write_nifti(raw, components, temporary, flip_lps(len(components)))


def ras_field(vectors: np.ndarray, grid: Grid, name: str, *, lps: bool) -> Image:
    components = vectors.shape[-1]
    if lps:
        vectors = vectors * flip_lps(components).astype(np.float32)
    if components > grid.ndim:
        vectors = vectors @ plane_of(grid)[:3, :2].astype(np.float32)
    return Image(vectors, grid, name)


def looks_absolute(field: Image) -> bool:
    """Whether a volume holds positions: the reading wins under which it changes lengths the least."""
    steps = [max(1, size // 12) for size in field.grid.shape]
    values = field.array[tuple(slice(None, None, step) for step in steps)]
    known = (np.abs(values) < INVALID).all(axis=-1)
    if not known.any():
        return False
    positions = field.grid.resliced(values.shape[:3], 0, steps).points()[known]
    slope = np.linalg.lstsq(positions - positions.mean(0), values[known], rcond=None)[0]
    stretches = np.linalg.svd([slope, np.eye(3) + slope], compute_uv=False)
    as_absolute, as_relative = np.abs(np.log(stretches + 1e-9)).sum(axis=1)
    return as_absolute < as_relative


def _from_positions(positions: Image) -> Image:
    """From RAS positions. SPM writes NaN where it has none, which becomes the mark of an invalid voxel."""
    grid, array = positions.grid, positions.array
    vectors = array - as_volume(grid).points().reshape(*grid.shape, 3)[..., : array.shape[-1]]
    vectors = np.nan_to_num(vectors.astype(np.float32), nan=float(np.finfo(np.float32).max))
    return ras_field(vectors, grid, positions.name, lps=False)


def _niftyreg_field(file: ImageFile) -> Image:
    """NiftyReg stores RAS, and says in the intent's first parameter whether positions (0) or displacements (1)."""
    grid, intent = file.header.grid, file.header.intent
    if intent.name != NIFTYREG + b"TRANS" or intent.parameters[0] not in (0, 1):
        raise InputError(f"{file.name}: NiftyReg's splines or velocities; make a field of them with reg_transform -def")
    if file.header.channels == 2 and not is_axial(grid):
        raise InputError(f"{file.name}: a 2D field of NiftyReg can be applied only in an axial plane")
    field = file.read()
    return ras_field(field.array, grid, file.name, lps=False) if intent.parameters[0] else _from_positions(field)


def read_displacement(path: PathLike) -> Image:
    """A field of ITK, NiftyReg or SPM as RAS vectors."""
    file = open_image(path)
    header = file.header
    if header.channels not in (header.grid.ndim, 3) or header.kind == "colour":
        raise InputError(f"{path}: an image with {header.channels} value(s) in each voxel, not a displacement field")
    if header.intent.name.startswith(NIFTYREG):
        return _niftyreg_field(file)
    if header.is_series or header.intent.code == FSL_FIELD:
        raise InputError(f"{path}: not a field of ITK's kind; if it is FSL's, give it to lddmm apply as fsl:FILE")
    if header.intent.name in _SPM_OTHERS:
        raise InputError(f"{path}: a flow field of SPM; make a deformation of it with SPM's Deformations utility")
    field = file.read()
    if header.intent.name == _SPM_POSITIONS:
        return _from_positions(field)
    if has_suffix(path, *NIFTI) and not header.intent.code and header.grid.ndim == 3 and looks_absolute(field):
        message = f"{path}: does not say what it holds; it looks like SPM's RAS positions, and is taken so"
        warnings.warn(message, InputWarning, stacklevel=1)
        return _from_positions(field)
    vectors = field.array if header.to_lps is None else field.array @ header.to_lps.T.astype(np.float32)
    return ras_field(vectors, header.grid, str(path), lps=header.intent.code != RAS_DISPLACEMENT)
