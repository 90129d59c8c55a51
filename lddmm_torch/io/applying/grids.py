"""The grids at the two ends of a route."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TypeGuard

from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.files import read_header
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.picture_grids import (
    PictureGrid,
    at_spacing,
    has_no_size,
    is_calibrated,
    is_picture,
    laid_over,
    measured_like,
    spaced_grid,
)
from lddmm_torch.io.refusals import naming
from lddmm_torch.io.transforms.routes import Route
from lddmm_torch.transforms.slices import SliceGrid


def measured(grid: Grid, known: Grid | None, spacing: ArrayLike | None, other: Grid | None = None) -> Grid:
    """A picture with no size has the spacing given, or else that of the same picture in the transform.

    `known` is the transform's grid at this end. Where it has none, the `other` end's may tell the spacing.
    """
    if isinstance(known, PictureGrid) and is_calibrated(grid):
        return laid_over(grid, known, spacing)
    if spacing is not None and has_no_size(grid):
        return spaced_grid(grid.shape, spacing)
    return measured_like(grid, known or other)


def takes_spacing(grid: Grid | None) -> TypeGuard[Grid]:
    return is_picture(grid) and not is_calibrated(grid)


def grid_at(known: Grid | None, image: Path | None, spacing: ArrayLike | None) -> Grid | None:
    """The grid at one end of a route: that of the image named for it, or else the transform's, at the spacing given."""
    if image is not None:
        with naming(image, "an image"):
            return measured(read_header(image).grid, known, spacing)
    return at_spacing(known, spacing) if spacing is not None and takes_spacing(known) else known


def output_grid(route: Route, header: Header, reference: Path | None, spacing: float | None = None) -> Grid:
    grid = grid_at(route.end, reference, spacing)
    if grid is None:
        if (last := route.steps[-1]).path.is_dir():
            last.point_map(None, None, from_start=False)  # says which of the result's files is missing
        raise InputError(f"{last.path}: does not tell the grid of the output; give an image on it with --reference")
    if reference is None and isinstance(grid, SliceGrid):  # a field's own layout is ITK's choice, not the user's
        grid = replace(grid, thin_axis=header.grid.thin_axis if isinstance(header.grid, SliceGrid) else None)
    return grid
