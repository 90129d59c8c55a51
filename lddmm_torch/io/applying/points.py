"""Carrying points or a mesh along a route."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.io.applying import bounds
from lddmm_torch.io.applying.grids import grid_at, takes_spacing
from lddmm_torch.io.images.picture_grids import (
    spaced_grid,
)
from lddmm_torch.io.meshes.files import is_mesh_file, read_mesh_file
from lddmm_torch.io.output import refuse_existing
from lddmm_torch.io.points.files import read_point_file
from lddmm_torch.io.points.frames import with_frame
from lddmm_torch.io.points.point_file import Frame
from lddmm_torch.io.transforms.routes import Route
from lddmm_torch.transforms.interpolation import is_inside
from lddmm_torch.transforms.slices import into_plane, plane_of

_INVALID = 1e20  # any share of the 3.4e38 that marks a voxel of a field as invalid


def warn_if_outside(points: np.ndarray, grid: Grid, source: Path) -> None:
    index = grid.to_index(points[~np.isnan(points).any(axis=1)])
    if np.count_nonzero(is_inside(index, grid.shape)) < len(index) / 2:
        message = "most of its points lie outside the image; if they count pixels of a larger one, see --spacing"
        warnings.warn(f"{source}: {message}", InputWarning, stacklevel=1)


def require_valid(moved: np.ndarray, source: Path) -> np.ndarray:
    if lost := np.count_nonzero(~(np.abs(moved) < _INVALID).all(axis=1)):
        raise InputError(f"{source}: {lost} point(s) lie where the field is marked as invalid")
    return moved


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
    end = grid_at(route.end, destination, start.spacing[0] if takes_spacing(start) else spacing)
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
    moved[placed, : transform.ndim] = require_valid(transform.map_points(before[placed]), source)
    found, beside = bounds.bounds_at(route, before, moved[:, : transform.ndim]), None
    if found is not None and file.with_column:
        file = replace(file, rewrite=file.with_column(bounds.COLUMN, found))
    elif found is not None:
        refuse_existing(beside := bounds.bounds_path(output), overwrite=overwrite, inputs=[source])
    file.write(apply_matrix(planes[-1], moved) if on_slice else moved, output, end or counted_in)
    if found is not None and beside:
        bounds.write_bounds(found, beside)
    return beside
