"""Which images count as whole slides, and the level of one that is registered."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lddmm_torch.io.images.files import ZARR, ImageFile
from lddmm_torch.io.images.levels import has_microscopy, level_near, zarr_library
from lddmm_torch.io.images.picture_grids import PictureGrid, ReducedGrid
from lddmm_torch.io.memory import available_memory
from lddmm_torch.io.refusals import has_suffix

# Voxels, by the number of axes.
_LARGE_PYRAMID, _LARGE_PLAIN = {2: 4e6, 3: 32e6}, {2: 100e6, 3: math.inf}
_REGISTERED = {2: 0.8e6, 3: 8e6}
_BYTES_TO_REGISTER = 200  # for each voxel


def is_slide(file: ImageFile) -> bool:
    """Whether it is better read by levels and blocks than whole."""
    grid = file.header.grid
    limits = _LARGE_PYRAMID if len(file.levels) > 1 or has_suffix(file.name, *ZARR) else _LARGE_PLAIN
    return bool(file.levels) and math.prod(grid.shape) > limits[grid.ndim]


def can_go_by_blocks(bytes_if_whole: float) -> bool:
    """Without the extra, a TIFF is still read whole if it fits. If it does not, the error names the extra."""
    return (has_microscopy() or bytes_if_whole > available_memory()) and bool(zarr_library())


def reduced(file: ImageFile, *, picks: bool = False) -> ImageFile:
    """A slide at the resolution at which it is registered. Any other image stays as it is. Masks and labels `pick`."""
    grid = file.header.grid
    if (
        isinstance(grid, ReducedGrid)
        or not is_slide(file)
        or not can_go_by_blocks(_BYTES_TO_REGISTER * math.prod(grid.shape))
    ):
        return file
    spacing = grid.spacing.min()
    while np.prod(grid.shape * np.minimum(grid.spacing / spacing, 1)) > _REGISTERED[grid.ndim]:
        spacing *= 1.01
    level = level_near(file.levels, spacing, picks)
    small = ReducedGrid(level.grid.shape, level.grid.affine, full=PictureGrid(grid.shape, grid.affine))
    return replace(file, header=replace(file.header, grid=small), voxels=level.voxels)
