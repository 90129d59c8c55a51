"""PNG and JPEG."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.compression import through_memory
from lddmm_torch.io.images.header import Header, VoxelReader
from lddmm_torch.io.images.picture_grids import is_in_pixels, picture_grid
from lddmm_torch.io.refusals import has_suffix

_GREY_TYPES = {"1": np.uint8, "L": np.uint8, "LA": np.uint8, "I": np.int32, "I;16": np.uint16, "F": np.float32}
_FEW_GREYS = 32
_GREY_AND_ALPHA = 4  # among the colour types of PNG


def warn_of_palette(path: Path) -> None:
    message = f"{path}: its palette is read as label numbers; save it as grey or RGB if it is a photograph"
    warnings.warn(message, InputWarning, stacklevel=1)


def warn_of_others(path: Path, count: int) -> None:
    if count > 1:
        warnings.warn(f"{path}: holds {count} images, and only the first is read", InputWarning, stacklevel=1)


def warn_of_transparency(path: Path, alpha: np.ndarray) -> None:
    if alpha.min() < alpha.max():
        message = f"{path}: its transparency is ignored, so hidden pixels count with their stored values; give a mask"
        warnings.warn(message, InputWarning, stacklevel=1)


def open_picture(path: Path) -> tuple[Header, VoxelReader]:
    """A palette is read as its indices, which is how label maps use one."""
    import imagecodecs
    from PIL import ExifTags
    from PIL import Image as pillow

    with pillow.open(path) as picture, path.open("rb") as file:
        size, mode = picture.size, picture.mode
        warn_of_others(path, 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1))  # MPO: a preview
        depth, colours = file.read(26)[24:] if picture.format == "PNG" else (8, 0)
        if "exif" in picture.info and picture.getexif().get(ExifTags.Base.Orientation, 1) in range(2, 9):
            message = f"{path}: is read as stored, as ITK and ImageJ do, and not turned as its EXIF tag asks"
            warnings.warn(message, InputWarning, stacklevel=1)
    if mode == "P":
        warn_of_palette(path)
    is_deep = depth == 16 and colours != 0  # Pillow would keep 8 of the bits
    grey = _GREY_TYPES.get("LA" if colours == _GREY_AND_ALPHA else mode, np.uint8 if mode == "P" else None)
    dtype = np.dtype(np.uint16 if is_deep else grey or np.uint8)
    header = Header(picture_grid(size), 1 if grey else 3, dtype, "scalar" if grey else "colour")

    def read(channel: int | None) -> np.ndarray:
        if is_deep:
            array = imagecodecs.png_decode(path.read_bytes())
        else:
            with pillow.open(path) as picture:
                target = "L" if mode == "1" else mode if grey or mode == "RGBA" else "RGB"
                array = np.atleast_3d(np.asarray(picture if target == mode else picture.convert(target), dtype))
        if array.shape[2] > header.channels:
            warn_of_transparency(path, array[..., -1])
        return array.swapaxes(0, 1)[..., slice(header.channels) if channel is None else channel]

    return header, read


def write_picture(image: Image, header: Header, path: Path) -> None:
    import imagecodecs
    from PIL import Image as pillow

    if image.grid.ndim != 2 or header.channels not in (1, 3):
        raise InputError("PNG and JPEG hold one grey or RGB slice; write .nii.gz or .tif instead")
    array, low, high = image.array.swapaxes(0, 1), float(image.array.min()), float(image.array.max())
    is_png = has_suffix(path, ".png")
    deep = is_png and array.dtype != np.uint8 and (header.channels == 1 or array.dtype == np.uint16)
    dtype = np.uint16 if deep and (array.dtype == np.uint16 or high > 255.5) else np.uint8
    if not -0.5 <= low <= high <= np.iinfo(dtype).max + 0.5:
        raise InputError(f"values from {low:g} to {high:g} do not fit; write .nii.gz or .tif")
    pixels = np.rint(array).clip(0, np.iinfo(dtype).max).astype(dtype)
    if high - low < _FEW_GREYS and np.abs(pixels - array.astype(float)).max() > 1e-3 * high:
        loss = f"values from {low:g} to {high:g} lose their detail as whole numbers; write .nii.gz or .tif"
        if high < 1.5:
            raise InputError(loss)
        warnings.warn(f"{image.name}: {loss}", InputWarning, stacklevel=1)
    with through_memory(path) as stream:
        if pixels.ndim == 3 and dtype == np.uint16:
            stream.write(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
        else:
            pillow.fromarray(pixels).save(stream, "PNG" if is_png else "JPEG", quality=95)
    if not is_in_pixels(image.grid):
        warnings.warn(f"{image.name}: a picture keeps no spacing or orientation", InputWarning, stacklevel=1)
