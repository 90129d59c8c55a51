"""Maps from the fixed space to the moving space, and how they carry images."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, apply_matrix, frozen
from lddmm_torch.geometry.image import Image
from lddmm_torch.transforms.interpolation import (
    Interpolation,
    can_hold,
    interpolated_type,
    interpolator,
    is_inside,
    sample_linear,
)
from lddmm_torch.transforms.newton import FieldSolver
from lddmm_torch.transforms.slabs import slab_points, slabs

CHANNELS_AT_ONCE = 16


class Transform(ABC):
    """A map T that sends points of the fixed space to the moving space, in world (RAS) coordinates.

    It carries images the other way: `warped(x) = moving(T(x))`.
    """

    @property
    @abstractmethod
    def ndim(self) -> int: ...

    @property
    def _moving_ndim(self) -> int:
        return self.ndim

    @abstractmethod
    def map_points(self, points: ArrayLike) -> np.ndarray:
        """T(x) for points x of shape (N, d)."""

    @abstractmethod
    def inverse(self) -> Transform:
        """The map from the moving space to the fixed space."""

    def displacement(self, grid: Grid) -> Image:
        """T(x) − x at the grid's voxels: RAS vectors, float32, of shape (*grid.shape, d)."""
        self._check_dimension(grid.ndim, "the grid")
        field = np.empty((*grid.shape, self.ndim), np.float32, order="F")
        for slab in slabs(grid):
            part = field[..., slab, :]
            part[...] = (self._map_slab(grid, slab) - slab_points(grid, slab)).reshape(part.shape, order="F")
        return Image(field, grid, "displacement")

    def resample(self, image: Image, grid: Grid, interpolation: Interpolation = "linear", *, fill: float = 0) -> Image:
        """image∘T on the grid, and `fill` where T leaves the image.

        "linear" and "cubic" (B-spline) give float32, or float64 from float64, and take NaN and infinity as zero.
        "label" takes the nearest voxel, so that values and their type survive.
        """
        if image.grid.ndim != self._moving_ndim:
            raise InputError(f"{image.name} is {image.grid.ndim}D but the transform is {self._moving_ndim}D")
        self._check_dimension(grid.ndim, "the grid")
        count = len(image.channels_first)
        dtype = interpolated_type(image, interpolation)
        if not can_hold(dtype, fill):
            raise InputError(f"{image.name}: values of type {dtype} cannot hold the fill value {fill:g}")
        result = np.full((*grid.shape, count), fill, dtype, order="F")
        for first in range(0, count, CHANNELS_AT_ONCE):
            channels = range(first, min(first + CHANNELS_AT_ONCE, count))
            samplers = {channel: interpolator(image, channel, interpolation) for channel in channels}
            for slab in slabs(grid):
                index = image.grid.to_index(self._map_slab(grid, slab))
                inside = is_inside(index, image.grid.shape)
                index = index[inside]
                for channel, sample in samplers.items():
                    result[..., slab, channel].reshape(-1, order="F")[inside] = sample(index)
        return Image(result if image.array.ndim > image.grid.ndim else result[..., 0], grid, image.name)

    def _map_slab(self, grid: Grid, slab: slice) -> np.ndarray:
        """T at `slab_points(grid, slab)`."""
        return self.map_points(slab_points(grid, slab))

    def _check_dimension(self, ndim: int, name: str) -> None:
        if ndim != self.ndim:
            raise InputError(f"{name} is {ndim}D but the transform is {self.ndim}D")

    def _as_points(self, points: ArrayLike) -> np.ndarray:
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.ndim:
            raise InputError(f"a {self.ndim}D transform takes points of shape (N, {self.ndim}), not {points.shape}")
        return points


class AffineTransform(Transform):
    """T(x) = A·x + b, given as a homogeneous (d+1, d+1) matrix."""

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = matrix = frozen(np.array(matrix, dtype=np.float64))
        if matrix.shape not in ((3, 3), (4, 4)) or not np.allclose(matrix[-1], np.eye(len(matrix))[-1]):
            raise InputError("an affine transform is a 3×3 or 4×4 matrix whose last row is 0 … 0 1")
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:-1, :-1]) < self.ndim:
            raise InputError("the affine matrix is singular or not finite")

    @property
    def ndim(self) -> int:
        return len(self.matrix) - 1

    def map_points(self, points: ArrayLike) -> np.ndarray:
        return apply_matrix(self.matrix, self._as_points(points))

    def inverse(self) -> AffineTransform:
        return AffineTransform(np.linalg.inv(self.matrix))


