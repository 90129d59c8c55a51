"""Carrying an image along a route."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.applying.grids import measured, output_grid, takes_spacing
from lddmm_torch.io.images.files import (
    PICTURES,
    TIFF,
    ZARR,
    ImageFile,
    check_image_suffix,
    open_image,
    read_header,
    write_like,
)
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.levels import in_type
from lddmm_torch.io.images.picture_grids import (
    KEEPS_SPACING,
    PictureGrid,
    has_no_size,
    is_calibrated,
)
from lddmm_torch.io.images.slides import can_go_by_blocks, is_slide
from lddmm_torch.io.images.tensors import TensorOrder, read_tensors_and_order, write_tensors
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.refusals import has_suffix, naming
from lddmm_torch.io.transforms.routes import Route
from lddmm_torch.transforms.base import CHANNELS_AT_ONCE, Transform
from lddmm_torch.transforms.interpolation import Interpolation, can_hold
from lddmm_torch.transforms.slices import as_volume
from lddmm_torch.transforms.tensors import resample_tensors

_LARGE_OUTPUT = 100e6  # voxels


def _bytes_to_resample(header: Header, grid: Grid) -> int:
    working = 8 * prod(header.grid.shape) * min(header.channels, CHANNELS_AT_ONCE)
    return header.nbytes + working + prod(grid.shape) * header.channels * max(header.dtype.itemsize, 4)


def require_room(header: Header, grid: Grid) -> None:
    require_memory(_bytes_to_resample(header, grid), f"resampling to {'×'.join(map(str, grid.shape))} voxels")


@dataclass(frozen=True)
class Warping:
    """What is to become of an image.

    Attributes:
        file, grid: the image and the output's voxels, in the transform's two worlds.
        written: the same voxels as the output's file states them.
    """

    file: ImageFile
    transform: Transform
    grid: Grid
    written: Grid
    output: Path
    interpolation: Interpolation
    fill: float

    @property
    def dtype(self) -> np.dtype:
        """Of the output. Colours and pictures keep their whole numbers."""
        header = self.file.header
        is_picture = header.kind == "colour" or has_suffix(self.output, *PICTURES)
        is_kept = header.dtype.kind in "iu" and can_hold(header.dtype, self.fill) and is_picture
        return header.dtype if is_kept or self.interpolation == "label" or header.dtype == "f8" else np.dtype("f4")

    @property
    def is_of_one_dimension(self) -> bool:
        return self.file.header.grid.ndim == self.grid.ndim == self.transform.ndim

    @property
    def goes_by_blocks(self) -> bool:
        if not self.is_of_one_dimension:
            return False
        is_large = has_suffix(self.output, *TIFF) and prod(self.grid.shape) > _LARGE_OUTPUT
        is_wanted = is_large or is_slide(self.file) or has_suffix(self.output, *ZARR)
        return is_wanted and can_go_by_blocks(_bytes_to_resample(self.file.header, self.grid))

    def is_blank(self, values: np.ndarray) -> bool:
        return bool(np.isnan(values).all() if np.isnan(self.fill) else values.min() == values.max() == self.fill)

    def warn_of_blank(self) -> None:
        message = "nothing of it lands on the output's grid; is it in the space that the transform starts from?"
        warnings.warn(f"{self.file.name}: {message}", InputWarning, stacklevel=1)


def plan_warping(
    route: Route,
    source: Path,
    output: Path,
    *,
    interpolation: Interpolation,
    reference: Path | None = None,
    fill: float = 0,
    spacing: float | None = None,
) -> Warping:
    check_image_suffix(output, is_labels=interpolation == "label")
    file = open_image(source)
    header = file.header
    grid = written = output_grid(route, header, reference, spacing)
    if reference is not None and isinstance(grid, PictureGrid) and is_calibrated(own := read_header(reference).grid):
        written = own
    with naming(source, "an image"):
        start = measured(header.grid, route.start, spacing, grid)
    if spacing and not has_no_size(header.grid) and not takes_spacing(start):
        warnings.warn(f"{source}: {KEEPS_SPACING}", InputWarning, stacklevel=1)
    transform = next(route.for_frames(start, grid)) if route.series else route.for_images(start, grid)
    if header.kind == "tensor":
        warnings.warn(f"{source}: holds tensors, which only --tensor reorients", InputWarning, stacklevel=1)
    if transform.ndim == 3 and start.ndim == 2 and start.plane is None:
        raise InputError(f"{source} is 2D but the transform is 3D")
    if transform.ndim < grid.ndim:
        raise InputError(f"{reference} is 3D but the transform is 2D")
    return Warping(file.on(start), transform, grid, written, output, interpolation, fill)


def warped(job: Warping, image: Image) -> Image:
    grid, written = job.grid, job.written
    if job.transform.ndim == 3:  # to a 3D transform, a slice is a thin volume
        volume, grid, written = as_volume(image.grid), as_volume(grid), as_volume(written)
        image = Image(image.array.reshape(volume.shape + image.array.shape[image.grid.ndim :]), volume, image.name)
    array = job.transform.resample(image, grid, job.interpolation, fill=job.fill).array
    if job.is_blank(array) and not job.is_blank(image.array):
        job.warn_of_blank()
    return Image(in_type(array, job.dtype), written, str(job.output))


def apply_to_image(job: Warping) -> None:
    """All at once."""
    require_room(job.file.header, job.grid)
    write_like(warped(job, job.file.read()), job.output, job.file.header)


def apply_to_tensors(
    route: Route, source: Path, output: Path, *, order: TensorOrder | None = None, reference: Path | None = None
) -> None:
    file = open_image(source)
    grid = as_volume(output_grid(route, file.header, reference))
    require_room(file.header, grid)
    tensors, order = read_tensors_and_order(file, order)
    write_tensors(resample_tensors(route.for_images(tensors.grid, grid), tensors, grid), output, order)
