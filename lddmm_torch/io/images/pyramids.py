"""Writing an image that comes block by block as a pyramid, in OME-Zarr or in OME-TIFF."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lddmm_torch.futures import on_threads
from lddmm_torch.io.compression import WRITING_THREADS
from lddmm_torch.io.images import ome_zarr, tiff
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.levels import Box, Level, StoredArray, blocks, zarr_library
from lddmm_torch.io.refusals import has_suffix

Progress = Callable[[str, float], None]
_TILE = 512


class Block(NamedTuple):
    """The values (*box, channels) of some channels in a box."""

    box: Box
    channels: slice
    values: np.ndarray


def channel_groups(header: Header) -> list[slice]:
    """Few enough at a time that memory does not grow with their number."""
    return [slice(first, min(first + 4, header.channels)) for first in range(0, header.channels, 4)]


def block_parts(shape: Sequence[int], size: Sequence[int], header: Header) -> Iterator[tuple[Box, slice]]:
    """The box and the channels of each block of an image."""
    return ((box, group) for box in blocks(shape, size) for group in channel_groups(header))


class _Store:
    """A Zarr group that takes one level after another."""

    def __init__(self, path: Path, header: Header, chunk: Sequence[int], is_kept: bool) -> None:
        self.group = zarr_library().create_group(path, zarr_format=2)
        self.header, self.chunk, self.codec = header, chunk, "zstd" if is_kept else "lz4"
        self.levels: list[Level] = []

    def add(
        self, grid: Any, items: Iterable[Any], make: Callable[[Any], Block], progress: Callable[[float], None]
    ) -> None:
        count, lead = self.header.channels, int(self.header.channels > 1)
        array = self.group.create_array(
            str(len(self.levels)),
            shape=(count,) * lead + grid.shape[::-1],
            chunks=(1,) * lead + tuple(map(min, self.chunk, grid.shape))[::-1],
            dtype=self.header.dtype,
            fill_value=0,
            compressors={"id": "blosc", "cname": self.codec, "clevel": 1, "shuffle": 1},
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )

        def write(item: Any) -> int:
            box, channels, values = make(item)
            array[(channels,) * lead + box[::-1]] = values.T if lead else values.T[0]
            return values.size

        done = 0
        with closing(on_threads(write, items, WRITING_THREADS)) as sizes:
            for size in sizes:
                progress((done := done + size) / (count * math.prod(grid.shape)))
        self.levels.append(Level(grid, StoredArray(lambda: array, "C" * lead + "ZYX"[-grid.ndim :], count)))

    def ranges(self) -> np.ndarray:
        """(channels, 2): the least and the greatest value of the coarsest level, for viewers to start from."""
        found = []
        for channel in range(1 if self.header.is_series else self.header.channels):
            values = np.nan_to_num(self.levels[-1].voxels(channel), posinf=0, neginf=0)
            found.append((0, 255) if values.dtype == np.uint8 and self.header.is_rgb else (values.min(), values.max()))
        return np.array(found, float)


def _next_bins(level: Level, is_flat: bool) -> np.ndarray | None:
    """The finest axes are halved until the image fits in a tile. TIFF has no levels along Z."""
    grid = level.grid
    long = np.array(grid.shape) > 1
    long[2:] &= not is_flat
    if max(np.array(grid.shape)[long], default=0) <= (_TILE if long.sum() < 3 else _TILE // 4):
        return None
    return 1 + (long & (is_flat | (grid.spacing < 1.5 * grid.spacing[long].min())))


def _tiles(level: Level, header: Header) -> Generator[np.ndarray, None, None]:
    """In the order in which TIFF holds them. A row of blocks is read at once, but only so many tiles of it."""
    shape = level.grid.shape
    groups = [slice(None)] if header.is_rgb else [slice(c, c + 1) for c in range(header.channels)]
    rows = list(blocks(shape, (16 * _TILE, _TILE, 1)[: len(shape)]))
    with closing(on_threads(lambda part: level.read(*part).array, ((b, g) for g in groups for b in rows), 2)) as strips:
        for strip in strips:
            strip = strip.reshape(*strip.shape[:2], -1).swapaxes(0, 1)
            for first in range(0, strip.shape[1], _TILE):
                # Stacking the channels interleaves them several times as fast as a copy does.
                yield np.stack([strip[:, first : first + _TILE, c] for c in range(strip.shape[2])], -1)


def _write_tiff(levels: Sequence[Level], header: Header, path: Path, progress: Progress) -> None:
    import tifffile

    axes, total, done = tiff.stored_axes(header, "TCZYXS"), sum(math.prod(level.grid.shape) for level in levels), 0

    def counted(tiles: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        nonlocal done
        for tile in tiles:
            progress("writing", (done := done + tile.size) / (total * header.channels))
            yield tile

    with tifffile.TiffWriter(path, bigtiff=True, ome=True) as file:
        for number, level in enumerate(levels):
            sizes = dict(zip("XYZ", level.grid.shape, strict=False))
            own = (
                {"subfiletype": 1, "metadata": None}
                if number
                else {"subifds": len(levels) - 1, "metadata": tiff.ome_metadata(header, axes)}
            )
            with closing(_tiles(level, header)) as tiles:
                file.write(
                    counted(tiles),
                    shape=tuple(sizes.get(axis, header.channels) for axis in axes),
                    dtype=header.dtype,
                    photometric=tiff.photometric(header),
                    tile=(_TILE, _TILE),
                    compression="zlib",
                    compressionargs={"level": 1},
                    predictor=header.dtype.kind in "iu" and header.dtype.itemsize < 8,
                    maxworkers=WRITING_THREADS,
                    buffersize=1 << 25,
                    **own,
                )


def write_pyramid(
    parts: Iterable[Block],
    size: Sequence[int],
    header: Header,
    path: Path,
    *,
    is_labels: bool = False,
    progress: Progress = lambda *_: None,
) -> None:
    """Write `blocks` of that size to a path in a folder of its own, where a TIFF first goes through a Zarr store."""
    is_zarr = has_suffix(path, *ome_zarr.ZARR)
    chunk = size if is_zarr else (*size[:2], 1)[: len(size)]
    store = _Store(path if is_zarr else path.with_name("levels"), header, chunk, is_zarr)
    store.add(header.grid, parts, lambda block: block, partial(progress, "warping"))
    while (bins := _next_bins(store.levels[-1], is_flat=not is_zarr)) is not None:
        level = store.levels[-1].binned(bins, picks=is_labels)
        boxes = block_parts(level.grid.shape, chunk, header)
        store.add(level.grid, boxes, partial(_read, level), partial(progress, f"level {len(store.levels)}"))
    if is_zarr:  # last, so that the group is no image before it is whole
        ome_zarr.describe(store.group, header, [level.grid for level in store.levels], store.ranges())
    else:
        _write_tiff(store.levels, header, path, progress)


def _read(level: Level, part: tuple[Box, slice]) -> Block:
    return Block(*part, level.read(*part).array)
