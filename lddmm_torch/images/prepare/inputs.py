"""The inputs of a registration, from whatever form they came in, checked against one another. Free of torch."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch import constants
from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.sizes import map_spacing
from lddmm_torch.io.images.files import ImageFile, open_image
from lddmm_torch.io.images.header import flip_lps_matrix
from lddmm_torch.io.images.levels import Level
from lddmm_torch.io.images.picture_grids import (
    KEEPS_SPACING,
    ReducedGrid,
    full_grid,
    has_no_size,
    is_calibrated,
    measured_like,
    scaled_grid,
)
from lddmm_torch.io.images.slides import reduced
from lddmm_torch.io.memory import require_memory
from lddmm_torch.transforms.base import AffineTransform
from lddmm_torch.transforms.interpolation import is_inside
from lddmm_torch.transforms.slices import grid_from_header

_COLOURS = 4  # red, green, blue and alpha


@dataclass(frozen=True)
class Subject:
    """An image and what goes with it. The mask is on the image's grid, and the points (N, d) are in its world.

    `channels` are further images of the subject in the same world, each on its own grid. `levels` are those of a slide,
    of which the image is a coarse one.
    """

    image: Image
    mask: Image | None = None
    labels: Image | None = None
    points: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    channels: tuple[Image, ...] = ()
    levels: tuple[Level, ...] = ()


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_array(source: Any) -> bool:
    return isinstance(source, np.ndarray) or hasattr(source, "detach")


def _plain_array(source: Any, name: str) -> np.ndarray:
    """A copy of an array or tensor, so that a result does not change when its input does."""
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = (source.float() if source.is_floating_point() and source.element_size() < 4 else source).numpy()
    if source.dtype.kind not in "biuf":
        raise InputError(f"{name}: values of type {source.dtype} are not real numbers")
    return np.array(source, dtype=source.dtype.newbyteorder("="))


def _shape_doubt(shape: tuple[int, ...]) -> str | None:
    """Other libraries put channels where this one does not."""
    if len(shape) == 4 and shape[1] > _COLOURS and min(shape[2:]) > 1:
        return f"shape {shape} is taken as 2D with {shape[1]} channels; give a volume as {shape[1:]} or {(1, *shape)}"
    if len(shape) == 3 and min(shape) in (shape[0], shape[2]) and 3 <= min(shape) <= _COLOURS < sorted(shape)[1] / 4:
        return f"shape {shape} is taken as a thin volume; give a colour picture as (1, channels, rows, columns)"
    return None


def _from_array(source: Any, name: str, spacing: ArrayLike) -> Image:
    array = _plain_array(source, name)
    if array.ndim not in (2, 3, 4, 5) or (array.ndim > 3 and len(array) != 1):
        raise InputError(
            f"{name}: shape {array.shape} is neither 2D, 3D nor (batch, channels, *spatial), with the channels second"
        )
    channels = array[0] if array.ndim > 3 else array[None]
    grid = Grid.regular(channels.shape[1:], spacing)
    long = [axis for axis, size in enumerate(grid.shape) if size > 1]
    if len(long) < 2:
        raise InputError(f"{name}: an image needs two axes longer than 1, not shape {array.shape}")
    grid = Grid.regular([grid.shape[axis] for axis in long], grid.spacing[long])
    channels = channels.reshape(-1, *grid.shape)
    return Image(channels[0] if len(channels) == 1 else np.moveaxis(channels, 0, -1), grid, name)


def with_geometry(source: Any, name: str) -> Any:
    """A tensor that carries its affine, as MONAI's MetaTensor does, as an `Image`. Its channels come first."""
    if not (_is_array(source) and hasattr(source, "affine")):
        return source
    affine, array = _plain_array(source.affine, name).astype(float), _plain_array(source, name)
    is_batch, affine = affine.ndim == 3 or getattr(source, "is_batch", False), affine.reshape(-1, *affine.shape[-2:])[0]
    if "LPS" in str(getattr(source, "meta", {}).get("space", "")):
        affine = flip_lps_matrix(len(affine) - 1) @ affine
    is_batch |= array.ndim == 4 and array.shape[1] <= _COLOURS  # of pictures, wrapped as they were
    if np.array_equal(affine, np.eye(len(affine))) and (is_batch or array.ndim != 4):  # it has been given none
        return array
    if is_batch or array.ndim == 5:
        array = array[0]
    if array.ndim == 2 or (array.ndim == 3 and len(array) > _COLOURS):  # as MONAI loads it, before it adds the channel
        array = array[None]
    if array.ndim not in (3, 4) or len(affine) < array.ndim:
        raise InputError(f"{name}: shape {tuple(source.shape)} is not (channels, *spatial) of a 2D or 3D image")
    grid = grid_from_header(array.shape[1:], affine) if len(affine) == 4 else Grid(array.shape[1:], affine)
    array = array.reshape(-1, *grid.shape)
    return Image(array[0] if len(array) == 1 else np.moveaxis(array, 0, -1), grid, name)


