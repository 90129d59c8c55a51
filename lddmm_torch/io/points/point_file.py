"""What every file of points or mesh vertices comes down to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, apply_matrix, homogeneous
from lddmm_torch.io.images.header import flip_lps, flip_lps_matrix
from lddmm_torch.io.images.picture_grids import PictureGrid, picture_grid
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.io.text.tables import Table
from lddmm_torch.transforms.slices import as_volume

# Both of the last two count voxels. "index" is written back as LPS positions, and "pixel" as counts again.
Frame = Literal["ras", "lps", "index", "pixel"]


@dataclass(frozen=True)
class PointFile:
    """A file's coordinates, and the means to write it again with others in their place.

    Attributes:
        stored: all coordinates (N, d) in the file's own frame, and in mm if it has a unit; NaN for a missing point.
        frame: None if the file does not say.
        rewrite: writes the file with new coordinates. Indices are replaced by LPS positions.
        specimens: the rows that are each specimen's landmarks, if the format can hold several.
        has_unit: whether the file states a unit of length.
        from_bottom: for tpsDig, whose y counts rows from the bottom: the length (N, 1) that `stored` gives a pixel.
        with_column: if the format has room for one more column: takes its name and a world length for each point, and
            gives the `rewrite` that adds it.
        table: if the points are the rows of one.
    """

    path: Path
    stored: np.ndarray
    frame: Frame | None
    rewrite: Callable[[np.ndarray, Path], None]
    specimens: tuple[np.ndarray, ...] = ()
    has_unit: bool = False
    from_bottom: np.ndarray | None = None
    with_column: Callable[[str, np.ndarray], Callable[[np.ndarray, Path], None]] | None = None
    table: Table | None = None

    def __post_init__(self) -> None:
        if not self.stored.size:
            raise InputError(f"{self.path}: holds no points")
        if self.stored.ndim != 2 or self.stored.shape[1] not in (2, 3):
            raise InputError(f"{self.path}: a point has 2 or 3 coordinates, not {self.stored.shape[-1]}")
        if np.isinf(self.stored).any():
            raise InputError(f"{self.path}: a coordinate is infinite")

    def _to_world(self, frame: Frame | None, grid: Grid | None) -> np.ndarray:
        """The homogeneous matrix from a frame to RAS."""
        ndim = self.stored.shape[1]
        if frame == "lps" and self.has_unit and isinstance(grid, PictureGrid) and grid.ndim == ndim:
            return homogeneous(np.diag(flip_lps(ndim)), grid.affine[:-1, -1])  # measured from the first pixel
        if frame not in ("index", "pixel"):
            return flip_lps_matrix(ndim) if frame == "lps" else np.eye(ndim + 1)
        if grid is None and frame == "index":
            raise InputError(f"{self.path}: holds voxel indices, and the image that they count in is not known")
        grid = grid or picture_grid((1,) * ndim)
        if ndim < grid.ndim:
            raise InputError(f"{self.path}: the points are 2D but the image is 3D")
        if self.from_bottom is not None:
            return grid.resliced(grid.shape, [0, grid.shape[1] - 1], [1, -1]).affine
        return (as_volume(grid) if ndim == 3 else grid).affine

    @property
    def _pixel_length(self) -> np.ndarray | float:
        return self.from_bottom if self.frame == "pixel" and self.from_bottom is not None else 1.0

    def in_world(self, grid: Grid | None = None) -> np.ndarray:
        """RAS coordinates (N, d). Counts are of the voxels of `grid`; a file with no frame is left as it is."""
        return apply_matrix(self._to_world(self.frame, grid), self.stored / self._pixel_length)

    def write(self, points: np.ndarray, path: PathLike, grid: Grid | None = None) -> None:
        """Write the same file with `points`, given as `in_world(grid)` gives them. All else passes through."""
        to_world = self._to_world("lps" if self.frame == "index" else self.frame, grid)
        stored = apply_matrix(np.linalg.inv(to_world), np.reshape(points, self.stored.shape)) * self._pixel_length
        with atomic_file(path) as temporary:
            self.rewrite(stored + 0.0, temporary)  # adding 0 clears −0


def spell(value: float) -> str:
    return f"{value:.10g}"
