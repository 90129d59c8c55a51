"""Carrying a file along a route, into a file of the same kind."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.geometry.image import Image
from lddmm_torch.io import bounds
from lddmm_torch.io.header import Header
from lddmm_torch.io.images import (
    PICTURES,
    TIFF,
    ZARR,
    ImageFile,
    check_image_suffix,
    open_image,
    read_header,
    write_like,
)
from lddmm_torch.io.levels import in_type
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.meshes import is_mesh_file, read_mesh_file
from lddmm_torch.io.output import refuse_existing
from lddmm_torch.io.picture_grids import (
    KEEPS_SPACING,
    PictureGrid,
    at_spacing,
    has_no_size,
    is_calibrated,
    is_picture,
    laid_over,
    measured_like,
    spaced_grid,
)
from lddmm_torch.io.point_file import Frame
from lddmm_torch.io.point_frames import with_frame
from lddmm_torch.io.points import read_point_file
from lddmm_torch.io.refusals import has_suffix, naming
from lddmm_torch.io.routes import Route
from lddmm_torch.io.slides import can_go_by_blocks, is_slide
from lddmm_torch.io.tensors import TensorOrder, read_tensors_and_order, write_tensors
from lddmm_torch.transforms.base import CHANNELS_AT_ONCE, Transform
from lddmm_torch.transforms.interpolation import Interpolation, can_hold, is_inside
from lddmm_torch.transforms.slices import SliceGrid, as_volume, into_plane, plane_of
from lddmm_torch.transforms.tensors import resample_tensors

_INVALID = 1e20  # any share of the 3.4e38 that marks a voxel of a field as invalid
_LARGE_OUTPUT = 100e6  # voxels


def _measured(grid: Grid, known: Grid | None, spacing: ArrayLike | None, other: Grid | None = None) -> Grid:
    """A picture with no size has the spacing given, or else that of the same picture in the transform.

    `known` is the transform's grid at this end. Where it has none, the `other` end's may tell the spacing.
    """
    if isinstance(known, PictureGrid) and is_calibrated(grid):
        return laid_over(grid, known, spacing)
    if spacing is not None and has_no_size(grid):
        return spaced_grid(grid.shape, spacing)
    return measured_like(grid, known or other)


def _takes_spacing(grid: Grid | None) -> TypeGuard[Grid]:
    return is_picture(grid) and not is_calibrated(grid)


def grid_at(known: Grid | None, image: Path | None, spacing: ArrayLike | None) -> Grid | None:
    """The grid at one end of a route: that of the image named for it, or else the transform's, at the spacing given."""
    if image is not None:
        with naming(image, "an image"):
            return _measured(read_header(image).grid, known, spacing)
    return at_spacing(known, spacing) if spacing is not None and _takes_spacing(known) else known


def _output_grid(route: Route, header: Header, reference: Path | None, spacing: float | None = None) -> Grid:
    grid = grid_at(route.end, reference, spacing)
    if grid is None:
        if (last := route.steps[-1]).path.is_dir():
            last.point_map(None, None, from_start=False)  # says which of the result's files is missing
        raise InputError(f"{last.path}: does not tell the grid of the output; give an image on it with --reference")
    if reference is None and isinstance(grid, SliceGrid):  # a field's own layout is ITK's choice, not the user's
        grid = replace(grid, thin_axis=header.grid.thin_axis if isinstance(header.grid, SliceGrid) else None)
    return grid


def _bytes_to_resample(header: Header, grid: Grid) -> int:
    working = 8 * prod(header.grid.shape) * min(header.channels, CHANNELS_AT_ONCE)
    return header.nbytes + working + prod(grid.shape) * header.channels * max(header.dtype.itemsize, 4)


def _require_room(header: Header, grid: Grid) -> None:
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
    grid = written = _output_grid(route, header, reference, spacing)
    if reference is not None and isinstance(grid, PictureGrid) and is_calibrated(own := read_header(reference).grid):
        written = own
    with naming(source, "an image"):
        start = _measured(header.grid, route.start, spacing, grid)
    if spacing and not has_no_size(header.grid) and not _takes_spacing(start):
        warnings.warn(f"{source}: {KEEPS_SPACING}", InputWarning, stacklevel=1)
    transform = route.for_images(start, grid)
    if header.kind == "tensor":
        warnings.warn(f"{source}: holds tensors, which only --tensor reorients", InputWarning, stacklevel=1)
    if transform.ndim == 3 and start.ndim == 2 and start.plane is None:
        raise InputError(f"{source} is 2D but the transform is 3D")
    if transform.ndim < grid.ndim:
        raise InputError(f"{reference} is 3D but the transform is 2D")
    return Warping(file.on(start), transform, grid, written, output, interpolation, fill)