def image_of(source: Any, name: str, spacing: ArrayLike) -> Image:
    """From a file, an image or an array, as `Registration` takes them. `spacing` is that of an array."""
    source = with_geometry(source, name)
    return _from_array(source, name, spacing) if _is_array(source) else open_image(source, name).read()


def _companion(source: Any, image: Image, name: str, spacing: ArrayLike) -> Image | None:
    """A mask or a label map. A bare array lies on the image's grid."""
    if source is None:
        return None
    if _is_array(source := with_geometry(source, name)):
        array = _plain_array(source, name).squeeze()
        return Image(array, image.grid, name)
    found = _read_beside(open_image(source, name), image, spacing, picks=True)
    if found.array.ndim > found.grid.ndim:  # grey stored as colour
        if (found.channels_first[:3] != found.channels_first[0]).any():
            raise InputError(f"{found.name}: the {name} must have one value in each voxel")
        return Image(found.channels_first[0], found.grid, found.name)
    return found


def _channel(source: Any, image: Image, name: str, spacing: ArrayLike) -> Image:
    """A bare array lies on the image's grid."""
    if _is_array(source := with_geometry(source, name)):
        found = _from_array(source, name, 1.0)
        if found.grid.shape != image.grid.shape:
            raise InputError(f"{name}: an array must have the shape {image.grid.shape}; an Image can have its own grid")
        return replace(found, grid=image.grid)
    file = open_image(source, name)
    if file.header.is_series:
        raise InputError(f"{file.name}: a series of {file.header.channels} volumes, where a channel needs one")
    return _read_beside(file, image, spacing)


def _read_beside(file: ImageFile, image: Image, spacing: ArrayLike, picks: bool = False) -> Image:
    found = reduced(file.on(measured_like(file.header.grid, full_grid(image.grid))).spaced(spacing), picks=picks).read()
    if found.grid.ndim != image.grid.ndim:
        raise InputError(f"{found.name} is {found.grid.ndim}D, but {image.name} is {image.grid.ndim}D")
    return found


def on_grid(labels: Image, grid: Grid) -> Image:
    """The labels at the voxels of a grid in the same world."""
    if labels.grid.matches(grid):
        return Image(labels.array, grid, labels.name)
    return AffineTransform(np.eye(grid.ndim + 1)).resample(labels, grid, "label")


def _points(source: Any, image: Image, name: str) -> np.ndarray | None:
    if source is None:
        return None
    if _is_path(source):
        from lddmm_torch.io.points.files import read_image_points

        return read_image_points(source, full_grid(image.grid))
    points = _plain_array(source if _is_array(source) else np.asarray(source), name).astype(np.float64)
    if points.ndim != 2 or points.shape[1] != image.grid.ndim or not points.size or not np.isfinite(points).all():
        raise InputError(f"{name}: expected finite points of shape (N, {image.grid.ndim}), not {points.shape}")
    return points


def load_subject(
    role: str,
    source: Any,
    *,
    mask: Any = None,
    labels: Any = None,
    points: Any = None,
    channels: Sequence[Any] = (),
    spacing: ArrayLike = 1.0,
    volume: int | None = None,
    tensors: bool = False,
) -> Subject:
    """The "fixed" or "moving" subject. `spacing` is that of an array, or of a picture that states none."""
    levels: tuple[Level, ...] = ()
    if _is_array(source := with_geometry(source, f"{role} image")):
        image, doubts = _from_array(source, f"{role} image", spacing), [_shape_doubt(tuple(source.shape))]
        notes = []
    else:
        file = open_image(source, f"{role} image")
        doubts = [KEEPS_SPACING if np.any(np.not_equal(spacing, 1)) and not has_no_size(file.header.grid) else None]
        is_file = _is_path(source) or isinstance(source, ImageFile)
        image = _read(reduced(file.spaced(spacing)), role, volume, tensors and is_file)
        levels = file.levels if isinstance(image.grid, ReducedGrid) and volume is None else ()
        notes = [f"{image.name}: {file.header.doubt}"] if file.header.doubt else []  # opening has warned of it
    if tensors and image.array.shape[3:] != (6,):
        raise InputError(f"{image.name}: a tensor image is a volume with 6 values in each voxel")
    counted = _companion(mask, image, f"{role} mask", spacing)
    if counted is not None:
        counted = on_grid(counted, image.grid)
        if not (counted.array > 0).any():
            raise InputError(f"{counted.name}: the mask is empty, or lies outside {image.name}")
    marks = _companion(labels, image, f"{role} labels", spacing), _points(points, image, f"{role} points")
    for doubt in filter(None, [*doubts, _placement_doubt(role, image.grid, *marks)]):
        notes.append(f"{image.name}: {doubt}")
        warnings.warn(notes[-1], InputWarning, stacklevel=1)
    more = (_channel(given, image, f"{role} channel {n}", spacing) for n, given in enumerate(channels, 1))
    return Subject(image, counted, *marks, notes=tuple(notes), channels=tuple(more), levels=levels)


