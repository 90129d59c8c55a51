"""Maps as fields of points: their determinant, their value at points, and their inverse."""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, columns_of, require_shape
from lddmm_torch.ops.cpu.cells import combine, cross, dots
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.memory import address, load_point, store
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, lane, point, total
from lddmm_torch.ops.cpu.trilinear import inside, lattice, locate, two_wide, vector_in
from lddmm_torch.ops.layout import LANES, zeros
from lddmm_torch.ops.reference import NEWTON_STEPS, NEWTON_TOLERANCE

_BLOCK = 4096


@inline
def _slope(points: np.ndarray, at: int, i: int, size: int, stride: int, unit: Vector) -> Vector:
    if size == 1:
        return unit
    before, after = int(i > 0), int(i < size - 1)
    gap = load_point(points, at + after * stride) - load_point(points, at - before * stride)
    return gap * 0.5 if before and after else gap


@kernel
def _determinant(points: np.ndarray, result: np.ndarray, begin: int, end: int) -> None:
    _, depth, height, width = result.shape
    for item in range(begin, end):
        b, z = divmod(item, depth)
        for y in range(height):
            for x in range(width):
                at = ((item * height + y) * width + x) * LANES
                along_z = _slope(points, at, z, depth, height * width * LANES, point(1, 0, 0, 0))
                along_y = _slope(points, at, y, height, width * LANES, point(0, 1, 0, 0))
                along_x = _slope(points, at, x, width, LANES, point(0, 0, 1, 0))
                result[b, z, y, x] = total(along_z * cross(along_y, along_x))


def determinant(points: Tensor) -> Tensor:
    count, depth, height, width, _ = points.shape
    require_shape(points, (count, depth, height, width, LANES))
    result = torch.from_numpy(np.empty(points.shape[:4], np.float32))
    arrays = array(points), array(result)
    in_parallel(lambda *items: _determinant(*arrays, *items), height * width, count * depth)
    return result


@kernel
def _displace(
    field: np.ndarray,
    undo: np.ndarray,
    steps: int,
    columns: np.ndarray,
    points: np.ndarray,
    moved: np.ndarray,
    begin: int,
    end: int,
) -> None:
    grid = lattice(field.shape[0], field.shape[1], field.shape[2], LANES)
    first, last = begin * _BLOCK * LANES, min(end * _BLOCK * LANES, len(points))
    for i in range(first, last, LANES):
        index, fractions = locate(load_point(points, i), grid)
        store(moved, i, load_point(points, i) + vector_in(address(field, 0), index, fractions, grid)[0])
    for i in range(first, last if steps else first, LANES):
        target, best = load_point(points, i), load_point(moved, i)
        step, least = point(0, 0, 0, 0), np.float32(np.inf)
        for _ in range(steps):
            at = best - step
            index, fractions = locate(at, grid)
            value, along_z, along_y, along_x = vector_in(address(undo, 0), index, fractions, grid)
            miss = at + value - target
            size = total(miss * miss)
            if size >= least:
                step *= 0.5
                continue
            best, least = at, size
            if size < NEWTON_TOLERANCE**2:
                break
            counts = inside(at, grid)
            z = along_z * lane(counts, 0) + point(1, 0, 0, 0)
            y = along_y * lane(counts, 1) + point(0, 1, 0, 0)
            x = along_x * lane(counts, 2) + point(0, 0, 1, 0)
            step = dots((cross(y, x), cross(x, z), cross(z, y), point(0, 0, 0, 0)), miss) / max(
                total(z * cross(y, x)), np.float32(1e-4)
            )
        store(moved, i, best)
    for i in range(first, last, LANES):
        store(moved, i, combine(columns, load_point(moved, i)))


def displace(field: Tensor, points: Tensor, undo: Tensor | None, matrix: Tensor) -> Tensor:
    require_shape(field, (*field.shape[:3], LANES))
    require_shape(field if undo is None else undo, field.shape)
    moved = zeros(points.shape, points)
    shift = array(two_wide(field, 2))
    fields = (shift, shift, 0) if undo is None else (shift, array(two_wide(undo, 2)), NEWTON_STEPS)
    flat = columns_of(matrix), array(points).reshape(-1), array(moved).reshape(-1)
    in_parallel(lambda *items: _displace(*fields, *flat, *items), _BLOCK, -(-points.numel() // (_BLOCK * LANES)))
    return moved
