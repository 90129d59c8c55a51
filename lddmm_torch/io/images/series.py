"""The frames of a series one at a time, in any order, with the rest of them on disk."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.compression import CHUNK_BYTES, open_bytes
from lddmm_torch.io.images.files import TIFF, ImageFile, open_image
from lddmm_torch.io.images.header import NO_INTENT, Header
from lddmm_torch.io.images.nifti import write_nifti
from lddmm_torch.io.images.nifti_headers import nifti_header
from lddmm_torch.io.images.picture_grids import picture_grid
from lddmm_torch.io.output import write_npy
from lddmm_torch.io.refusals import has_suffix, naming

_UNPACKED = {".nii.gz": ".nii", ".mgz": ".mgh"}
_FOOTER = 1024  # bytes past the voxels: MGH keeps its time step there, and the end of a file proves its checksum


def _pages_as_frames(file: ImageFile) -> ImageFile:
    grid = file.header.grid
    header = replace(
        file.header, grid=picture_grid(grid.shape[:2], grid.spacing[:2]), channels=grid.shape[2], kind="series"
    )
    return ImageFile(file.name, header, lambda i: file.read().array[..., slice(None) if i is None else i])


def open_series(source: object) -> ImageFile:
    """A file of several volumes, a TIFF of several pages, or an `Image` whose channels are the frames."""
    file = open_image(source, "series")
    if (
        has_suffix(file.name, *TIFF)
        and not isinstance(source, Image)
        and file.header.grid.ndim == 3
        and file.header.channels == 1
    ):
        file = _pages_as_frames(file)
    if file.header.channels < 2 or not (file.header.is_series or isinstance(source, Image)):
        held = "one image" if file.header.channels < 2 else f"a {file.header.kind} image"
        raise InputError(f"{file.name}: holds {held}, not a series; the frames must lie along a fourth axis")
    return file


def seekable(file: ImageFile, path: Path, scratch: Path) -> ImageFile:
    """The series in a file, such that reading one frame does not decompress all those before it."""
    if has_suffix(path, *_UNPACKED.values(), ".hdr", ".img"):
        return file
    plain = next((plain for packed, plain in _UNPACKED.items() if has_suffix(path, packed)), None)
    if plain is None:  # the libraries behind the other formats read all frames or none
        return replace(file, voxels=open_image(file.read()).voxels)
    with naming(path, "an image"):
        stored: Any = nib.loadsave.load(path).dataobj  # type: ignore[attr-defined]
        left = stored.offset + math.prod(map(int, stored.shape)) * stored.dtype.itemsize + _FOOTER
    with open_bytes(path) as stream, (copy := scratch / f"series{plain}").open("wb") as target:
        while True:
            with naming(path, "an image"):  # not around the writing, since a full disk is no fault of the input
                chunk = stream.read(min(CHUNK_BYTES, left))
            if not target.write(chunk):
                break
            left -= len(chunk)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the first opening has given them
        return replace(file, voxels=open_image(copy).voxels)


class SeriesWriter:
    """Takes the frames in any order, and writes them as one NIfTI file of float32 with the time step of `like`."""

    def __init__(self, like: Header, scratch: Path) -> None:
        self._header, self._scratch = replace(like, dtype=np.dtype("f4"), kind="series", intent=NO_INTENT), scratch

    def add(self, number: int, frame: Image) -> None:
        write_npy(frame.array.astype(np.float32), self._scratch / f"{number}.npy")

    def write(self, path: Path) -> None:
        frames = (np.load(self._scratch / f"{number}.npy") for number in range(self._header.channels))
        write_nifti(nifti_header(self._header), frames, path)
