"""Voxel values together with their grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, frozen

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True, eq=False)
class Image:
    """A read-only array on a grid.

    Attributes:
        array: of shape `grid.shape`, or `(*grid.shape, channels)` for colours, vectors, tensors and series.
        grid: where the voxels lie.
        name: what messages call the image, usually its file.
    """

    array: np.ndarray
    grid: Grid
    name: str = "image"

    def __post_init__(self) -> None:
        object.__setattr__(self, "array", frozen(self.array))
        if self.array.shape[: self.grid.ndim] != self.grid.shape or self.array.ndim > self.grid.ndim + 1:
            raise InputError(f"{self.name}: an array of shape {self.array.shape} does not fit grid {self.grid.shape}")

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype=dtype, copy=True) if copy else np.asarray(self.array, dtype=dtype)

    @property
    def channels_first(self) -> np.ndarray:
        """A view of shape (channels, *grid.shape)."""
        return self.array[None] if self.array.ndim == self.grid.ndim else np.moveaxis(self.array, -1, 0)

    def continued(self, rim: int) -> Image:
        """With its edges repeated for that many voxels, so that moving it draws no dark edge in."""
        grid, widths = self.grid, [(rim, rim)] * self.grid.ndim + [(0, 0)] * (self.array.ndim - self.grid.ndim)
        return Image(
            np.pad(self.array, widths, "edge"), grid.resliced(np.add(grid.shape, 2 * rim).tolist(), -rim), self.name
        )

    def tensor(self) -> torch.Tensor:
        """A copy of shape (1, channels, *grid.shape)."""
        import torch

        return torch.from_numpy(np.array(self.channels_first[None], order="C"))
