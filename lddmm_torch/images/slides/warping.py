"""Warping an image block by block, so that the memory does not grow with its size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lddmm_torch.errors import InputError
from lddmm_torch.futures import on_threads
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.results.transform import on_voxels
from lddmm_torch.images.stopwatch import Progress
from lddmm_torch.io.applying.images import Warping
from lddmm_torch.io.images.files import TIFF, ZARR, write_like, written_grid
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.levels import BLOCKS, Box, Level, blocks, grid_of, in_type, level_near
from lddmm_torch.io.images.pyramids import Block, block_parts, write_pyramid
from lddmm_torch.io.images.tiff import warn_of_lost_place
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import has_suffix, naming
from lddmm_torch.matching.volume import spanning_grid
from lddmm_torch.ops.cpu.pool import sharing_the_pool
from lddmm_torch.transforms.base import Transform
from lddmm_torch.transforms.interpolation import Interpolation, can_hold

_TOLERANCE = 0.05  # of a voxel of the source, by which the map between its nodes may miss the transform
_MOST_READ = {2: 1 << 20, 3: 1 << 23}  # voxels, by the number of axes
_MARGINS = {"label": 2, "linear": 2, "cubic": 16}  # a cubic spline's coefficients fall by 0.27 with each voxel
_SLABS = 512, 512, 16  # of a volume that becomes a TIFF, which holds plane after plane
_MOST_THREADS = 4


def on_cores(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    def shared(item: Any) -> Any:
        with sharing_the_pool():
            return function(item)

    return on_threads(shared, items, min(torch.get_num_threads(), _MOST_THREADS))


def level_for(levels: tuple[Level, ...], transform: Transform, grid: Grid, picks: bool = False) -> Level:
    """The one whose voxels are about as large as those of the grid are where the transform takes them."""
    points = spanning_grid(grid, [min(n, 5) for n in grid.shape]).points().reshape(-1, grid.ndim)
    reached = transform.map_points(points)
    steps = [transform.map_points(points + step) - reached for step in grid.affine[:-1, :-1].T]
    return level_near(levels, np.nanmedian(np.linalg.norm(steps, axis=2), axis=1).min(), picks, most=1.1)


def _between_nodes(transform: Transform, grid: Grid, source: Grid) -> tuple[Transform, np.ndarray]:
    """The transform from as few nodes as describe it on the grid, and the indices of the source that they reach."""
    for stride in 32, 16, 8, 4, 2, 1:
        shape = [math.ceil((n - 1) / stride) + 1 for n in grid.shape]
        nodes = spanning_grid(grid, shape)
        sampled = on_voxels(transform, nodes, np.eye(4))
        if stride == 1:
            break
        middles = (
            nodes.resliced([max(n - 1, 1) for n in shape], 0.5 * (np.array(shape) > 1)).points().reshape(-1, grid.ndim)
        )
        gaps = source.to_index(sampled.map_points(middles)) - source.to_index(transform.map_points(middles))
        if np.abs(gaps).max() < _TOLERANCE:
            break
    return sampled, source.to_index(sampled.map_points(nodes.points().reshape(-1, grid.ndim)))


@dataclass(frozen=True)
class BlockWarper:
    """Makes any block of level∘transform on a grid. It can be sent to other machines that see the same file."""

    name: str
    level: Level
    transform: Transform
    grid: Grid
    dtype: np.dtype
    interpolation: Interpolation = "linear"
    fill: float = 0

    def __call__(self, part: tuple[Box, slice]) -> Block:
        box, channels = part
        return Block(box, channels, self._values(grid_of(box, self.grid), channels))

    def _values(self, grid: Grid, channels: slice) -> np.ndarray:
        source, margin = self.level.grid, _MARGINS[self.interpolation]
        sampled, reached = _between_nodes(self.transform, grid, source)
        low = np.clip(np.floor(reached.min(0)) - margin, 0, source.shape).astype(int)
        high = np.clip(np.ceil(reached.max(0)) + margin + 1, 0, source.shape).astype(int)
        if (high <= low).any():
            return np.full((*grid.shape, len(range(self.level.stored.channels)[channels])), self.fill, self.dtype, "F")
        if np.prod(high - low) > _MOST_READ[grid.ndim]:
            size, axis = list(grid.shape), int(np.argmax(grid.shape))
            size[axis] = -(-size[axis] // 2)
            return np.concatenate(
                [self._values(grid_of(half, grid), channels) for half in blocks(grid.shape, size)], axis
            )
        with naming(self.name, "an image"):
            image = replace(self.level.read(tuple(map(slice, low.tolist(), high.tolist())), channels), name=self.name)
        return in_type(sampled.resample(image, grid, self.interpolation, fill=self.fill).array, self.dtype)


def write_blocks(
    parts: Iterable[Block], size: tuple[int, ...], header: Header, path: Path, is_labels: bool, progress: Progress
) -> None:
    """As a pyramid if the format has one. Otherwise the image must fit in memory."""
    if has_suffix(path, *TIFF, *ZARR):
        header = replace(header, grid=written_grid(header.grid, path))
        with atomic_file(path) as temporary:
            write_pyramid(parts, size, header, temporary, is_labels=is_labels, progress=progress)
        if has_suffix(path, *TIFF):
            warn_of_lost_place(header.grid, path)
    else:
        require_memory(3 * header.nbytes, f"{path}: unless it is written as .ome.tif or .ome.zarr, this image")
        write_like(gathered(parts, header, str(path)), path, header)


def gathered(parts: Iterable[Block], header: Header, name: str) -> Image:
    array = np.empty((*header.grid.shape, header.channels), header.dtype, "F")
    for box, channels, values in parts:
        array[*box, channels] = values
    return Image(array if header.channels > 1 else array[..., 0], header.grid, name)


def apply_by_blocks(job: Warping, progress: Progress, mapper: Callable[..., Iterator[Block]] = on_cores) -> None:
    file, is_labels = job.file, job.interpolation == "label"
    if not job.is_of_one_dimension:
        raise InputError(
            f"{file.name}: by blocks, the image and its output must be {job.transform.ndim}D, as the transform is"
        )
    if not can_hold(job.dtype, job.fill):
        raise InputError(f"{file.name}: values of type {job.dtype} cannot hold the fill value {job.fill:g}")
    level = level_for(file.levels or (Level.of(file.read()),), job.transform, job.grid, is_labels)
    warper = BlockWarper(file.name, level, job.transform, job.grid, job.dtype, job.interpolation, job.fill)
    header = replace(file.header, grid=job.written, dtype=job.dtype)
    size = _SLABS if job.grid.ndim == 3 and has_suffix(job.output, *TIFF) else BLOCKS[job.grid.ndim]
    is_blank = True

    def watched(parts: Iterator[Block]) -> Iterator[Block]:
        nonlocal is_blank
        for block in parts:
            is_blank = is_blank and job.is_blank(block.values)
            yield block

    parts: Any = mapper(warper, block_parts(job.grid.shape, size, header))
    with closing(parts):
        write_blocks(watched(parts), size, header, job.output, is_labels, progress)
    if is_blank:
        job.warn_of_blank()
