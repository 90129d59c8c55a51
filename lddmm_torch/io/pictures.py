"""PNG, JPEG and TIFF. Lengths are pixels, and (column, row) is the LPS position, as in ITK."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.header import Header, VoxelReader, flip_lps_matrix
from lddmm_torch.io.refusals import has_suffix

_GREY_TYPES = {"1": np.uint8, "L": np.uint8, "LA": np.uint8, "I": np.int32, "I;16": np.uint16, "F": np.float32}


def _pixel_grid(shape: tuple[int, ...]) -> Grid:
    return Grid(shape, flip_lps_matrix(len(shape)))


def open_picture(path: Path) -> tuple[Header, VoxelReader]:
    """Transparency is dropped. A palette is read as its indices, which is how label maps use one."""
    from PIL import Image as pillow

    with pillow.open(path) as picture:
        size, mode = picture.size, picture.mode
    if mode == "P":
        message = f"{path}: its palette is read as label numbers; save it as grey or RGB if it is a photograph"
        warnings.warn(message, InputWarning, stacklevel=1)
    grey = _GREY_TYPES.get(mode, np.uint8 if mode == "P" else None)
    header = Header(_pixel_grid(size), 1 if grey else 3, np.dtype(grey or np.uint8), "scalar" if grey else "colour")

    def read(channel: int | None) -> np.ndarray:
        with pillow.open(path) as picture:
            target = "RGB" if not grey else "L" if mode in ("1", "LA") else mode
            array = np.asarray(picture if target == mode else picture.convert(target), header.dtype).swapaxes(0, 1)
        return array if channel is None else array[..., channel]

    return header, read


def open_tiff(path: Path) -> tuple[Header, VoxelReader]:
    """A stack of pages is a volume, unless the file says that they are channels or times."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        sizes, dtype = dict(zip(series.axes, series.shape, strict=True)), series.dtype.newbyteorder("=")
        has_alpha = file.pages.first.photometric == tifffile.PHOTOMETRIC.RGB and sizes.get("S") == 4
        stored_axes = series.axes
    depth = [axis for axis in sizes if axis not in "XYSCT" and sizes[axis] > 1]
    extra = [axis for axis in sizes if axis in "SCT" and sizes[axis] > 1]
    if len(depth) > 1 or len(extra) > 1 or len(sizes) < len(stored_axes) or dtype.kind not in "biuf":
        raise InputError(f"a TIFF of {dtype} with axes {stored_axes} is not an image or a series of images")
    grid = _pixel_grid(tuple(sizes[axis] for axis in ["X", "Y", *depth]))
    channels = 3 if has_alpha else sizes[extra[0]] if extra else 1
    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    header = Header(grid, channels, dtype, "scalar" if not extra else "series" if extra == ["T"] else "colour")

    def read(channel: int | None) -> np.ndarray:
        order = [stored_axes.index(axis) for axis in ["X", "Y", *depth, *extra]]
        try:
            array = tifffile.imread(path, series=0)
        except (ValueError, ImportError):  # tifffile leaves LZW and JPEG to an optional package; Pillow has both
            if stored_axes not in ("YX", "YXS", "IYX", "QYX", "ZYX") or (extra and dtype != np.uint8):
                raise
            array = _pages_by_pillow(path).reshape([sizes[axis] for axis in stored_axes])
        array = np.moveaxis(array, order, range(len(order))).reshape(*grid.shape, -1).astype(dtype, copy=False)
        return array[..., :channels] if channel is None else array[..., channel]

    return header, read


def _pages_by_pillow(path: Path) -> np.ndarray:
    from PIL import Image as pillow
    from PIL import ImageSequence

    with pillow.open(path) as picture:
        return np.stack([np.asarray(page) for page in ImageSequence.Iterator(picture)])


def write_picture(image: Image, header: Header, path: Path) -> None:
    grid, array = image.grid, image.array
    rows_first = array.transpose(*range(grid.ndim)[::-1], *range(grid.ndim, array.ndim))
    if has_suffix(path, ".tif", ".tiff"):
        import tifffile

        rgb = header.channels == 3 and not header.is_series
        axes = "ZYX"[-grid.ndim :] + "S" * rgb
        if array.ndim > grid.ndim and not rgb:
            rows_first, axes = np.moveaxis(rows_first, -1, 0), ("T" if header.is_series else "C") + axes
        tifffile.imwrite(path, rows_first, photometric="rgb" if rgb else "minisblack", metadata={"axes": axes})
    else:
        from PIL import Image as pillow

        if grid.ndim != 2 or header.channels not in (1, 3):
            raise InputError("PNG and JPEG hold one grey or RGB slice; write .nii.gz or .tif instead")
        deep = has_suffix(path, ".png") and header.channels == 1 and array.dtype != np.uint8
        dtype = np.uint16 if deep and (array.dtype == np.uint16 or array.max() > 255.5) else np.uint8
        if not -0.5 <= array.min() <= array.max() <= np.iinfo(dtype).max + 0.5:
            raise InputError(f"values from {array.min():g} to {array.max():g} do not fit; write .nii.gz or .tif")
        pixels = np.rint(rows_first).clip(0, np.iinfo(dtype).max).astype(dtype)
        pillow.fromarray(pixels).save(path, quality=95)
    if not grid.matches(_pixel_grid(grid.shape)):
        warnings.warn(f"{image.name}: a picture keeps no spacing or orientation", InputWarning, stacklevel=1)
