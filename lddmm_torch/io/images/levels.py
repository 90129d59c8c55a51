"""Images that stay on disk and are read box by box, at any of their resolutions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image

Box = tuple[slice, ...]
EXTRA = "pip install 'lddmm_torch[microscopy]'"
BLOCKS = {2: (1024, 1024), 3: (128, 128, 128)}
_ALL = slice(None)


def has_microscopy() -> bool:
    return all(map(find_spec, ("zarr", "ome_zarr")))


def zarr_library() -> Any:
    if not has_microscopy():
        raise InputError(f"whole slides and OME-Zarr need the extra named microscopy: {EXTRA}")
    import zarr

    return zarr


def blocks(shape: Sequence[int], size: Sequence[int]) -> Iterator[Box]:
    """Boxes of at most that size that fill an array, the first axis running fastest."""
    cuts = [[slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(shape, size, strict=True)]
    return (box[::-1] for box in itertools.product(*cuts[::-1]))


def grid_of(box: Box, grid: Grid) -> Grid:
    return grid.resliced([part.stop - part.start for part in box], [part.start for part in box])


def reduced_grid(grid: Grid, shape: Sequence[int], step: ArrayLike) -> Grid:
    """Of voxels that are `step` times as large. The two grids share their corner, not their first voxel's centre."""
    return grid.resliced(shape, (np.asarray(step) - 1) / 2, step)


def in_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounded and clipped, if the type holds whole numbers."""
    if dtype.kind in "iu" and values.dtype.kind == "f":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype, copy=False)


@dataclass(frozen=True)
class StoredArray:
    """An array that is opened where it is first read, which may be on another machine.

    Attributes:
        open: gives something that is sliced as an array is.
        axes: a letter for each of its axes: X, Y, Z, C for the channels, and any other for a length of 1.
    """

    open: Callable[[], Any]
    axes: str
    channels: int

    @cached_property
    def _array(self) -> Any:
        return self.open()

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.open, self.axes, self.channels)

    def read(self, box: Box, channels: slice) -> np.ndarray:
        """Of shape (*box, channels)."""
        wanted = dict(zip("XYZ", box, strict=False)) | {"C": slice(*channels.indices(self.channels))}
        array = np.asarray(self._array[tuple(wanted.get(axis, 0) for axis in self.axes)])
        kept = [axis for axis in self.axes if axis in wanted]
        array = array.transpose([kept.index(axis) for axis in wanted if axis in kept])
        return (array if "C" in kept else array[..., None]).astype(array.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True)
class Level:
    """One resolution of an image. Each voxel is the mean of `bins` stored ones, or the middle one if it `picks`."""

    grid: Grid
    stored: StoredArray
    bins: tuple[int, ...] = (1, 1, 1)
    picks: bool = False

    @classmethod
    def of(cls, image: Image) -> Level:
        return cls(
            image.grid,
            StoredArray(image.channels_first.view, "C" + "XYZ"[: image.grid.ndim], len(image.channels_first)),
        )

    def binned(self, bins: ArrayLike, picks: bool = False) -> Level:
        """What fills no whole bin at the far edges is left out."""
        step = np.clip(bins, 1, self.grid.shape).astype(int)
        shape = (self.grid.shape // step).tolist()
        grid = self.grid.resliced(shape, step // 2, step) if picks else reduced_grid(self.grid, shape, step)
        return Level(grid, self.stored, tuple((step * self.bins[: len(step)]).tolist()), picks)

    def read(self, box: Box | None = None, channels: slice = _ALL) -> Image:
        """With an axis of channels, however many there are."""
        box = box or tuple(slice(0, n) for n in self.grid.shape)
        grid = grid_of(box, self.grid)
        if max(self.bins) == 1:
            return Image(self.stored.read(box, channels), grid)
        array = None
        size = [max(2 * side // count, 1) for side, count in zip(BLOCKS[grid.ndim], self.bins, strict=False)]
        for part in blocks(grid.shape, size):
            values = self._binned(
                [(b.start + p.start, b.start + p.stop) for b, p in zip(box, part, strict=True)], channels
            )
            array = np.empty((*grid.shape, values.shape[-1]), values.dtype, "F") if array is None else array
            array[part] = values
        return Image(np.asarray(array), grid)

    def voxels(self, channel: int | None) -> np.ndarray:
        """As a `VoxelReader`."""
        return self.read(channels=_ALL if channel is None else slice(channel, channel + 1)).array

    def _binned(self, ends: list[tuple[int, int]], channels: slice) -> np.ndarray:
        spans = list(zip(ends, self.bins, strict=False))
        if self.picks:
            return self.stored.read(tuple(slice(a * k + k // 2, b * k, k) for (a, b), k in spans), channels)
        values = stored = self.stored.read(tuple(slice(a * k, b * k) for (a, b), k in spans), channels)
        for axis, (_, count) in reversed(list(enumerate(spans))):
            first, *others = (values[(_ALL,) * axis + (slice(i, None, count),)] for i in range(count))
            values = first.astype(np.result_type(stored.dtype, np.float32))
            for other in others:
                values += other
        return in_type(values / np.float32(np.prod(self.bins)), stored.dtype)


def placed(levels: Sequence[Level], old: Grid, new: Grid) -> tuple[Level, ...]:
    """The levels of an image that is taken from one grid to another of the same shape."""
    change = new.affine @ np.linalg.inv(old.affine)
    return tuple(replace(level, grid=Grid(level.grid.shape, change @ level.grid.affine)) for level in levels)


def level_near(levels: Sequence[Level], spacing: float, picks: bool = False, most: float = 1.5) -> Level:
    """The coarsest whose voxels are less than `most` times that size, binned likewise. Labels come from the first."""
    limit = np.maximum(most * spacing, 1.01 * levels[0].grid.spacing)
    level = levels[0] if picks else [each for each in levels if (each.grid.spacing < limit).all()][-1]
    return level.binned(np.floor(spacing / level.grid.spacing + most - 1), picks)
