"""What the header of a NIfTI, Analyze or MGH file says, and the NIfTI header that says the same."""

from __future__ import annotations

import warnings
from dataclasses import replace
from math import prod
from typing import Any

import nibabel as nib
import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, space_of
from lddmm_torch.io.images.header import NO_INTENT, ChannelKind, Header, Intent
from lddmm_torch.transforms.slices import as_volume, grid_from_header, has_two_stored_axes

TENSOR, RAS_DISPLACEMENT, VECTOR, FSL_FIELD = 1005, 1006, 1007, 2006
NIFTYREG = b"NREG_"  # how the intent names of its transforms begin
_KINDS: dict[int, ChannelKind] = {TENSOR: "tensor", RAS_DISPLACEMENT: "vector", VECTOR: "vector", FSL_FIELD: "vector"}
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by the spatial bits of xyzt_units
_SECONDS = {16: 1e-3, 24: 1e-6}
PIXDIM_DOUBT = "the sform and the voxel sizes (pixdim) disagree; the sform is used, where ITK and FSL use the sizes"


def _placement_doubt(header: Any, shape: tuple[int, ...], grid: Grid) -> str | None:
    """Why other tools may place this image elsewhere."""
    if not isinstance(header, nib.AnalyzeHeader):
        return None
    if not isinstance(header, nib.Nifti1Header) or not (header["sform_code"] or header["qform_code"]):
        return "the header gives no orientation; it is placed as nibabel does, which is not as ITK and ANTs do"
    sizes = np.linalg.norm(header.get_sform()[:3, :3], axis=0)
    long = np.flatnonzero(np.array(shape[:3]) > 1)
    if header["sform_code"] and not np.allclose(np.abs(header["pixdim"][1 + long]), sizes[long], rtol=5e-3, atol=0):
        return PIXDIM_DOUBT
    if not (header["sform_code"] and header["qform_code"]):
        return None
    try:
        gap = np.abs(header.get_qform() - header.get_sform())
    except ValueError:  # not a unit quaternion
        return None
    voxel = sizes.max()
    # A float32 quaternion near a half turn is good to about 1e-3 only.
    if gap[:3, : grid.ndim].max() > 5e-3 * voxel or gap[:3, 3].max() > 0.05 * voxel:
        return "the qform and sform disagree; the sform is used, where ITK and ANTs may use the qform"
    return None


def _intent(header: Any) -> Intent:
    parameters = tuple(float(header[f"intent_p{number}"]) for number in (1, 2, 3))
    return Intent(int(header["intent_code"]), header["intent_name"].item().split(b"\0")[0], parameters)


def _time_step(header: Any, units: int) -> float:
    if isinstance(header, nib.AnalyzeHeader):
        return float(header["pixdim"][4]) * _SECONDS.get(units & 56, 1.0)
    return float(header["tr"]) / 1e3 if isinstance(header, nib.freesurfer.mghformat.MGHHeader) else 1.0


def describe(header: Any, shape: tuple[int, ...], affine: np.ndarray, dtype: np.dtype, name: str) -> Header:
    shape = tuple(int(n) for n in shape)
    if min(shape, default=0) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise InputError(f"shape {shape} is not that of an image, or of a series of scalar images")
    is_nifti = isinstance(header, nib.Nifti1Header)
    units, intent = (int(header["xyzt_units"]), _intent(header)) if is_nifti else (0, NO_INTENT)
    grid = grid_from_header(shape[:3], np.diag([_MILLIMETRES.get(units & 7, 1.0)] * 3 + [1.0]) @ affine)
    if is_nifti:
        space = int(header["sform_code"] or header["qform_code"] or 1)
        grid = replace(grid, space=space, pixdim=tuple(np.abs(header["pixdim"][1:4]).tolist()))
    if doubt := _placement_doubt(header, shape, grid):
        warnings.warn(f"{name}: {doubt}", InputWarning, stacklevel=1)
    channels = prod(shape[3:])
    if dtype.names and channels == 1:
        return Header(grid, len(dtype.names), np.dtype(np.uint8), "colour", doubt=doubt)
    if dtype.kind not in "biuf":
        raise InputError(f"voxels of type {dtype} are not real numbers")
    dtype = dtype.newbyteorder("=")
    if channels == 1:
        return Header(grid, 1, dtype, "scalar", intent, doubt=doubt)
    if intent.code in _KINDS or shape[3] == 1:
        return Header(grid, channels, dtype, _KINDS.get(intent.code, "vector"), intent, doubt=doubt)
    return Header(grid, channels, dtype, "series", intent, _time_step(header, units), doubt)


def nifti_header(header: Header, volume: Grid | None = None) -> Any:
    """The NIfTI header that stores an image on the 3D grid `volume`, by default as its own file did."""
    if header.kind == "colour" and (header.dtype != np.uint8 or header.channels not in (3, 4)):
        header = replace(header, kind="vector")
    flat = volume is None and has_two_stored_axes(header.grid)
    volume = volume or as_volume(header.grid)
    shape, intent = volume.shape, header.intent.code
    if header.kind == "series" or intent == FSL_FIELD:
        shape = (*shape, header.channels)
    elif header.kind in ("vector", "tensor"):
        shape, intent = (*shape, 1, header.channels), intent or (VECTOR if header.kind == "vector" else TENSOR)
    elif flat:
        shape = shape[:2]
    raw = nib.Nifti1Header() if max(shape) < 1 << 15 else nib.Nifti2Header()
    raw.set_data_shape(shape)
    raw.set_data_dtype("RGBA"[: header.channels] if header.kind == "colour" else header.dtype)
    space = space_of(header.grid)
    raw.set_sform(volume.affine, code=space)
    directions = volume.affine[:3, :3] / volume.spacing
    # A qform cannot hold a shear. None is better than one that contradicts the sform.
    raw.set_qform(volume.affine, code=space * int(np.allclose(directions.T @ directions, np.eye(3), rtol=0, atol=2e-3)))
    raw.set_xyzt_units("mm", "sec")
    raw["pixdim"][4], raw["intent_code"], raw["vox_offset"] = header.time_step, intent, raw.single_vox_offset
    raw["intent_name"] = header.intent.name
    raw["intent_p1"], raw["intent_p2"], raw["intent_p3"] = (3, 0, 0) if intent == TENSOR else header.intent.parameters
    return raw
