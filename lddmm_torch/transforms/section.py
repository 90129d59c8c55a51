"""The map from a section into a volume."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.transforms.base import Transform
from lddmm_torch.transforms.interpolation import sample_linear


class SectionTransform(Transform):
    """Takes points (N, 2) of a section to points (N, 3) of a volume, and so carries the volume on to the section.

    Attributes:
        positions: (X, Y, 3), the place of each pixel in the volume's world.
        plane: (3, 3), the affine map [x, y, 1] → world that is nearest to those. Its slope goes on past the pixels.
    """

    def __init__(self, positions: Image) -> None:
        grid = positions.grid
        if positions.array.shape != (*grid.shape, 3) or grid.ndim != 2 or not np.isfinite(positions.array).all():
            raise InputError(f"{positions.name}: expected three finite coordinates for each pixel of a section")
        self.positions = positions
        points = np.insert(grid.points().reshape(-1, 2), 2, 1, axis=1)
        self.plane = np.linalg.lstsq(points, positions.array.reshape(-1, 3).astype(float))[0].T

    @property
    def ndim(self) -> int:
        return 2

    @property
    def _moving_ndim(self) -> int:
        return 3

    @property
    def normal(self) -> np.ndarray:
        """The unit vector across the `plane`."""
        normal = np.cross(*self.plane.T[:2])
        return normal / np.linalg.norm(normal)

    @property
    def folded_pixels(self) -> int:
        """Where the section, seen along the normal, has turned over."""
        across, down = np.gradient(self.positions.array, axis=(0, 1))
        areas = np.cross(across, down) @ self.normal * np.linalg.det(self.positions.grid.affine)
        return int(np.count_nonzero(areas <= 0))

    def map_points(self, points: ArrayLike) -> np.ndarray:
        points, grid = self._as_points(points), self.positions.grid
        edge = np.clip(np.nan_to_num(grid.to_index(points)), 0, np.array(grid.shape) - 1)
        places = np.stack([sample_linear(axis, edge) for axis in self.positions.channels_first], axis=1)
        return places + (points - grid.to_world(edge)) @ self.plane[:, :2].T

    def inverse(self) -> Transform:
        raise InputError("the map of a section has no inverse, since most of the volume does not lie on the section")

    def displacement(self, grid: object) -> Image:
        raise InputError("the map of a section leads to another dimension, so it has positions but no displacement")
