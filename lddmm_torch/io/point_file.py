"""What every file of points or mesh vertices comes down to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.header import flip_lps
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.transforms.slices import as_volume

Frame = Literal["ras", "lps", "index"]


@dataclass(frozen=True)
class PointFile:
    """A file's coordinates, and the means to write it again with others in their place.

    Attributes:
        stored: all coordinates (N, d) in the file's own frame; NaN for a missing point.
        frame: None if the file does not say.
        rewrite: writes the file with new coordinates. Indices are replaced by LPS positions.
        specimens: the rows that are each specimen's landmarks, if the format can hold several.
    """

    path: Path
    stored: np.ndarray
    frame: Frame | None
    rewrite: Callable[[np.ndarray, Path], None]
    specimens: tuple[np.ndarray, ...] = ()

    def __post_init__(self) -> None:
        if not self.stored.size:
            raise InputError(f"{self.path}: holds no points")
        if self.stored.ndim != 2 or self.stored.shape[1] not in (2, 3):
            raise InputError(f"{self.path}: a point has 2 or 3 coordinates, not {self.stored.shape[-1]}")
        if np.isinf(self.stored).any():
            raise InputError(f"{self.path}: a coordinate is infinite")

    def in_world(self, grid: Grid | None = None) -> np.ndarray:
        """RAS coordinates (N, d). Indices are those of `grid`; a file with no frame is left as it is."""
        ndim = self.stored.shape[1]
        if self.frame != "index":
            return self.stored * (flip_lps(ndim) if self.frame == "lps" else 1)
        if grid is None:
            raise InputError(f"{self.path}: holds voxel indices, and the image that they count in is not known")
        if ndim < grid.ndim:
            raise InputError(f"{self.path}: the points are 2D but the image is 3D")
        return (as_volume(grid) if ndim == 3 else grid).to_world(self.stored)

    def write(self, points: np.ndarray, path: PathLike) -> None:
        """Write the same file with `points`, given as `in_world` gives them. All else passes through."""
        signs = flip_lps(self.stored.shape[1]) if self.frame in ("lps", "index") else 1
        with atomic_file(path) as temporary:
            self.rewrite(np.reshape(points, self.stored.shape) * signs + 0.0, temporary)  # adding 0 clears −0


def spell(value: float) -> str:
    return f"{value:.10g}"
