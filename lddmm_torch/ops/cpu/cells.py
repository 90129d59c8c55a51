"""Inlined pieces that several kernels share: trilinear interpolation and small linear algebra."""

from typing import Any

import numpy as np

from lddmm_torch.ops.cpu.compiler import inline
from lddmm_torch.ops.cpu.simd import (
    WIDE,
    Vector,
    equal,
    first_lanes,
    lane,
    larger,
    load_point,
    load_row,
    point,
    row,
    shuffle,
    smaller,
    store,
    truncate,
    with_lane,
)

Lattice = Any  # the tuple that `lattice` makes


@inline
def lattice(depth: int, height: int, width: int, lanes: int) -> Lattice:
    """The last voxel, the last cell, and the strides of a volume. An axis of length 1 has stride 0."""
    last = point(depth - 1, height - 1, width - 1, 0)
    return (
        last,
        larger(last - 1, 0),
        height * width * lanes * (depth > 1),
        width * lanes * (height > 1),
        lanes * (width > 1),
    )


@inline
def locate(at: Vector, grid: Lattice) -> tuple[int, int, Vector, Vector]:
    """A point's cell: its flat index and plane, the fractions within it, and 1 for each axis that was not clamped."""
    clamped = smaller(larger(at, 0), grid[0])
    low, z, y, x = truncate(smaller(clamped, grid[1]))
    return z * grid[2] + y * grid[3] + x * grid[4], z, clamped - low, equal(clamped, at)


@inline
def vector_at(
    field: np.ndarray, offset: int, at: Vector, grid: Lattice
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """A vector field's value, its slopes along z, y and x, and the axes on which those count. Unused ones cost nothing."""
    index, _, fraction, inside = locate(at, grid)
    index += offset
    dz, dy, dx = grid[2], grid[3], grid[4]
    fz, fy, fx = lane(fraction, 0), lane(fraction, 1), lane(fraction, 2)
    v00, v01 = load_point(field, index), load_point(field, index + dy)
    v10, v11 = load_point(field, index + dz), load_point(field, index + dz + dy)
    x00, x01 = load_point(field, index + dx) - v00, load_point(field, index + dy + dx) - v01
    x10, x11 = load_point(field, index + dz + dx) - v10, load_point(field, index + dz + dy + dx) - v11
    v00, v01, v10, v11 = v00 + fx * x00, v01 + fx * x01, v10 + fx * x10, v11 + fx * x11
    y0, y1 = v01 - v00, v11 - v10
    v0, v1 = v00 + fy * y0, v10 + fy * y1
    x0, x1 = x00 + fy * (x01 - x00), x10 + fy * (x11 - x10)
    return v0 + fz * (v1 - v0), v1 - v0, y0 + fz * (y1 - y0), x0 + fz * (x1 - x0), inside


@inline
def dots(a: Vector, b: Vector, c: Vector, v: Vector) -> Vector:
    """The point (a·v, b·v, c·v, 0)."""
    a, b, c, zero = a * v, b * v, c * v, point(0, 0, 0, 0)
    ab = shuffle(a, b, 0, 4, 1, 5) + shuffle(a, b, 2, 6, 3, 7)
    c0 = shuffle(c, zero, 0, 4, 1, 5) + shuffle(c, zero, 2, 6, 3, 7)
    return shuffle(ab, c0, 0, 1, 4, 5) + shuffle(ab, c0, 2, 3, 6, 7)


@inline
def cross(a: Vector, b: Vector) -> Vector:
    turned = a * shuffle(b, b, 1, 2, 0, 3) - shuffle(a, a, 1, 2, 0, 3) * b
    return shuffle(turned, turned, 1, 2, 0, 3)


@inline
def combine(columns: np.ndarray, v: Vector) -> Vector:
    """An affine map of a point, given the rows (4, 4) of its transposed matrix."""
    linear = (
        lane(v, 0) * load_point(columns, 0) + lane(v, 1) * load_point(columns, 4) + lane(v, 2) * load_point(columns, 8)
    )
    return linear + load_point(columns, 12)


@inline
def add_to(field: np.ndarray, index: int, value: Vector) -> None:
    store(field, index, load_point(field, index) + value)


@inline
def clear(flat: np.ndarray, first: int, end: int) -> None:
    for index in range(np.uintp(first), np.uintp(end)):
        flat[index] = 0


@inline
def load_some(flat: np.ndarray, index: int, count: int) -> Vector:
    """Up to eight values, then zeros; nothing beyond the array is read."""
    if index + WIDE <= len(flat):
        return first_lanes(load_row(flat, index), count)
    value = row(0)
    for k in range(min(count, WIDE)):
        value = with_lane(value, k, flat[index + k])
    return value


@inline
def store_some(flat: np.ndarray, index: int, count: int, value: Vector) -> None:
    if count >= WIDE:
        store(flat, index, value)
    else:
        for k in range(count):
            flat[index + k] = lane(value, k)
