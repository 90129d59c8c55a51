"""Where pictures lie: columns run along L and rows along P, as in ITK, and lengths are pixels unless one is told."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.io.images.header import flip_lps_matrix
from lddmm_torch.io.images.levels import reduced_grid

KEEPS_SPACING = "states its own pixel size, which the given spacing does not change"


@dataclass(frozen=True, eq=False)
class PictureGrid(Grid):
    """The grid of a PNG, JPEG or TIFF, formats that have no origin and no orientation."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedGrid(PictureGrid):
    """That of a slide's coarser level, in the world of its `full` resolution."""

    full: PictureGrid


def full_grid(grid: Grid) -> Grid:
    return grid.full if isinstance(grid, ReducedGrid) else grid


def scaled_grid(grid: Grid, factor: np.ndarray) -> PictureGrid:
    """In a world whose lengths are that many times as large."""
    affine = homogeneous(np.diag(factor), 0) @ grid.affine
    if isinstance(grid, ReducedGrid):
        return ReducedGrid(grid.shape, affine, full=scaled_grid(grid.full, factor))
    return PictureGrid(grid.shape, affine)


def picture_grid(shape: tuple[int, ...], spacing: ArrayLike = 1.0) -> PictureGrid:
    """With the first pixel's centre at the origin."""
    return PictureGrid(shape, flip_lps_matrix(len(shape)) @ Grid.regular(shape, spacing).affine)


def spaced_grid(shape: tuple[int, ...], spacing: ArrayLike) -> PictureGrid:
    """With the picture's corner where it is at spacing 1, so that a thumbnail covers what its original does."""
    step = Grid.regular(shape, spacing).spacing
    return PictureGrid(shape, reduced_grid(picture_grid(shape), shape, step).affine)


def at_spacing(grid: Grid, spacing: ArrayLike) -> PictureGrid:
    """The same picture in pixels of another size."""
    step = Grid.regular(grid.shape, spacing).spacing
    return spaced_grid(tuple(np.maximum(np.rint(grid.shape * grid.spacing / step), 1)), step)


def is_in_pixels(grid: Grid) -> bool:
    return grid.matches(picture_grid(grid.shape))


def is_picture(grid: Grid | None) -> bool:
    """Also true of a picture's grid that has been through another format, as that of a warp has."""
    return grid is not None and (isinstance(grid, PictureGrid) or is_in_pixels(grid))


def has_no_size(grid: Grid | None) -> bool:
    """Whether it is a picture whose pixel size nobody has stated."""
    return isinstance(grid, PictureGrid) and is_in_pixels(grid)


def is_calibrated(grid: Grid | None) -> bool:
    """Whether it is a picture whose own file states the pixel size."""
    if not isinstance(grid, PictureGrid) or is_in_pixels(grid):
        return False
    return not np.allclose(_corner(grid), _corner(picture_grid(grid.shape)), rtol=0, atol=1e-4)


def _corner(grid: Grid) -> np.ndarray:
    return grid.to_world([-0.5] * grid.ndim)


def picture_unit(grid: Grid) -> str:
    """The unit of length of a picture, whose grid may have been through another format."""
    if is_in_pixels(full_grid(grid)):
        return "px"
    return "mm" if is_calibrated(PictureGrid(grid.shape, grid.affine)) else "units"


def measured_like(grid: Grid, other: Grid | None) -> Grid:
    """`other` if both are the same picture but one states no size, as a PNG mask of a calibrated TIFF. Else `grid`."""
    if other is None or grid.ndim != other.ndim or not isinstance(grid, PictureGrid) or not is_picture(other):
        return grid
    if grid.shape != other.shape:  # it may be a thumbnail
        step = _step_to_cover(grid, other)
        if grid.ndim == 2 and is_in_pixels(grid) and is_calibrated(other) and _covers(grid, step, other):
            return PictureGrid(grid.shape, reduced_grid(other, grid.shape, step / other.spacing).affine)
        return grid
    return grid if is_in_pixels(grid) == is_in_pixels(other) else PictureGrid(other.shape, other.affine)


def _step_to_cover(grid: Grid, other: Grid) -> np.ndarray:
    return np.full(grid.ndim, (other.spacing * other.shape)[:2].sum() / sum(grid.shape[:2]))


def _covers(grid: Grid, step: np.ndarray, other: Grid) -> bool:
    """Whether pixels of that size make a picture as wide and as high as the other, to within the larger pixel."""
    gaps = np.abs(step * grid.shape - other.spacing * other.shape)
    return bool((gaps <= 1.001 * np.maximum(step, other.spacing))[:2].all())


def laid_over(grid: Grid, known: Grid, spacing: ArrayLike | None) -> Grid:
    """A calibrated picture in the world of a transform that was found for the `known` one, such as its thumbnail."""
    if grid.ndim != known.ndim or grid.matches(known):
        return grid
    if is_calibrated(PictureGrid(known.shape, known.affine)):
        # Each is measured from the centre of its own first pixel, but it is their corners that coincide.
        if grid.affine[:-1, -1].any() or not _covers(grid, grid.spacing, known):
            return grid
        shift = (_corner(known) - _corner(grid)) * (np.arange(grid.ndim) < 2)
        return PictureGrid(grid.shape, homogeneous(grid.affine[:-1, :-1], shift))
    if spacing is not None:  # the transform knows nothing of the size that the file states
        return spaced_grid(grid.shape, spacing)
    for step in np.ones(grid.ndim), grid.spacing, _step_to_cover(grid, known):
        if _covers(grid, step, known):
            return spaced_grid(grid.shape, step)
    raise InputError(
        "the transform was found for pictures that state no pixel size, and this one is no enlargement of them; "
        "give the size of its pixels in their units with --spacing"
    )
