"""A prepared image on its device, and coarser copies of it."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.geometry.grid import Grid, index_map
from lddmm_torch.ops.autograd import Banded
from lddmm_torch.ops.layout import LANES, Band, Bands, Placement, sent


@dataclass(frozen=True)
class Volume:
    """An image with intensities of about 0 to 1.

    Attributes:
        values: (B, C, Z, Y, X).
        grid: three-dimensional, also for a 2D image.
        mask: (B or 1, 1, Z, Y, X), how much each voxel counts; None where all count fully.
    """

    values: Tensor
    grid: Grid
    mask: Tensor | None = None

    @classmethod
    def on(cls, device: torch.device, prepared: Any) -> Volume:
        """From anything with these attributes as arrays, whose values have no batch axis and whose mask no channel."""
        mask = None if prepared.mask is None else torch.from_numpy(prepared.mask)[None, None].to(device)
        return cls(torch.from_numpy(prepared.values)[None].to(device), prepared.grid, mask)

    def cpu(self) -> Volume:
        return Volume(self.values.cpu(), self.grid, None if self.mask is None else self.mask.cpu())

    def weighted(self, weight: Tensor) -> Volume:
        return Volume(self.values, self.grid, weight if self.mask is None else weight * self.mask)

    def coarsened(self, spacing: float) -> Volume:
        """Smoothed and resampled to about that spacing, along the axes that are clearly finer."""
        grid = coarser_grid(self.grid, spacing)
        if grid.shape == self.grid.shape:
            return self
        bands = tuple(_smoothing(old, new) for old, new in zip(self.grid.shape, grid.shape, strict=True))
        return Volume(filtered(self.values, bands), grid, None if self.mask is None else filtered(self.mask, bands))


def on_host() -> contextlib.AbstractContextManager:
    """A context in which new tensors are made on the CPU, whatever torch's default device is."""
    # The override slows every call of torch, so it is used only if it is needed.
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def filtered(images: Tensor, bands: Bands) -> Tensor:
    """`ops.separable` for images (B, C, Z, Y, X)."""
    separable = Banded.apply if images.requires_grad else ops.separable
    found = separable(images.reshape(-1, *images.shape[2:], 1), bands)
    return found.view(*images.shape[:2], *found.shape[1:4])


def blurred(images: Tensor, grid: Grid, width: float) -> Tensor:
    """By a Gaussian of that width in the world."""
    sizes = zip(grid.shape, grid.spacing, strict=True)
    return filtered(images, tuple(blur_band(n, width / step) for n, step in sizes))


def resampled(values: Tensor, source: Grid, matrices: np.ndarray, grid: Grid) -> Tensor:
    """An image (1, C, *source) where each of the matrices (B, 4, 4) takes the voxels of a grid: (B, C, *grid)."""
    ends = [sorted({0, size - 1}) for size in grid.shape]
    corners = np.array([[*corner, 1.0] for corner in itertools.product(*ends)])
    nodes = corners @ index_map(grid, matrices, source).transpose(0, 2, 1) * [1, 1, 1, 0]
    placement = Placement.spanning(grid.shape, list(map(len, ends)))
    return ops.warp(
        values, sent(nodes.reshape(-1, *placement.nodes, LANES), values), placement, sent(np.eye(4), values)
    )[0]


def spanning_grid(grid: Grid, shape: Sequence[int]) -> Grid:
    """The grid of another shape with the same corner voxels."""
    steps = [(old - 1) / (new - 1) if new > 1 else 1 for old, new in zip(grid.shape, shape, strict=True)]
    return grid.resliced(shape, 0, steps)


def coarser_grid(grid: Grid, spacing: float) -> Grid:
    """Over the same box. An axis that would gain little stays as it is, since resampling blurs."""
    steps = (spacing / grid.spacing).round(4)  # the last digits of a header must not decide a shape
    sizes = zip(grid.shape, steps, strict=True)
    return spanning_grid(grid, [n if step < 1.4 else max(round((n - 1) / step) + 1, min(n, 4)) for n, step in sizes])


def gaussian_band(size: int, centres: np.ndarray, width: float) -> Band:
    """Weighted means of an axis's voxels around the given indices. The tails are cut, as they would be denormal."""
    distance = (centres[:, None] - np.arange(size)) / width
    weights = np.maximum(np.exp(-(distance**2) / 2) - 0.01, 0)
    return Band(weights / weights.sum(1, keepdims=True))


@functools.lru_cache(128)
def blur_band(size: int, width: float) -> Band:
    return gaussian_band(size, np.arange(size), width)


@functools.lru_cache(256)
def box_band(size: int, radius: int) -> Band:
    """Means over the voxels within that radius."""
    near = np.abs(np.arange(size)[:, None] - np.arange(size)) <= radius
    return Band(near / near.sum(1, keepdims=True))


def boxes(images: Tensor, radius: Sequence[int]) -> Bands:
    """For `filtered`: means over the box around each voxel."""
    return tuple(map(box_band, images.shape[2:], radius))


@functools.lru_cache(256)
def _smoothing(old: int, new: int) -> Band:
    if old == new:
        return box_band(old, 0)
    return gaussian_band(old, np.linspace(0, old - 1, new), 0.45 * (old - 1) / (new - 1))


def cleared(weight: Tensor, radius: Sequence[int]) -> Tensor:
    """A window that reaches masked voxels sees what was to be hidden, so it counts for much less."""
    return filtered(weight, boxes(weight, radius)).square_().square_().square_().mul_(weight)