def _read(file: ImageFile, role: str, volume: int | None, tensors: bool) -> Image:
    if tensors:
        from lddmm_torch.io.images.tensors import read_tensors

        return read_tensors(file)
    if volume is None and file.header.is_series:
        raise InputError(
            f"{file.name}: a series of {file.header.channels} volumes, where one is needed; "
            f"choose it with --{role}-volume N, or read_image(path, volume=N) in Python"
        )
    return file.read(volume)


def _placement_doubt(role: str, grid: Grid, labels: Image | None, points: np.ndarray | None) -> str | None:
    apart = []
    if labels and not labels.grid.matches(grid) and labels.array.any() and not on_grid(labels, grid).array.any():
        apart.append(labels.name)
    if points is not None and not is_inside(grid.to_index(points), grid.shape).any():
        apart.append(f"the {role} points")
    return f"nothing of {' or '.join(apart)} lies on this image; are they in the same space?" if apart else None


def room_needed(fixed: Any, moving: Any, settings: Settings, pairs: int = 1) -> float:
    """In bytes, from opened files' headers. The figures are for each voxel, with nothing to crop."""
    sizes = []
    for source in fixed, moving:
        if isinstance(source, ImageFile):
            header = reduced(source).header
            sizes.append((math.prod(header.grid.shape), 1 if header.is_series else header.channels, header.grid.ndim))
        else:
            shape = source.array.shape if isinstance(source, Image) else getattr(source, "shape", ())
            sizes.append((math.prod(shape), 1, 3))
    (voxels, channels, ndim), (moving_voxels, moving_channels, _) = sizes
    channels *= 2 * ndim if settings.chosen_similarity == "mind" else 1
    codes = constants.LABEL_CHANNELS * bool(settings.label_weight)
    channels, moving_channels = pairs * channels + codes, pairs * moving_channels + codes
    extent = 1.0
    if isinstance(fixed, ImageFile):
        grid = reduced(fixed).header.grid
        extent = (grid.spacing * grid.shape).max() / grid.voxel_volume ** (1 / ndim)
    flow = (60 + 190 * settings.chosen_time_steps) / map_spacing(settings, extent) ** ndim
    return voxels * (12 + 32 * channels + flow) + moving_voxels * (16 + 12 * moving_channels)


def require_room(fixed: Any, moving: Any, settings: Settings, pairs: int = 1) -> None:
    needed = room_needed(fixed, moving, settings, pairs)
    require_memory(needed, f"registering {fixed.name if isinstance(fixed, ImageFile) else 'these images'}")


def _sized_like(subject: Subject, other: Subject) -> Subject:
    """A picture that states no pixel size takes that of a calibrated partner, so that the two keep their scale."""
    if not has_no_size(full_grid(subject.image.grid)) or not is_calibrated(other.image.grid):
        return subject
    step = full_grid(other.image.grid).spacing

    def sized(image: Image | None) -> Any:
        return image and (
            replace(image, grid=scaled_grid(image.grid, step)) if has_no_size(full_grid(image.grid)) else image
        )

    points = None if subject.points is None else subject.points * step
    channels = tuple(map(sized, subject.channels))
    images = {name: sized(getattr(subject, name)) for name in ("image", "mask", "labels")}
    return replace(subject, **images, points=points, channels=channels)


def check_labels(fixed: Subject, moving: Subject) -> None:
    if fixed.labels is not None and moving.labels is None:
        raise InputError(f"{fixed.labels.name}: fixed labels only serve to score moving labels, and none are given")


def check_pair(fixed: Subject, moving: Subject) -> tuple[Subject, Subject]:
    """The two subjects, measured alike. Refuses those that do not go together."""
    first, second = fixed.image, moving.image
    if first.grid.ndim != second.grid.ndim:
        advice = "; to place a section in a volume, give the section first" * (first.grid.ndim == 3)
        raise InputError(f"{first.name} is {first.grid.ndim}D, but {second.name} is {second.grid.ndim}D{advice}")
    if (fixed.points is None) != (moving.points is None):
        raise InputError("fixed points and moving points go together")
    if fixed.points is not None and moving.points is not None and len(fixed.points) != len(moving.points):
        raise InputError(f"{len(fixed.points)} fixed points cannot be paired with {len(moving.points)} moving points")
    check_labels(fixed, moving)
    return _sized_like(fixed, moving), _sized_like(moving, fixed)
