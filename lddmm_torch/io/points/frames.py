"""Settling what the coordinates in a file of points mean, where the file leaves it open."""

from __future__ import annotations

import warnings
from dataclasses import replace

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.picture_grids import PictureGrid, has_no_size, is_calibrated, is_picture
from lddmm_torch.io.points.point_file import Frame, PointFile


def _assumed(file: PointFile, grid: Grid | None) -> tuple[Frame, str | None]:
    """The frame of a file that states none, and what is doubtful about it."""
    if file.from_bottom is not None and is_picture(grid):
        return "pixel", None
    if file.from_bottom is not None and grid is None:
        return "lps", "tpsDig counts pixels from the bottom, which is allowed for only with the picture as --reference"
    if isinstance(grid, PictureGrid) and file.has_unit:
        return "lps", "states a unit of length, but the picture states no pixel size" if has_no_size(grid) else None
    if isinstance(grid, PictureGrid) and grid.ndim == file.stored.shape[1]:
        doubt = "states no unit, so it is taken as pixels; head its columns x (px) or x (um), say"
        return "lps" if has_no_size(grid) else "pixel", doubt if is_calibrated(grid) else None
    doubt = "the file does not say whether it is RAS or LPS; it is taken as LPS, as by ITK and ANTs"
    return "lps", doubt if file.stored.shape[1] == 3 else None


def with_frame(file: PointFile, frame: Frame | None = None, grid: Grid | None = None) -> PointFile:
    """The file with its frame settled. One that states none is LPS by default, or (column, row) on a picture's grid."""
    doubt = None
    if file.frame is not None and frame not in (None, file.frame):
        raise InputError(f"{file.path}: the file says which frame it is in, so no other can be given")
    if file.frame == "pixel" and grid is not None and not is_picture(grid):
        doubt = "counts voxels, and as in ITK its columns or x are taken to run along the image's first stored axis"
    if (frame := frame or file.frame) is None:
        frame, doubt = _assumed(file, grid)
    if doubt:
        warnings.warn(f"{file.path}: {doubt}", InputWarning, stacklevel=1)
    return replace(file, frame=frame)
