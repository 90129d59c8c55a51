"""Reading and writing images. The world is RAS, in millimetres."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images import itk, nifti, ome_zarr, pictures, tiff
from lddmm_torch.io.images.dicom.datasets import DICOM, is_dicom
from lddmm_torch.io.images.dicom.series import open_dicom
from lddmm_torch.io.images.header import ChannelKind, Header, VoxelReader, flip_lps
from lddmm_torch.io.images.levels import BLOCKS, Level, placed
from lddmm_torch.io.images.nifti_headers import FSL_FIELD, NIFTYREG, RAS_DISPLACEMENT, TENSOR, nifti_header
from lddmm_torch.io.images.ome_zarr import ZARR
from lddmm_torch.io.images.picture_grids import PictureGrid, has_no_size, is_calibrated, picture_grid, spaced_grid
from lddmm_torch.io.images.pyramids import Block, block_parts, write_pyramid
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming

NIFTI = (".nii", ".nii.gz")
TIFF = (".tif", ".tiff")
_WRITTEN_PICTURES = (".png", ".jpg", ".jpeg", *TIFF, *ZARR)
PICTURES = (*_WRITTEN_PICTURES, ".svs")
_OPENERS: dict[tuple[str, ...], Callable[[Path], tuple[Any, ...]]] = {
    NIFTI: nifti.open_nifti,
    (".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh"): nifti.open_with_nibabel,
    (".png", ".jpg", ".jpeg"): pictures.open_picture,
    (*TIFF, ".svs"): tiff.open_tiff,
    ZARR: ome_zarr.open_zarr,
    (".mha", ".mhd", ".nrrd", ".nhdr"): itk.open_itk,
    DICOM: open_dicom,
}
_WRITTEN = (*NIFTI, ".mgz", ".mha", ".nrrd", *_WRITTEN_PICTURES)


@dataclass(frozen=True)
class ImageFile:
    """An image whose header has been parsed, and whose voxels are read when they are asked for.

    Attributes:
        levels: from the full resolution down, if the format can be read box by box.
    """

    name: str
    header: Header
    voxels: VoxelReader
    levels: tuple[Level, ...] = ()

    def read(self, volume: int | None = None) -> Image:
        header = self.header
        with naming(self.name, "an image"):
            if volume is not None and not 0 <= volume < header.channels:
                raise InputError(f"there is no volume {volume}; they are numbered from 0 to {header.channels - 1}")
            require_memory(header.nbytes if volume is None else header.nbytes / header.channels, "reading it")
            array = self.voxels(volume if header.channels > 1 else None)
            channel_axis = (header.channels,) if header.channels > 1 and volume is None else ()
            return Image(array.reshape(header.grid.shape + channel_axis), header.grid, self.name)

    def on(self, grid: Grid) -> ImageFile:
        """The same voxels on another grid of their shape."""
        levels = placed(self.levels, self.header.grid, grid) if self.levels else ()
        return replace(self, header=replace(self.header, grid=grid), levels=levels)

    def spaced(self, spacing: ArrayLike | None) -> ImageFile:
        """With pixels of this size, if it is a picture that states none."""
        if spacing is None or not has_no_size(self.header.grid):
            return self
        return self.on(spaced_grid(self.header.grid.shape, spacing))


def _opener(path: Path) -> Callable[[Path], tuple[Any, ...]] | None:
    """By the name. DICOM is also any folder but a Zarr store, and a file without a suffix that begins as it does."""
    if path.is_dir() and not has_suffix(path, *ZARR):
        return open_dicom
    if path.is_file() and not path.suffix[1:2].isalpha() and is_dicom(path):
        return open_dicom
    return next((opener for suffixes, opener in _OPENERS.items() if has_suffix(path, *suffixes)), None)


def holds_dicom(path: Path) -> bool:
    return _opener(path) is open_dicom


def is_image_file(path: PathLike) -> bool:
    return _opener(Path(path).expanduser()) is not None


def image_path(path: PathLike) -> Path:
    """The path of a file that holds something, or of a folder, which may hold DICOM slices."""
    path = Path(path).expanduser()
    with naming(path, "an image"):
        return path if path.is_dir() else existing_file(path)


def _open(path: Path) -> tuple[Any, ...]:
    if opener := _opener(path):
        return opener(path)
    known = "NIfTI, .hdr/.img, MGZ, DICOM, PNG, JPEG, TIFF, SVS, OME-Zarr, MetaImage, NRRD"
    raise InputError(f"not a known image format ({known})")


def open_image(source: Any, name: str = "image") -> ImageFile:
    """Parse the header of a path, a nibabel image or an Image. Messages call it `name` if it has no file."""
    if isinstance(source, ImageFile):
        return source
    if isinstance(source, str | os.PathLike):
        path = image_path(source)
        with naming(path, "an image"):
            return ImageFile(str(path), *_open(path))
    if isinstance(source, Image):
        header = Header(source.grid, len(source.channels_first), source.array.dtype)
        return ImageFile(source.name, header, lambda i: source.array if i is None else source.channels_first[i])
    if not hasattr(source, "dataobj"):
        raise InputError(f"{name}: expected a path, a nibabel image or an Image, not {type(source).__name__}")
    name = source.get_filename() or name
    with naming(name, "an image"):
        return ImageFile(name, *nifti.open_nibabel(source, name))


def read_header(path: PathLike) -> Header:
    """The grid, channels and type of an image file, without reading its voxels."""
    return open_image(path).header


def read_image(path: PathLike, *, volume: int | None = None) -> Image:
    """Read an image file or a folder of DICOM slices, or only one `volume` of a series, counted from 0.

    Values keep their stored type, except that scaled integers become floats. A single slice gets a 2D grid.
    Colours, vectors and the volumes of a series lie along a last axis.
    """
    return open_image(path).read(volume)


def as_image(source: Any, *, name: str, volume: int | None = None) -> Image:
    """An Image from whatever `open_image` takes."""
    return source if isinstance(source, Image) and volume is None else open_image(source, name).read(volume)


def check_image_suffix(path: PathLike, is_labels: bool = False) -> None:
    if is_labels and has_suffix(path, ".jpg", ".jpeg"):
        raise InputError(f"{path}: JPEG would change the labels; write .png or .nii.gz instead")
    if not has_suffix(path, *_WRITTEN):
        raise InputError(f"{path}: an image can be written as {' '.join(_WRITTEN)}")


def write_image(image: Image, path: PathLike, *, kind: ChannelKind | None = None, time_step: float = 1.0) -> None:
    """Write an image in the format that its name asks for. The file appears whole or not at all.

    Args:
        kind: what the channels are. By default three on a grid from a picture are colours, and others a series.
        time_step: seconds between the volumes of a series.
    """
    channels = len(image.channels_first)
    is_photograph = channels == 3 and image.grid.ndim == 2 and image.grid.plane is None
    kind = kind or ("colour" if is_photograph else "series")
    write_like(image, path, Header(image.grid, channels, image.array.dtype, kind, time_step=time_step))


def _fitted(image: Image, path: PathLike, source: Header) -> Image:
    """The image as the format of `path` has to hold it. Warns of a meaning that the format cannot state."""
    intent, lost = source.intent, None
    if source.white_is_zero and not has_suffix(path, *TIFF):
        lost = "only TIFF can say that 0 is white, so viewers will show this as a negative"
    if source.to_lps is not None:
        image = replace(image, array=image.array @ source.to_lps.T.astype(np.float32))
    if not has_suffix(path, *NIFTI):
        if intent.code == RAS_DISPLACEMENT and source.channels in (2, 3):  # all other formats hold LPS vectors
            image = replace(image, array=image.array * flip_lps(source.channels).astype(np.float32))
        elif intent.code in (TENSOR, FSL_FIELD) or intent.name.startswith(NIFTYREG):
            lost = "only NIfTI can say what these values mean, so they will be read as plain vectors"
    if lost:
        warnings.warn(f"{path}: {lost}", InputWarning, stacklevel=1)
    return replace(image, grid=written_grid(image.grid, path))


def written_grid(grid: Grid, path: PathLike) -> Grid:
    """A picture states no spacing that only the user has given, who keeps track of it."""
    is_given = has_suffix(path, *PICTURES) and isinstance(grid, PictureGrid) and not is_calibrated(grid)
    return picture_grid(grid.shape) if is_given else grid


def write_like(image: Image, path: PathLike, source: Header) -> None:
    """Write an image whose values mean what those of `source` do."""
    check_image_suffix(path)
    image = _fitted(image, path, source)
    channels, dtype = len(image.channels_first), image.array.dtype.newbyteorder("=")
    dtype = np.dtype({"bool": np.uint8, "float16": np.float32}.get(dtype.name, dtype))
    kind = "scalar" if channels == 1 else source.kind
    header = replace(source, grid=image.grid, channels=channels, dtype=dtype, kind=kind)
    with atomic_file(path) as temporary:
        try:
            if has_suffix(path, *NIFTI):
                raw = nifti_header(header)
                interleaved = raw.get_data_dtype().names
                nifti.write_nifti(raw, [image.channels_first] if interleaved else image.channels_first, temporary)
            elif has_suffix(path, ".mgz"):
                nifti.write_mgz(image, header, temporary)
            elif has_suffix(path, *ZARR):
                size, array = BLOCKS[image.grid.ndim], np.moveaxis(image.channels_first, 0, -1)
                boxes = block_parts(image.grid.shape, size, header)
                parts = (Block(box, group, array[*box, group]) for box, group in boxes)
                may_be_labels = channels == 1 and dtype.kind in "iu"
                write_pyramid(parts, size, header, temporary, is_labels=may_be_labels)
            elif has_suffix(path, *TIFF):
                tiff.write_tiff(image, header, temporary)
            elif has_suffix(path, *PICTURES):
                pictures.write_picture(image, header, temporary)
            else:
                itk.write_itk(image, header, temporary)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
