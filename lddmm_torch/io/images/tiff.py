"""TIFF, with the sizes and times that ImageJ, OME-TIFF and Aperio's SVS state."""

from __future__ import annotations

import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.compression import through_memory
from lddmm_torch.io.images.header import ChannelKind, Header, VoxelReader
from lddmm_torch.io.images.levels import Level, StoredArray, reduced_grid, zarr_library
from lddmm_torch.io.images.picture_grids import picture_grid
from lddmm_torch.io.images.pictures import warn_of_others
from lddmm_torch.io.images.tiff_samples import Samples
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.text.units import unit_size

Steps = dict[str, tuple[float, str]]  # by axis: the distance between neighbours, and its unit

_OME_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}


def _ome_pixels(file: Any) -> ElementTree.Element:
    return next(ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Pixels"))


def _channel_names(file: Any) -> tuple[str, ...]:
    names = [channel.get("Name", "") for channel in _ome_pixels(file).iterfind("{*}Channel")] if file.is_ome else []
    return tuple(names) if any(names) else ()


def _stated_steps(file: Any) -> Steps:
    if file.is_svs and (found := re.search(r"\|\s*MPP\s*=\s*([\d.]+)", file.pages.first.description)):
        return dict.fromkeys("XY", (float(found[1]), "um"))
    if file.is_ome:
        pixels = _ome_pixels(file).attrib
        return {
            axis: (float(pixels[key]), pixels.get(f"{key}Unit", "s" if axis == "T" else "um"))
            for axis, key in _OME_STEPS.items()
            if key in pixels
        }
    if not file.is_imagej:
        return {}
    stated, page = file.imagej_metadata, file.pages.first
    unit = stated.get("unit", "pixel")
    across, down = page.resolution if "unit" in stated or page.resolutionunit == 1 else (1, 1)  # 1: not dots per inch
    return {
        "X": (1 / (across or 1), unit),
        "Y": (1 / (down or 1), stated.get("yunit", unit)),
        "Z": (stated.get("spacing", 1), stated.get("zunit", unit)),
        "T": (stated.get("finterval", 1), stated.get("tunit", "s")),
    }


def _step(steps: Steps, axis: str, path: Path) -> float:
    """Millimetres along X, Y or Z, or seconds along T; 1 if the file does not say."""
    if axis not in steps and axis != "T" and "X" in steps:
        warnings.warn(f"{path}: states no size along {axis}, so that along X is used", InputWarning, stacklevel=1)
        axis = "X"
    step, unit = steps.get(axis, (1.0, "pixel"))
    return abs(float(step) or 1.0) * unit_size(str(unit), path, axis == "T")


def _is_loose_stack(file: Any) -> bool:
    """Whether equal pages were written one at a time, so that each calls itself a whole image."""
    if len(file.series) == 1 or file.is_ome or any(set(series.axes) & set("CT") for series in file.series):
        return False
    return len({(page.shape, page.dtype) for page in file.pages}) == 1


class _Mapped:
    """An image that is stored as it is. Each read maps the file anew, so that no pages stay in memory."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> None:
        self._open = partial(np.memmap, path, dtype, "r", offset, shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._open()[key])


def _as_zarr(path: Path, level: int) -> Any:
    import tifffile

    return zarr_library().open_array(tifffile.imread(path, aszarr=True, series=0, level=level), mode="r")


_Layout = tuple[tuple[int, ...], np.dtype, int | None]


def _layout(level: Any) -> _Layout:
    """Its shape, its stored type, and where it starts if it is stored as it is."""
    return (
        level.shape,
        level.dtype.newbyteorder(level.parent.byteorder),
        None if level.is_multifile else level.dataoffset,
    )


def _level(path: Path, number: int, layout: _Layout, axes: str, header: Header) -> Level:
    """One of a pyramid. Its voxels are a whole number of the first level's, if that fits its shape to within one."""
    grid, (stored, dtype, offset) = header.grid, layout
    shape = np.array([stored[axes.index(axis)] for axis in "XYZ"[: grid.ndim]])
    whole = np.rint(grid.shape / shape)
    step = np.where(np.abs(grid.shape / whole - shape) < 1, whole, grid.shape / shape)
    opener = partial(_as_zarr, path, number) if offset is None else partial(_Mapped, path, stored, dtype, offset)
    return Level(reduced_grid(grid, shape.tolist(), step), StoredArray(opener, axes, header.channels))


def open_tiff(path: Path) -> tuple[Header, VoxelReader, tuple[Level, ...]]:
    """A stack of pages is a volume, unless the file says that they are channels or times."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, first, steps = file.series[0], file.pages.first, _stated_steps(file)
        axes, shape, dtype = series.axes, series.shape, series.dtype.newbyteorder("=")
        pages = range(len(file.pages)) if _is_loose_stack(file) else None
        if pages:
            axes, shape = "Z" + first.axes, (len(pages), *first.shape)
        elif not file.is_svs:  # whose others are its label and pictures of the whole glass
            warn_of_others(path, len(file.series))
        shown_as, names, samples = first.photometric, _channel_names(file), Samples.of(file, path)
        by_boxes = not pages and dtype.kind != "b" and samples.are_as_stored
        layouts = [_layout(level) for level in series.levels if level.axes == axes and by_boxes]
    stored = dict(zip(axes, shape, strict=True))
    sizes = stored | ({"S": samples.count(stored["S"])} if "S" in stored else {})
    depth = [axis for axis in sizes if axis not in "XYSCT" and sizes[axis] > 1]
    extra = [axis for axis in sizes if axis in "SCT" and sizes[axis] > 1]
    if len(depth) > 1 or len(extra) > 1 or len(sizes) < len(axes) or dtype.kind not in "biuf":
        raise InputError(f"a TIFF of {dtype} with axes {axes} is not an image or a series of images")
    plane = "YX" if samples.turn[0] else "XY"
    spatial = [*plane, *depth]
    spacing = [_step(steps, axis, path) for axis in (plane + "Z")[: len(spatial)]]
    grid, channels = picture_grid(tuple(sizes[axis] for axis in spatial), spacing), sizes[extra[0]] if extra else 1
    kind: ChannelKind = "scalar" if not extra else "series" if extra == ["T"] else "colour"
    header = Header(
        grid,
        channels,
        samples.dtype(dtype),
        kind,
        time_step=_step(steps, "T", path) if kind == "series" else 1.0,
        white_is_zero=shown_as == tifffile.PHOTOMETRIC.MINISWHITE,
        channel_names=names,
    )

    rest = [axis for axis in axes if axis not in spatial]

    def read(channel: int | None) -> np.ndarray:
        array = tifffile.imread(path, key=pages) if pages else tifffile.imread(path, series=0)
        order = [axes.index(axis) for axis in spatial]
        array = np.moveaxis(array, order, range(len(order)))
        array = samples.values(
            np.moveaxis(array, len(order) + rest.index("S"), -1) if "S" in rest else array[..., None]
        )
        array = array.reshape(*grid.shape, -1).astype(header.dtype, copy=False)
        return array if channel is None else array[..., channel]

    letters = "".join("C" if a in extra else "Z" if a in depth else a if a in "XY" else "_" for a in axes)
    return header, read, tuple(_level(path.absolute(), *each, letters, header) for each in enumerate(layouts))


def stored_axes(header: Header, order: str) -> str:
    """tifffile's letters for the axes that the image has, in that order."""
    channel = "S" if header.is_rgb else "T" if header.is_series else "C"
    return "".join(axis for axis in order if axis in "XYZ"[: header.grid.ndim] + channel * (header.channels > 1))


def photometric(header: Header) -> str:
    return "rgb" if header.is_rgb else "miniswhite" if header.white_is_zero else "minisblack"


def _steps(header: Header) -> dict[str, float]:
    """In seconds and microns."""
    steps = {"T": header.time_step} if header.is_series and header.time_step != 1 else {}
    if not np.allclose(header.grid.spacing, 1):
        steps |= zip("XYZ", (float(f"{1e3 * step:.12g}") for step in header.grid.spacing), strict=False)
    return steps


def ome_metadata(header: Header, axes: str) -> dict[str, Any]:
    stated: dict[str, Any] = {"axes": axes} | {_OME_STEPS[axis]: step for axis, step in _steps(header).items()}
    if len(header.channel_names) == (header.channels if "C" in axes else 1):
        stated["Channel"] = {"Name": list(header.channel_names)}
    return stated


def _description(header: Header, axes: str, is_ome: bool) -> dict[str, Any]:
    """The arguments that make tifffile state sizes and times: as ImageJ does if it can say all, else as OME."""
    steps = _steps(header)
    is_imagej_type = header.dtype.name in (("uint8",) if "S" in axes else ("uint8", "uint16", "float32"))
    if is_ome or header.channel_names or (steps and not is_imagej_type):
        return {"ome": True, "metadata": ome_metadata(header, axes)}
    if not steps:
        return {"metadata": {"axes": axes}}
    stated = {"axes": axes, "unit": "um" if "X" in steps else "pixel"}
    stated |= {key: str(steps[axis]) for key, axis in [("spacing", "Z"), ("finterval", "T")] if axis in steps}
    return {"imagej": True, "resolution": [1 / steps.get(axis, 1) for axis in "XY"], "metadata": stated}


def warn_of_lost_place(grid: Grid, name: object) -> None:
    if not grid.matches(picture_grid(grid.shape, grid.spacing)):
        warnings.warn(f"{name}: a TIFF keeps no origin or orientation", InputWarning, stacklevel=1)


def write_tiff(image: Image, header: Header, path: Path) -> None:
    import tifffile

    axes, stored = stored_axes(header, "XYZTCS"), stored_axes(header, "TZCYXS")
    array = image.array.reshape(image.array.shape[: len(axes)]).transpose([axes.index(axis) for axis in stored])
    is_ome = has_suffix(path, ".ome.tif", ".ome.tiff")
    if is_ome or header.channel_names:  # OME has no bits
        array = array.astype(header.dtype, copy=False)
    with through_memory(path) as stream:
        tifffile.imwrite(stream, array, photometric=photometric(header), **_description(header, stored, is_ome))
    warn_of_lost_place(image.grid, image.name)
