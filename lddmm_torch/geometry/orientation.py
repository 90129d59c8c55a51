"""One order of axes for every way of storing an image, and 2D as a volume one voxel thick."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from lddmm_torch.geometry.grid import Grid, homogeneous

_THIN = 32  # voxels


def lift_matrix(matrix: np.ndarray) -> np.ndarray:
    """A homogeneous matrix between worlds, in 3D: a 2D one leaves z alone."""
    lifted = np.eye(4)
    kept = _kept(len(matrix) - 1)
    lifted[np.ix_(kept, kept)] = matrix
    return lifted


def lower_matrix(matrix: np.ndarray, ndim: int) -> np.ndarray:
    """The inverse of `lift_matrix`."""
    return matrix[np.ix_(_kept(ndim), _kept(ndim))]


def lift_points(points: np.ndarray) -> np.ndarray:
    """World points (..., d) in 3D."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def lift_grid(grid: Grid) -> Grid:
    """A 2D grid gains a first axis of length 1, along the z of its world."""
    if grid.ndim == 3:
        return grid
    affine = lift_matrix(grid.affine)
    affine[2, 2] = grid.spacing.max()
    return Grid((1, *grid.shape), affine[:, [2, 0, 1, 3]])


def lower_grid(grid: Grid, like: Grid) -> Grid:
    """The inverse of `lift_grid`, in the dimension and the plane of another grid."""
    return grid if like.ndim == 3 else Grid(grid.shape[1:], grid.affine[[0, 1, 3], 1:], like.plane)


def _kept(ndim: int) -> list[int]:
    return [*range(ndim), 3]


@dataclass(frozen=True)
class Orientation:
    """A permutation and flips of a grid's axes.

    Attributes:
        order: the old axis of each new one.
        signs: −1 for the new axes that run backwards.
        grid: the new grid, lifted to 3D.
    """

    order: tuple[int, ...]
    signs: tuple[int, ...]
    grid: Grid

    @classmethod
    def standard(cls, grid: Grid) -> Orientation:
        """Axes along +z, +y, +x, as nearly as may be; but a thin one first, so that rows are long."""
        directions, axes = grid.affine[:-1, :-1] / grid.spacing, range(grid.ndim)
        along = max(itertools.permutations(axes), key=lambda p: np.abs(directions[axes, p]).sum())
        world = sorted(axes, key=lambda w: (min(grid.shape[along[w]], _THIN), -w))
        order = tuple(along[w] for w in world)
        return cls._of(grid, order, tuple(1 if directions[w, along[w]] >= 0 else -1 for w in world))

    @classmethod
    def reversed(cls, grid: Grid) -> Orientation:
        """Last axis first: the order in which image files hold their voxels."""
        return cls._of(grid, tuple(reversed(range(grid.ndim))), (1,) * grid.ndim)

    @classmethod
    def _of(cls, grid: Grid, order: tuple[int, ...], signs: tuple[int, ...]) -> Orientation:
        linear = np.eye(grid.ndim)[:, order] * signs
        to_old = homogeneous(linear, (linear.sum(1) < 0) * (np.array(grid.shape) - 1))
        return cls(order, signs, lift_grid(Grid(tuple(grid.shape[a] for a in order), grid.affine @ to_old)))

    def apply(self, array: np.ndarray) -> np.ndarray:
        """A view (C, Z, Y, X) of an array (C, *old shape)."""
        view = array.transpose(0, *(a + 1 for a in self.order))[:, *(slice(None, None, s) for s in self.signs)]
        return view if len(self.order) == 3 else view[:, None]

    def restore(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `apply`."""
        view = (array if len(self.order) == 3 else array[:, 0])[:, *(slice(None, None, s) for s in self.signs)]
        return view.transpose(0, *(np.argsort(self.order) + 1))
