"""Quadratic B-splines at a row of points, eight at a time. `trilinear.locate_row` finds their cells."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.compiler import inline
from lddmm_torch.ops.cpu.memory import Address, address, load_point
from lddmm_torch.ops.cpu.rearrange import join, transpose
from lddmm_torch.ops.cpu.simd import Vector, row
from lddmm_torch.ops.cpu.trilinear import Lattice

Samples = tuple[Vector, Vector, Vector, Vector]
"""At eight points: the values, and the slopes along z, y and x."""


def three_wide(coefficients: Tensor) -> Tensor:
    """Only z may be a single plane, so a single row or column is tripled."""
    return coefficients.expand(-1, -1, -1, *(max(size, 3) for size in coefficients.shape[3:]))


@inline
def spline_lattice(depth: int, height: int, width: int) -> Lattice:
    """As `trilinear.lattice`, for coefficients that are `three_wide`. A cell takes three of them along each axis."""
    top = np.float32(max(depth - 2, 0)), np.float32(height - 2), np.float32(width - 2)
    last_cell = np.float32(max(depth - 3, 0)), np.float32(height - 3), np.float32(width - 3)
    return top, (height * width * (depth > 1), width, np.int64(1)), last_cell


@inline
def _parabola(a: Vector, b: Vector, c: Vector, t: Vector) -> tuple[Vector, Vector]:
    """The value and the slope at the fraction t of the cell of three coefficients."""
    rise, next_rise, rest = b - a, c - b, 1 - t
    return b - (0.5 * rest * rest) * rise + (0.5 * t * t) * next_rise, rise + t * (next_rise - rise)


@inline
def _fours(line: Address, offsets: Address) -> tuple[Vector, Vector, Vector, Vector]:
    """Four neighbours along x, for each of eight offsets."""
    return transpose(
        join(load_point(line, offsets[0]), load_point(line, offsets[4])),
        join(load_point(line, offsets[1]), load_point(line, offsets[5])),
        join(load_point(line, offsets[2]), load_point(line, offsets[6])),
        join(load_point(line, offsets[3]), load_point(line, offsets[7])),
    )


@inline
def _in_plane(plane: Address, dy: int, offsets: Address, fy: Vector, fx: Vector) -> tuple[Vector, Vector, Vector]:
    """The value, and the slopes along y and x."""
    a, b, c, _ = _fours(plane, offsets)
    v0, x0 = _parabola(a, b, c, fx)
    a, b, c, _ = _fours(address(plane, dy), offsets)
    v1, x1 = _parabola(a, b, c, fx)
    _, a, b, c = _fours(address(plane, 2 * dy - 1), offsets)  # the unused fourth must not lie beyond the array
    v2, x2 = _parabola(a, b, c, fx)
    value, along_y = _parabola(v0, v1, v2, fy)
    return value, along_y, _parabola(x0, x1, x2, fy)[0]


@inline
def spline_at(image: Address, grid: Lattice, offsets: Address, fz: Vector, fy: Vector, fx: Vector) -> Samples:
    dz, dy, _ = grid[1]
    value, along_y, along_x = _in_plane(image, dy, offsets, fy, fx)
    if not dz:
        return value, row(0), along_y, along_x
    v1, y1, x1 = _in_plane(address(image, dz), dy, offsets, fy, fx)
    v2, y2, x2 = _in_plane(address(image, 2 * dz), dy, offsets, fy, fx)
    value, along_z = _parabola(value, v1, v2, fz)
    return value, along_z, _parabola(along_y, y1, y2, fz)[0], _parabola(along_x, x1, x2, fz)[0]
