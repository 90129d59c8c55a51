"""A curve or a surface."""

from dataclasses import dataclass

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import frozen


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points (N, d), joined by cells of their indices: segments (K, 2) or triangles (K, 3). K may be 0."""

    points: np.ndarray
    cells: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", frozen(np.asarray(self.points, np.float64)))
        object.__setattr__(self, "cells", frozen(np.asarray(self.cells, np.int64)))
        if any(array.ndim != 2 or array.shape[1] not in (2, 3) for array in (self.points, self.cells)):
            raise InputError("a mesh has points of shape (N, 2 or 3) and cells of shape (K, 2 or 3)")
        if not np.isfinite(self.points).all():
            raise InputError("a point of the mesh is not finite")
        if self.cells.size and not 0 <= self.cells.min() <= self.cells.max() < len(self.points):
            raise InputError("a cell refers to a point that the mesh does not have")
