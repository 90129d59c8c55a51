"""Trilinear interpolation, in two passes over a row of points: find the cells, then read them.

In one pass each point is a chain of some eighty dependent cycles, and the processor cannot overlap enough of them.
"""

from typing import Any

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import scratch
from lddmm_torch.ops.cpu.compiler import inline, part
from lddmm_torch.ops.cpu.memory import Address, address, load_point, store, store_rows
from lddmm_torch.ops.cpu.rearrange import join, store_offsets, transpose
from lddmm_torch.ops.cpu.simd import WIDE, Vector, equal, lane, larger, point, smaller, truncate
from lddmm_torch.ops.layout import LANES

Lattice = Any  # the tuple that `lattice` makes
Cells = tuple[Address, Address, int]
"""For a row of points: the flat index of each one's cell, the rows of `_NOTES`, and how far those lie apart."""
_NOTES = 6  # the fractions within the cell along z, y and x, then whether the point lies inside along each


def empty_cells(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for `Cells`."""
    pitch = (count // WIDE + 2) * WIDE
    return np.zeros(pitch, np.int32), scratch(_NOTES, pitch)


def two_wide(volumes: Tensor, axis: int) -> Tensor:
    """Neighbours along x are read together, so a single column is doubled."""
    return volumes if volumes.shape[axis] > 1 else volumes.repeat_interleave(2, axis)


@inline
def cells_in(offsets: np.ndarray, notes: np.ndarray) -> Cells:
    return address(offsets, 0), address(notes, 0), len(offsets)


@inline
def lattice(depth: int, height: int, width: int, lanes: int) -> Lattice:
    """The last voxel of a volume that is `two_wide`, its strides, and its last cell. A single plane has stride 0."""
    strides = height * width * lanes * (depth > 1), width * lanes * (height > 1), lanes
    last_cell = np.float32(max(depth - 2, 0)), np.float32(max(height - 2, 0)), np.float32(width - 2)
    return (np.float32(depth - 1), np.float32(height - 1), np.float32(width - 1)), strides, last_cell


@inline
def locate_eight(z: Vector, y: Vector, x: Vector, grid: Lattice, cells: Cells, index: int) -> None:
    """Points beyond the volume are clamped to it."""
    (top, strides, last), (offsets, notes, pitch) = grid, cells
    cz, cy, cx = smaller(larger(z, 0), top[0]), smaller(larger(y, 0), top[1]), smaller(larger(x, 0), top[2])
    low = store_offsets(offsets, index, (smaller(cz, last[0]), smaller(cy, last[1]), smaller(cx, last[2])), strides)
    found = cz - low[0], cy - low[1], cx - low[2], equal(cz, z), equal(cy, y), equal(cx, x)
    store_rows(address(notes, index), pitch, found)


@inline
def _two_points(points: Address, k: int) -> Vector:
    return join(load_point(points, k * LANES), load_point(points, (k + 4) * LANES))


@part
def locate_row(points: Address, count: int, grid: Lattice, cells: Cells) -> None:
    spare = address(cells[1], 3 * cells[2])  # room for a short row, until its notes are written
    for i in range(0, count, WIDE):
        index = min(i, max(count - WIDE, 0))  # so that nothing beyond the row is read
        eight = address(points, index * LANES)
        if count < WIDE:
            for k in range(count):
                store(spare, k * LANES, load_point(points, k * LANES))
            eight = spare
        a, b, c, d = _two_points(eight, 0), _two_points(eight, 1), _two_points(eight, 2), _two_points(eight, 3)
        z, y, x, _ = transpose(a, b, c, d)
        locate_eight(z, y, x, grid, cells, index)


@inline
def fractions_at(cells: Cells, x: int) -> tuple[float, float, float]:
    _, notes, pitch = cells
    return notes[x], notes[pitch + x], notes[2 * pitch + x]


@inline
def inside(at: Vector, grid: Lattice) -> Vector:
    """1 for each axis along which the point is not clamped, so that slopes count."""
    return equal(smaller(larger(at, 0), point(grid[0][0], grid[0][1], grid[0][2], 0)), at)


@inline
def locate(at: Vector, grid: Lattice) -> tuple[int, tuple[float, float, float]]:
    """`locate_row` for a single point."""
    top, (dz, dy, dx) = point(grid[0][0], grid[0][1], grid[0][2], 0), grid[1]
    clamped = smaller(larger(at, 0), top)
    low = truncate(smaller(clamped, larger(top - 1, 0)))
    index, rest = int(lane(low, 0)) * dz + int(lane(low, 1)) * dy + int(lane(low, 2)) * dx, clamped - low
    return index, (lane(rest, 0), lane(rest, 1), lane(rest, 2))


@inline
def vector_in(field: Address, index: int, fractions: tuple[float, float, float], grid: Lattice) -> tuple[Vector, ...]:
    """A vector field's value in a cell, and its slopes along z, y and x. Those that go unused cost nothing."""
    (dz, dy, _), dx, (fz, fy, fx) = grid[1], LANES, fractions
    v00, v01 = load_point(field, index), load_point(field, index + dy)
    v10, v11 = load_point(field, index + dz), load_point(field, index + dz + dy)
    x00, x01 = load_point(field, index + dx) - v00, load_point(field, index + dy + dx) - v01
    x10, x11 = load_point(field, index + dz + dx) - v10, load_point(field, index + dz + dy + dx) - v11
    v00, v01, v10, v11 = v00 + fx * x00, v01 + fx * x01, v10 + fx * x10, v11 + fx * x11
    y0, y1 = v01 - v00, v11 - v10
    v0, v1 = v00 + fy * y0, v10 + fy * y1
    x0, x1 = x00 + fy * (x01 - x00), x10 + fy * (x11 - x10)
    return v0 + fz * (v1 - v0), v1 - v0, y0 + fz * (y1 - y0), x0 + fz * (x1 - x0)
