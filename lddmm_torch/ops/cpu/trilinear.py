"""Trilinear interpolation, in two passes over a row of points: find the cells, then read them.

In one pass each point is a chain of some eighty dependent cycles, and the processor cannot overlap enough of them.
"""

from typing import Any

import numpy as np

from lddmm_torch.ops.cpu.compiler import inline, part
from lddmm_torch.ops.cpu.rearrange import join, store_offsets, transpose
from lddmm_torch.ops.cpu.simd import (
    WIDE,
    Vector,
    equal,
    lane,
    larger,
    load_point,
    point,
    read,
    smaller,
    store,
    truncate,
)
from lddmm_torch.ops.layout import LANES

Lattice = Any  # the tuple that `lattice` makes
Cells = tuple[np.ndarray, np.ndarray]
NOTES = 6  # for each point: the fractions within its cell along z, y and x, then whether it lies inside along each


def empty_cells(count: int) -> Cells:
    """Room for `locate_row` to write in."""
    return np.zeros(count + WIDE, np.int32), np.zeros((NOTES, count + WIDE), np.float32)


@inline
def lattice(depth: int, height: int, width: int, lanes: int) -> Lattice:
    """The last voxel of a volume, and its strides. An axis of length 1 has stride 0."""
    strides = height * width * lanes * (depth > 1), width * lanes * (height > 1), lanes * (width > 1)
    return (np.float32(depth - 1), np.float32(height - 1), np.float32(width - 1)), strides


@inline
def _two_points(points: np.ndarray, x: int, last: int) -> Vector:
    return join(load_point(points, min(x, last) * LANES), load_point(points, min(x + 4, last) * LANES))


@part
def locate_row(points: np.ndarray, first: int, end: int, grid: Lattice, offsets: np.ndarray, notes: np.ndarray) -> None:
    """The flat index of each point's cell, and its `NOTES`. Points beyond the volume are clamped to it."""
    top, pitch, last = grid[0], notes.shape[1], end - 1
    for i in range(first, end, WIDE):
        a, b = _two_points(points, i, last), _two_points(points, i + 1, last)
        z, y, x, _ = transpose(a, b, _two_points(points, i + 2, last), _two_points(points, i + 3, last))
        cz, cy, cx = smaller(larger(z, 0), top[0]), smaller(larger(y, 0), top[1]), smaller(larger(x, 0), top[2])
        corner = smaller(cz, max(top[0] - 1, 0)), smaller(cy, max(top[1] - 1, 0)), smaller(cx, max(top[2] - 1, 0))
        low = store_offsets(offsets, i, corner, grid[1])
        found = cz - low[0], cy - low[1], cx - low[2], equal(cz, z), equal(cy, y), equal(cx, x)
        for k in range(NOTES):
            store(notes, k * pitch + i, found[k])


@inline
def fractions_at(notes: np.ndarray, x: int) -> tuple[float, float, float]:
    return read(notes, x), read(notes, notes.shape[1] + x), read(notes, 2 * notes.shape[1] + x)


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
def vector_in(
    field: np.ndarray, index: int, fractions: tuple[float, float, float], grid: Lattice
) -> tuple[Vector, ...]:
    """A vector field's value in a cell, and its slopes along z, y and x. Those that go unused cost nothing."""
    (dz, dy, dx), (fz, fy, fx) = grid[1], fractions
    v00, v01 = load_point(field, index), load_point(field, index + dy)
    v10, v11 = load_point(field, index + dz), load_point(field, index + dz + dy)
    x00, x01 = load_point(field, index + dx) - v00, load_point(field, index + dy + dx) - v01
    x10, x11 = load_point(field, index + dz + dx) - v10, load_point(field, index + dz + dy + dx) - v11
    v00, v01, v10, v11 = v00 + fx * x00, v01 + fx * x01, v10 + fx * x10, v11 + fx * x11
    y0, y1 = v01 - v00, v11 - v10
    v0, v1 = v00 + fy * y0, v10 + fy * y1
    x0, x1 = x00 + fy * (x01 - x00), x10 + fy * (x11 - x10)
    return v0 + fz * (v1 - v0), v1 - v0, y0 + fz * (y1 - y0), x0 + fz * (x1 - x0)