class DisplacementTransform(Transform):
    """T(x) = x + u(x), with u interpolated linearly from a field of RAS vectors of shape (*grid.shape, d).

    Outside the field u is zero, as in ITK. A field that includes an affine map would jump there: give that map as
    `beyond`, and T continues from the field's edge with its slope.
    """

    def __init__(self, field: Image, *, beyond: AffineTransform | None = None) -> None:
        if field.array.shape != (*field.grid.shape, field.grid.ndim):
            raise InputError(f"{field.name}: a {field.grid.ndim}D displacement field has {field.grid.ndim} components")
        self.field, self.beyond = field, beyond

    @property
    def ndim(self) -> int:
        return self.field.grid.ndim

    def map_points(self, points: ArrayLike) -> np.ndarray:
        points, grid = self._as_points(points), self.field.grid
        # Rounding keeps a point on a voxel clear of its neighbours, which some tools mark as invalid with 3.4e38.
        index = grid.to_index(points).round(9)
        edge = np.clip(np.nan_to_num(index), -0.5, np.array(grid.shape) - 0.5)
        shift = np.stack([sample_linear(component, edge) for component in self.field.channels_first], axis=1)
        if self.beyond is None:
            return points + np.where(is_inside(index, grid.shape)[:, None], shift, 0)
        slope = (self.beyond.matrix[:-1, :-1] - np.eye(self.ndim)) @ grid.affine[:-1, :-1]
        return points + shift + (index - edge) @ slope.T

    def inverse(self) -> Transform:
        return InverseDisplacement(self)

    def _map_slab(self, grid: Grid, slab: slice) -> np.ndarray:
        if not grid.matches(self.field.grid):
            return super()._map_slab(grid, slab)
        return slab_points(grid, slab) + self.field.array[..., slab, :].reshape(-1, self.ndim, order="F")


class InverseDisplacement(Transform):
    """The inverse of a displacement field, found point by point."""

    def __init__(self, forward: DisplacementTransform) -> None:
        self.forward, self._solver = forward, FieldSolver(forward.field)

    def __setstate__(self, state: dict) -> None:
        InverseDisplacement.__init__(self, state["forward"])  # all else follows from it, in a pickle of any release

    @property
    def ndim(self) -> int:
        return self.forward.ndim

    def map_points(self, points: ArrayLike) -> np.ndarray:
        return self._solver.solve(self._as_points(points))

    def inverse(self) -> DisplacementTransform:
        return self.forward


class Chain(Transform):
    """Transforms in the order in which a fixed point meets them: `Chain([f, g])` is x → g(f(x)), as in ANTs."""

    def __init__(self, transforms: Sequence[Transform]) -> None:
        self.transforms = tuple(transforms)
        if len({transform.ndim for transform in self.transforms}) != 1:
            raise InputError("a chain needs at least one transform, and cannot mix 2D with 3D")

    @property
    def ndim(self) -> int:
        return self.transforms[0].ndim

    def map_points(self, points: ArrayLike) -> np.ndarray:
        return self._continue(self.transforms[0].map_points(points))

    def inverse(self) -> Chain:
        return Chain([transform.inverse() for transform in reversed(self.transforms)])

    def _map_slab(self, grid: Grid, slab: slice) -> np.ndarray:
        return self._continue(self.transforms[0]._map_slab(grid, slab))

    def _continue(self, points: np.ndarray) -> np.ndarray:
        for transform in self.transforms[1:]:
            points = transform.map_points(points)
        return points


def composed(transforms: Sequence[Transform]) -> Transform:
    """Their `Chain`, or one matrix if all are affine."""
    matrices = [part.matrix for part in transforms if isinstance(part, AffineTransform)]
    return Chain(transforms) if len(matrices) < len(transforms) else AffineTransform(reduce(np.matmul, matrices[::-1]))