def apply_to_image(job: Warping) -> None:
    """All at once."""
    _require_room(job.file.header, job.grid)
    image, grid, written = job.file.read(), job.grid, job.written
    if job.transform.ndim == 3:  # to a 3D transform, a slice is a thin volume
        volume, grid, written = as_volume(image.grid), as_volume(grid), as_volume(written)
        image = Image(image.array.reshape(volume.shape + image.array.shape[image.grid.ndim :]), volume, image.name)
    array = job.transform.resample(image, grid, job.interpolation, fill=job.fill).array
    if job.is_blank(array) and not job.is_blank(image.array):
        job.warn_of_blank()
    write_like(Image(in_type(array, job.dtype), written, str(job.output)), job.output, job.file.header)


def apply_to_tensors(
    route: Route, source: Path, output: Path, *, order: TensorOrder | None = None, reference: Path | None = None
) -> None:
    file = open_image(source)
    grid = as_volume(_output_grid(route, file.header, reference))
    _require_room(file.header, grid)
    tensors, order = read_tensors_and_order(file, order)
    write_tensors(resample_tensors(route.for_images(tensors.grid, grid), tensors, grid), output, order)


def warn_if_outside(points: np.ndarray, grid: Grid, source: Path) -> None:
    index = grid.to_index(points[~np.isnan(points).any(axis=1)])
    if np.count_nonzero(is_inside(index, grid.shape)) < len(index) / 2:
        message = "most of its points lie outside the image; if they count pixels of a larger one, see --spacing"
        warnings.warn(f"{source}: {message}", InputWarning, stacklevel=1)


def apply_to_points(
    route: Route,
    source: Path,
    output: Path,
    *,
    frame: Frame | None = None,
    reference: Path | None = None,
    destination: Path | None = None,
    spacing: float | None = None,
    overwrite: bool = False,
) -> Path | None:
    """Move landmarks or a mesh. `reference` is the image that they were placed on, and `destination` the other one.

    Bounds from an error map go in a column if the format has room, and else in a second file, which is returned.
    """
    file = read_mesh_file(source) if is_mesh_file(source) else read_point_file(source)
    suffixes = {source.suffix.lower(), output.suffix.lower()}
    if len(suffixes) > 1 and suffixes != {".txt", ".pts"}:
        raise InputError(f"{output}: points are written in the format they came in, so end the name in {source.suffix}")
    start = grid_at(route.start, reference, spacing if reference else spacing or 1)
    end = grid_at(route.end, destination, start.spacing[0] if _takes_spacing(start) else spacing)
    counted_in = start
    if spacing and start is None and file.from_bottom is None:
        counted_in = spaced_grid((1,) * file.stored.shape[1], spacing)  # its extent does not matter
    file = with_frame(file, frame, counted_in)
    if file.frame == "index" and start is None:
        raise InputError(f"{source}: holds voxel indices; give the image that they count in with --reference")
    transform, points = route.for_points(start, end), file.in_world(counted_in)
    if points.shape[1] < transform.ndim:
        raise InputError(f"{source}: the points are 2D but the transform is 3D")
    if file.frame == "pixel" and start is not None and points.shape[1] == start.ndim:
        warn_if_outside(points, start, source)
    planes = [plane_of(grid) for grid in (start, end) if grid is not None] or [np.eye(4)]
    on_slice = points.shape[1] > transform.ndim
    moved = into_plane(points, planes[0]) if on_slice else points.copy()
    placed = ~np.isnan(points).any(axis=1)
    before = moved[:, : transform.ndim].copy()
    moved[placed, : transform.ndim] = transform.map_points(before[placed])
    if lost := np.count_nonzero(~(np.abs(moved[placed]) < _INVALID).all(axis=1)):
        raise InputError(f"{source}: {lost} point(s) lie where the field is marked as invalid")
    found, beside = bounds.bounds_at(route, before, moved[:, : transform.ndim]), None
    if found is not None and file.with_column:
        file = replace(file, rewrite=file.with_column(bounds.COLUMN, found))
    elif found is not None:
        refuse_existing(beside := bounds.bounds_path(output), overwrite=overwrite, inputs=[source])
    file.write(apply_matrix(planes[-1], moved) if on_slice else moved, output, end or counted_in)
    if found is not None and beside:
        bounds.write_bounds(found, beside)
    return beside
