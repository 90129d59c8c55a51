"""Reading and writing images. The world is RAS, in millimetres."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.io import itk_images, nifti, pictures
from lddmm_torch.io.header import ChannelKind, Header, VoxelReader
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming
from lddmm_torch.transforms.slices import as_volume

__all__ = ["Header", "as_image", "is_image_file", "read_header", "read_image", "require_memory", "write_image"]

NIFTI = (".nii", ".nii.gz")
PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
_OPENERS = {
    NIFTI: nifti.open_nifti,
    (".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh"): nifti.open_with_nibabel,
    (".png", ".jpg", ".jpeg"): pictures.open_picture,
    (".tif", ".tiff"): pictures.open_tiff,
    (".mha", ".mhd", ".nrrd", ".nhdr"): itk_images.open_itk,
}
_WRITTEN = (*NIFTI, ".mgz", ".mha", ".nrrd", *PICTURES)


def is_image_file(path: PathLike) -> bool:
    return any(has_suffix(path, *suffixes) for suffixes in _OPENERS)


def _open(path: Path) -> tuple[Header, VoxelReader]:
    for suffixes, opener in _OPENERS.items():
        if has_suffix(path, *suffixes):
            return opener(path)
    raise InputError("not a known image format (NIfTI, .hdr/.img, MGZ, PNG, JPEG, TIFF, MetaImage, NRRD)")


def _load(header: Header, read: VoxelReader, name: str, volume: int | None) -> Image:
    if volume is not None and not 0 <= volume < header.channels:
        raise InputError(f"there is no volume {volume}; they are numbered from 0 to {header.channels - 1}")
    require_memory(header.nbytes if volume is None else header.nbytes / header.channels, "reading it")
    array = read(volume if header.channels > 1 else None)
    channel_axis = (header.channels,) if header.channels > 1 and volume is None else ()
    return Image(array.reshape(header.grid.shape + channel_axis), header.grid, name)


def read_header(path: PathLike) -> Header:
    """The grid, channels and type of an image file, without reading its voxels."""
    path = existing_file(path)
    with naming(path, "an image"):
        return _open(path)[0]


def read_image(path: PathLike, *, volume: int | None = None) -> Image:
    """Read an image, or only one `volume` of a series, counted from 0.

    Values keep their stored type, except that scaled integers become floats. A single slice gets a 2D grid.
    Colours, vectors and the volumes of a series lie along a last axis.
    """
    path = existing_file(path)
    with naming(path, "an image"):
        return _load(*_open(path), str(path), volume)


def as_image(source: Any, *, name: str, volume: int | None = None) -> Image:
    """An Image from a path, a nibabel image or an Image. Messages call it `name` if it has no file."""
    if isinstance(source, str | os.PathLike):
        return read_image(source, volume=volume)
    if isinstance(source, Image):
        if volume is None:
            return source
        with naming(source.name, "an image"):
            header = Header(source.grid, len(source.channels_first), source.array.dtype)
            return _load(header, lambda _: source.channels_first[volume], source.name, volume)
    if not hasattr(source, "dataobj"):
        raise InputError(f"{name}: expected a path, a nibabel image or an Image, not {type(source).__name__}")
    name = source.get_filename() or name
    with naming(name, "an image"):
        return _load(*nifti.open_nibabel(source, name), name, volume)


def check_image_suffix(path: PathLike) -> None:
    if not has_suffix(path, *_WRITTEN):
        raise InputError(f"{path}: an image can be written as {' '.join(_WRITTEN)}")


def write_image(image: Image, path: PathLike, *, kind: ChannelKind | None = None, time_step: float = 1.0) -> None:
    """Write an image in the format that its name asks for. The file appears whole or not at all.

    Args:
        kind: what the channels are. By default three on a grid from a picture are colours, and others a series.
        time_step: seconds between the volumes of a series.
    """
    check_image_suffix(path)
    channels, dtype = len(image.channels_first), image.array.dtype.newbyteorder("=")
    dtype = np.dtype({"bool": np.uint8, "float16": np.float32}.get(dtype.name, dtype))
    is_photograph = channels == 3 and image.grid.ndim == 2 and image.grid.plane is None
    kind = "scalar" if channels == 1 else kind or ("colour" if is_photograph else "series")
    header = Header(image.grid, channels, dtype, kind, time_step=time_step)
    with atomic_file(path) as temporary:
        try:
            if has_suffix(path, *NIFTI):
                raw = nifti.nifti_header(header)
                interleaved = raw.get_data_dtype().names
                nifti.write_nifti(raw, [image.channels_first] if interleaved else image.channels_first, temporary)
            elif has_suffix(path, ".mgz"):
                _write_mgz(image, temporary)
            elif has_suffix(path, *PICTURES):
                pictures.write_picture(image, header, temporary)
            else:
                itk_images.write_itk(image, header, temporary)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _write_mgz(image: Image, path: Path) -> None:
    import nibabel as nib

    grid = as_volume(image.grid)
    array = image.array.reshape(grid.shape + image.array.shape[image.grid.ndim :])
    if array.dtype not in (np.uint8, np.int16, np.int32, np.float32):
        whole = np.array_equal(array, narrow := np.nan_to_num(array).clip(-(2**31), 2**31 - 1).astype(np.int32))
        if not whole and array.dtype.kind != "f":
            raise InputError("MGZ cannot hold integers this large; write .nii.gz instead")
        array = narrow if whole else array.astype(np.float32)
    nib.save(nib.MGHImage(array, grid.affine), path)
