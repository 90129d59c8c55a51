"""NIfTI, and the other formats that nibabel knows."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.compression import CHUNK_BYTES, is_gzip, open_bytes, write_arrays
from lddmm_torch.io.header import ChannelKind, Header, VoxelReader
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.transforms.slices import as_volume, grid_from_header, has_two_stored_axes

TENSOR, RAS_DISPLACEMENT, VECTOR, FSL_FIELD = 1005, 1006, 1007, 2006
_KINDS: dict[int, ChannelKind] = {TENSOR: "tensor", RAS_DISPLACEMENT: "vector", VECTOR: "vector", FSL_FIELD: "vector"}
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by the spatial bits of xyzt_units
_SECONDS = {16: 1e-3, 24: 1e-6}
_SILENT = logging.Logger("header repairs", logging.CRITICAL + 1)


def _placement_doubt(header: Any, grid: Grid) -> str | None:
    """Why other tools may place this image elsewhere."""
    if not isinstance(header, nib.AnalyzeHeader):
        return None
    if not isinstance(header, nib.Nifti1Header) or not (header["sform_code"] or header["qform_code"]):
        return "the header gives no orientation; it is placed as nibabel does, which is not as ITK and ANTs do"
    if not (header["sform_code"] and header["qform_code"]):
        return None
    try:
        gap = np.abs(header.get_qform() - header.get_sform())
    except ValueError:  # not a unit quaternion
        return None
    voxel = np.linalg.norm(header.get_sform()[:3, :3], axis=0).max()
    # A float32 quaternion near a half turn is good to about 1e-3 only.
    if gap[:3, : grid.ndim].max() > 5e-3 * voxel or gap[:3, 3].max() > 0.05 * voxel:
        return "the qform and sform disagree; the sform is used, where ITK and ANTs may use the qform"
    return None


def _describe(header: Any, shape: tuple[int, ...], affine: np.ndarray, dtype: np.dtype, name: str) -> Header:
    shape = tuple(int(n) for n in shape)
    if min(shape, default=0) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise InputError(f"shape {shape} is not that of an image, or of a series of scalar images")
    is_nifti = isinstance(header, nib.Nifti1Header)
    units, intent = (int(header["xyzt_units"]), int(header["intent_code"])) if is_nifti else (0, 0)
    grid = grid_from_header(shape[:3], np.diag([_MILLIMETRES.get(units & 7, 1.0)] * 3 + [1.0]) @ affine)
    if doubt := _placement_doubt(header, grid):
        warnings.warn(f"{name}: {doubt}", InputWarning, stacklevel=1)
    channels = prod(shape[3:])
    if dtype.names and channels == 1:
        return Header(grid, len(dtype.names), np.dtype(np.uint8), "colour", doubt=doubt)
    if dtype.kind not in "biuf":
        raise InputError(f"voxels of type {dtype} are not real numbers")
    dtype = dtype.newbyteorder("=")
    if channels == 1:
        return Header(grid, 1, dtype, "scalar", intent, doubt=doubt)
    if intent in _KINDS or shape[3] == 1:
        return Header(grid, channels, dtype, _KINDS.get(intent, "vector"), intent, doubt=doubt)
    step = float(header["pixdim"][4]) * _SECONDS.get(units & 56, 1.0) if is_nifti else 1.0
    return Header(grid, channels, dtype, "series", intent, step, doubt)


def _select(array: np.ndarray, channel: int | None) -> np.ndarray:
    array = structured_to_unstructured(array) if array.dtype.names else array
    return array if channel is None else array.reshape(*array.shape[: min(3, array.ndim - 1)], -1)[..., channel]


def _float_for(stored: np.dtype) -> np.dtype:
    return np.promote_types(stored, np.float32)


def _read_nifti_header(path: Path) -> Any:
    with open_bytes(path) as stream:
        block = stream.read(nib.Nifti2Header.sizeof_hdr)
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(block):
            header = kind(block[: kind.sizeof_hdr], check=False)
            header.check_fix(logger=_SILENT)
            return header
    raise InputError("not a NIfTI file, or its header is truncated")


def open_nifti(path: Path) -> tuple[Header, VoxelReader]:
    """A single-file NIfTI, whose voxels are inflated straight into their array."""
    raw = _read_nifti_header(path)
    stored, shape = raw.get_data_dtype(), raw.get_data_shape()
    slope, intercept = raw.get_slope_inter()
    scaled = not stored.names and slope is not None and (slope, intercept) != (1, 0)
    header = _describe(raw, shape, raw.get_best_affine(), _float_for(stored) if scaled else stored, str(path))
    offset = max(raw.get_data_offset(), raw.single_vox_offset)
    best_ratio = 1040 if is_gzip(path) else 1  # deflate cannot pack more tightly
    if offset + prod(map(int, shape)) * stored.itemsize > path.stat().st_size * best_ratio:
        raise InputError(f"truncated: the file is too short for the {'×'.join(map(str, shape))} voxels of its header")

    def read(channel: int | None) -> np.ndarray:
        one_volume = channel is not None and not stored.names
        array = np.empty(shape[:3] if one_volume else shape, stored, order="F")
        with open_bytes(path) as stream:
            stream.seek(offset + (array.nbytes * (channel or 0) if one_volume else 0))
            if stream.readinto(array.reshape(-1, order="F").view(np.uint8).data) < array.nbytes:
                raise InputError("truncated: the file ends before its last voxel")
            stream.read(1)  # reaching the end verifies the checksum
        if stored.names:
            return _select(array, channel)
        if not stored.isnative:
            array = array.byteswap(inplace=True).view(stored.newbyteorder("="))
        if scaled:
            array = array.astype(header.dtype, copy=False)
            array *= slope
            array += intercept
        return array

    return header, read


def open_nibabel(image: Any, name: str) -> tuple[Header, VoxelReader]:
    """A nibabel image, in memory or on disk."""
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise InputError("not an image of voxels")
    data: Any = image.dataobj
    scaled = (getattr(data, "slope", 1), getattr(data, "inter", 0)) != (1, 0)
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    header = _describe(image.header, image.shape, affine, _float_for(data.dtype) if scaled else data.dtype, name)
    return header, lambda channel: _select(np.asarray(data), channel).astype(header.dtype, copy=False)


def open_with_nibabel(path: Path) -> tuple[Header, VoxelReader]:
    return open_nibabel(nib.load(path, mmap=False), str(path))


def nifti_header(header: Header, volume: Grid | None = None) -> Any:
    """The NIfTI header that stores an image on the 3D grid `volume`, by default as its own file did."""
    if header.kind == "colour" and (header.dtype != np.uint8 or header.channels not in (3, 4)):
        header = replace(header, kind="vector")
    flat = volume is None and has_two_stored_axes(header.grid)
    volume = volume or as_volume(header.grid)
    shape, intent = volume.shape, header.intent
    if header.kind == "series" or intent == FSL_FIELD:
        shape = (*shape, header.channels)
    elif header.kind in ("vector", "tensor"):
        shape, intent = (*shape, 1, header.channels), intent or (VECTOR if header.kind == "vector" else TENSOR)
    elif flat:
        shape = shape[:2]
    raw = nib.Nifti1Header() if max(shape) < 1 << 15 else nib.Nifti2Header()
    raw.set_data_shape(shape)
    raw.set_data_dtype("RGBA"[: header.channels] if header.kind == "colour" else header.dtype)
    raw.set_sform(volume.affine, code=1)
    directions = volume.affine[:3, :3] / volume.spacing
    # A qform cannot hold a shear. None is better than one that contradicts the sform.
    raw.set_qform(volume.affine, code=int(np.allclose(directions.T @ directions, np.eye(3), rtol=0, atol=2e-3)))
    raw.set_xyzt_units("mm", "sec")
    raw["pixdim"][4], raw["intent_code"], raw["vox_offset"] = header.time_step, intent, raw.single_vox_offset
    raw["intent_p1"] = 3 if intent == TENSOR else 0
    return raw


def write_nifti(raw: Any, channels: Iterable[np.ndarray], path: Path, signs: Iterable[float] | None = None) -> None:
    """Stream a header and its channels, each times its sign, to `path`. Fortran-ordered channels are not copied."""
    dtype = np.dtype(np.uint8) if raw.get_data_dtype().names else raw.get_data_dtype()

    def pieces() -> Iterable[np.ndarray]:
        sign_of = iter(() if signs is None else signs)
        for channel in channels:
            flat = np.asfortranarray(channel, dtype).reshape(-1, order="F")
            if next(sign_of, 1) > 0:
                yield flat
            else:
                step = CHUNK_BYTES // dtype.itemsize
                yield from (-flat[start : start + step] for start in range(0, len(flat), step))

    start = np.frombuffer(raw.binaryblock + bytes(4), np.uint8)  # four zeros: no extension follows
    write_arrays(chain([start], pieces()), path, compress=has_suffix(path, ".gz"))
