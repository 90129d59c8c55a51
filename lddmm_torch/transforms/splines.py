"""The free-form deformations of ITK and elastix, which have no inverse in closed form."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.transforms.base import DisplacementTransform, Transform
from lddmm_torch.transforms.newton import TOLERANCE

_SAMPLES = {2: 1e6, 3: 2e6}  # at most, of the field that guides an inverse
_CORRECTIONS = 8


class BSplineTransform(Transform):
    """T(x) = x + Σ βⁿ(x − k) c(k), for RAS coefficients c of shape (*grid.shape, d).

    As in ITK, a point stays where it is unless all the control points that reach it exist.
    """

    def __init__(self, coefficients: Image, order: int = 3) -> None:
        self.coefficients, self.order = coefficients, order
        self._rim = (order - 1) / 2

    @property
    def ndim(self) -> int:
        return self.coefficients.grid.ndim

    def map_points(self, points: ArrayLike) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        points, grid = self._as_points(points).copy(), self.coefficients.grid
        index = grid.to_index(points).round(9)
        reached = ((index >= self._rim) & (index <= np.subtract(grid.shape, 1 + self._rim))).all(axis=1)
        for axis, values in enumerate(self.coefficients.channels_first):
            points[reached, axis] += map_coordinates(values, index[reached].T, order=self.order, prefilter=False)
        return points

    def inverse(self) -> Transform:
        grid = self.coefficients.grid
        cells = np.subtract(grid.shape, self.order)
        return SampledInverse(self, grid.resliced((4 * cells + 1).tolist(), self._rim, 0.25), self.coefficients.name)


class SumOfDisplacements(Transform):
    """T(x) = f(x) + g(x) − x, which is wanted on the `grid`."""

    def __init__(self, first: Transform, second: Transform, grid: Grid, name: str) -> None:
        self.parts, self.grid, self.name = (first, second), grid, name

    @property
    def ndim(self) -> int:
        return self.grid.ndim

    def map_points(self, points: ArrayLike) -> np.ndarray:
        return sum((part.map_points(points) for part in self.parts), -self._as_points(points))

    def inverse(self) -> Transform:
        return SampledInverse(self, self.grid, self.name)


class SampledInverse(Transform):
    """With S the inverse of T's samples on a grid, x ← x + S(y) − S(T(x)) converges to T's own inverse."""

    def __init__(self, forward: Transform, grid: Grid, name: str) -> None:
        thinning = max(np.prod(grid.shape) / _SAMPLES[grid.ndim], 1) ** (1 / grid.ndim)
        shape = np.maximum(np.rint(np.divide(grid.shape, thinning)), 2)
        grid = grid.resliced(shape.tolist(), 0, np.maximum(np.subtract(grid.shape, 1), 1) / (shape - 1))
        self.forward, self._tolerance = forward, TOLERANCE * grid.spacing.min()
        self._guide = DisplacementTransform(Image(forward.displacement(grid).array, grid, name)).inverse()

    @property
    def ndim(self) -> int:
        return self.forward.ndim

    def map_points(self, points: ArrayLike) -> np.ndarray:
        targets = self._as_points(points)
        found = (guess := self._guide.map_points(targets)).copy()
        for _ in range(_CORRECTIONS):
            reached = self.forward.map_points(found)
            if not (off := np.linalg.norm(reached - targets, axis=1) > self._tolerance).any():
                break
            found[off] += guess[off] - self._guide.map_points(reached[off])
        still = (self.forward.map_points(targets) == targets).all(axis=1)  # beyond the reach of the splines
        return np.where((still & off)[:, None], targets, found)

    def inverse(self) -> Transform:
        return self.forward
