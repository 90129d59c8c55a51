"""The voxels of NIfTI, and of the other formats that nibabel knows."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.compression import CHUNK_BYTES, is_gzip, open_bytes, write_arrays
from lddmm_torch.io.images.header import Header, VoxelReader
from lddmm_torch.io.images.nifti_headers import describe
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.transforms.slices import as_volume

_SILENT = logging.Logger("header repairs", logging.CRITICAL + 1)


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
    header = describe(raw, shape, raw.get_best_affine(), _float_for(stored) if scaled else stored, str(path))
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
    header = describe(image.header, image.shape, affine, _float_for(data.dtype) if scaled else data.dtype, name)

    def read(channel: int | None) -> np.ndarray:
        one_volume = channel is not None and header.is_series and len(image.shape) == 4
        array = np.asarray(data[..., channel]) if one_volume else _select(np.asarray(data), channel)
        return array.astype(header.dtype, copy=False)

    return header, read


def open_with_nibabel(path: Path) -> tuple[Header, VoxelReader]:
    return open_nibabel(nib.load(path, mmap=False), str(path))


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


def write_mgz(image: Image, header: Header, path: Path) -> None:
    grid = as_volume(image.grid)
    array = image.array.reshape(grid.shape + image.array.shape[image.grid.ndim :])
    if array.dtype not in (np.uint8, np.int16, np.int32, np.float32):
        whole = np.array_equal(array, narrow := np.nan_to_num(array).clip(-(2**31), 2**31 - 1).astype(np.int32))
        if not whole and array.dtype.kind != "f":
            raise InputError("MGZ cannot hold integers this large; write .nii.gz instead")
        array = narrow if whole else array.astype(np.float32)
    result: Any = nib.MGHImage(array, grid.affine)
    result.header["tr"] = 1e3 * header.time_step * header.is_series
    nib.save(result, path)
