"""Where an image's voxels lie in the world."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError


def apply_matrix(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Apply a homogeneous (d+1, d+1) matrix to points of shape (..., d)."""
    return np.asarray(points) @ matrix[:-1, :-1].T + matrix[:-1, -1]


def homogeneous(linear: ArrayLike, offset: ArrayLike) -> np.ndarray:
    """The (d+1, d+1) matrix of x → linear·x + offset."""
    linear = np.asarray(linear)
    matrix = np.eye(len(linear) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, offset
    return matrix


def frozen(array: ArrayLike) -> np.ndarray:
    """A view of the array that cannot be written through."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Grid:
    """A 2D or 3D lattice of voxel centres.

    Attributes:
        shape: voxels along each array axis.
        affine: (d+1, d+1) matrix from array index to world position. The 3D world is RAS, as in NIfTI.
        plane: for a slice cut from a 3D world, the rigid 4×4 matrix that takes (x, y, 0) of its 2D world to RAS.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    plane: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        object.__setattr__(self, "affine", frozen(np.array(self.affine, dtype=np.float64)))
        if self.ndim not in (2, 3) or min(self.shape) < 1:
            raise InputError(f"a grid has 2 or 3 axes, none of them empty, not shape {self.shape}")
        if self.affine.shape != (self.ndim + 1,) * 2:
            size = self.ndim + 1
            raise InputError(f"a {self.ndim}D grid needs a {size}×{size} affine, not one of shape {self.affine.shape}")
        if not np.isfinite(self.affine).all() or self.voxel_volume <= 1e-6 * self.spacing.prod():
            raise InputError("the voxel-to-world matrix is singular or not finite")

    @classmethod
    def regular(cls, shape: Sequence[int], spacing: ArrayLike = 1.0) -> Grid:
        """A grid along the world's axes, with its first voxel at the origin."""
        steps = np.asarray(spacing, dtype=float)
        if steps.shape not in ((), (len(shape),)) or not (steps > 0).all():
            raise InputError(f"spacing must be one positive number or {len(shape)} of them, not {spacing!r}")
        return cls(tuple(shape), homogeneous(np.eye(len(shape)) * steps, 0))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        """World distance between neighbours along each array axis."""
        return np.sqrt(np.square(self.affine[:-1, :-1]).sum(0))

    @property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.affine[:-1, :-1])))

    @property
    def centre(self) -> np.ndarray:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    def to_world(self, indices: ArrayLike) -> np.ndarray:
        return apply_matrix(self.affine, indices)

    def to_index(self, points: ArrayLike) -> np.ndarray:
        return apply_matrix(self._inverse, points)

    def points(self) -> np.ndarray:
        """World positions of all voxels, of shape (*shape, d)."""
        return self.to_world(np.moveaxis(np.indices(self.shape), 0, -1))

    def corners(self) -> np.ndarray:
        """World positions of the corner voxels, of shape (2, 2[, 2], d)."""
        return self.to_world(np.moveaxis(np.indices((2,) * self.ndim), 0, -1) * (np.array(self.shape) - 1))

    def resliced(self, shape: Sequence[int], first: ArrayLike, step: ArrayLike = 1.0) -> Grid:
        """The grid along the same axes whose voxel i lies at this grid's index `first + step·i`."""
        return Grid(tuple(shape), self.affine @ homogeneous(np.eye(self.ndim) * np.asarray(step), first), self.plane)

    def matches(self, other: Grid) -> bool:
        """Whether both have the same voxels, to a hundredth of one."""
        return self.shape == other.shape and np.allclose(
            self.to_index(other.corners()), self.to_index(self.corners()), rtol=0, atol=1e-2
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredGrid(Grid):
    """A grid that remembers what else its file's header said of it.

    Attributes:
        space: NIfTI's code for the world, such as 1 for a scanner's and 4 for MNI152.
        pixdim: the voxel sizes that NIfTI states beside the affine, and in which FSL measures.
    """

    space: int = 1
    pixdim: tuple[float, ...] | None = None


def index_map(source: Grid, world: np.ndarray, target: Grid) -> np.ndarray:
    """The matrix from indices of one grid, through a map between worlds or a stack of them, to indices of another."""
    return target._inverse @ world @ source.affine


def space_of(grid: Grid) -> int:
    return grid.space if isinstance(grid, StoredGrid) else 1
