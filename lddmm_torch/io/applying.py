"""Carrying a file along a route, into a file of the same kind."""

from __future__ import annotations

import warnings
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.header import Header
from lddmm_torch.io.images import PICTURES, check_image_suffix, read_header, read_image, write_image
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.meshes import is_mesh_file, read_mesh_file
from lddmm_torch.io.point_file import Frame
from lddmm_torch.io.points import read_point_file, with_frame
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.routes import Route
from lddmm_torch.io.tensors import TensorOrder, read_tensors_and_order, write_tensors
from lddmm_torch.transforms.base import CHANNELS_AT_ONCE
from lddmm_torch.transforms.interpolation import Interpolation
from lddmm_torch.transforms.slices import SliceGrid, as_volume, into_plane, plane_of
from lddmm_torch.transforms.tensors import resample_tensors

_INVALID = 1e20  # any share of the 3.4e38 that marks a voxel of a field as invalid


def _output_grid(route: Route, header: Header, reference: Path | None) -> Grid:
    grid = route.end if reference is None else read_header(reference).grid
    if grid is None:
        if (last := route.steps[-1]).path.is_dir():
            last.point_map(None, None, from_start=False)  # says which of the result's files is missing
        raise InputError(f"{last.path}: does not tell the grid of the output; give an image on it with --reference")
    if reference is None and isinstance(grid, SliceGrid):  # a field's own layout is ITK's choice, not the user's
        grid = replace(grid, thin_axis=header.grid.thin_axis if isinstance(header.grid, SliceGrid) else None)
    working = 8 * prod(header.grid.shape) * min(header.channels, CHANNELS_AT_ONCE)
    result = prod(grid.shape) * header.channels * max(header.dtype.itemsize, 4)
    require_memory(header.nbytes + working + result, f"resampling to {'×'.join(map(str, grid.shape))} voxels")
    return grid


def apply_to_image(
    route: Route, source: Path, output: Path, *, interpolation: Interpolation, reference: Path | None = None
) -> None:
    check_image_suffix(output)
    if interpolation == "label" and has_suffix(output, ".jpg", ".jpeg"):
        raise InputError(f"{output}: JPEG would change the labels; write .png or .nii.gz instead")
    header = read_header(source)
    grid = _output_grid(route, header, reference)
    transform, image = route.for_images(header.grid, grid), read_image(source)
    if header.kind == "tensor":
        warnings.warn(f"{source}: holds tensors, which only --tensor reorients", InputWarning, stacklevel=1)
    if transform.ndim == 3:  # to a 3D transform, a slice is a thin volume
        if image.grid.ndim == 2 and image.grid.plane is None:
            raise InputError(f"{source} is 2D but the transform is 3D")
        volume, grid = as_volume(image.grid), as_volume(grid)
        image = Image(image.array.reshape(volume.shape + image.array.shape[image.grid.ndim :]), volume, image.name)
    elif grid.ndim == 3:
        raise InputError(f"{reference} is 3D but the transform is 2D")
    array = transform.resample(image, grid, interpolation).array
    if not array.any() and image.array.any():
        message = (
            f"{source}: nothing of it lands on the output's grid; is it in the space that the transform starts from?"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    if (
        header.dtype.kind in "iu"
        and array.dtype.kind == "f"
        and (header.kind == "colour" or has_suffix(output, *PICTURES))
    ):
        limits = np.iinfo(header.dtype)
        array = np.rint(array).clip(limits.min, limits.max).astype(header.dtype)
    write_image(Image(array, grid, str(output)), output, kind=header.kind, time_step=header.time_step)


def apply_to_tensors(
    route: Route, source: Path, output: Path, *, order: TensorOrder | None = None, reference: Path | None = None
) -> None:
    header = read_header(source)
    grid = as_volume(_output_grid(route, header, reference))
    tensors, order = read_tensors_and_order(source, order)
    write_tensors(resample_tensors(route.for_images(header.grid, grid), tensors, grid), output, order)


def apply_to_points(
    route: Route, source: Path, output: Path, *, frame: Frame | None = None, reference: Path | None = None
) -> None:
    """Move landmarks or a mesh. `reference` is the image that they were placed on."""
    suffixes = {source.suffix.lower(), output.suffix.lower()}
    if len(suffixes) > 1 and suffixes != {".txt", ".pts"}:
        raise InputError(f"{output}: points are written in the format they came in, so end the name in {source.suffix}")
    file = with_frame(read_mesh_file(source) if is_mesh_file(source) else read_point_file(source), frame)
    start = route.start if reference is None else read_header(reference).grid
    if file.frame == "index" and start is None:
        raise InputError(f"{source}: holds voxel indices; give the image that they count in with --reference")
    transform, points = route.for_points(start), file.in_world(start)
    if points.shape[1] < transform.ndim:
        raise InputError(f"{source}: the points are 2D but the transform is 3D")
    planes = [plane_of(grid) for grid in (start, route.end) if grid is not None] or [np.eye(4)]
    on_slice = points.shape[1] > transform.ndim
    moved = into_plane(points, planes[0]) if on_slice else points.copy()
    placed = ~np.isnan(points).any(axis=1)
    moved[placed, : transform.ndim] = transform.map_points(moved[placed, : transform.ndim])
    if lost := np.count_nonzero(~(np.abs(moved[placed]) < _INVALID).all(axis=1)):
        raise InputError(f"{source}: {lost} point(s) lie where the field is marked as invalid")
    file.write(apply_matrix(planes[-1], moved) if on_slice else moved, output)
