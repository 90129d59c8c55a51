"""Characteristics of a flow."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, support_of
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.memory import Address, address, load_point, prefetch, read, store
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, point, total
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.cpu.trilinear import (
    Cells,
    Lattice,
    cells_in,
    empty_cells,
    fractions_at,
    lattice,
    locate_row,
    two_wide,
    vector_in,
)
from lddmm_torch.ops.layout import LANES, UNIT_GAIN, Gain, Workspace

# A step has two stages. The even one reads the field at the step's start and moves half way; the odd one reads it
# there and moves the whole way from the start. Stage s reads at path[s − 1], and the first at `start`.


@inline
def stage_reads(stage: int, steps: int, backwards: bool, gain: np.ndarray) -> tuple[int, Vector]:
    """Which increment a stage reads, and the factor on it."""
    factor = (1.0 if stage & 1 else 0.5) * (-1 if backwards else 1)
    return steps - 1 - stage // 2 if backwards else stage // 2, factor * load_point(gain, 0)


@inline
def row_span(spans: np.ndarray, z: int, y: int, width: int) -> tuple[int, int, int]:
    """A row's first point, its flat index, and the number of points."""
    row = z * spans.shape[1] + y
    first = read(spans, 2 * row)
    return first, (row * width + first) * LANES, read(spans, 2 * row + 1) - first


@part
def own_nodes(points: Address, z: int, y: int, first: int, count: int, grid: Lattice) -> int:
    """The flat index of a row of points that are the field's own nodes, as a map's start is; or else −1."""
    node, off, (top, strides, _) = point(z, y, first, 0), point(0, 0, 0, 0), grid
    for x in range(count):
        gap = load_point(points, x * LANES) - node
        node, off = node + point(0, 0, 1, 0), off + gap * gap
    if total(off) == 0 and z <= top[0] and y <= top[1] and first + count - 1 <= top[2]:
        return z * strides[0] + y * strides[1] + first * LANES
    return -1


@part
def _advance(
    field: Address, grid: Lattice, cells: Cells, count: int, base: Address, factor: Vector, moved: Address, ahead: int
) -> None:
    for x in range(count):
        prefetch(field, cells[0][x] + grid[1][0] + 3 * grid[1][1])
        prefetch(moved, x * LANES + ahead)
        value = vector_in(field, cells[0][x], fractions_at(cells, x), grid)[0]
        store(moved, x * LANES, load_point(base, x * LANES) + factor * value)


@kernel
def _trace(
    increments: np.ndarray,
    start: np.ndarray,
    backwards: bool,
    gain: np.ndarray,
    spans: np.ndarray,
    path: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    (_, steps, depth, height, width, _), (items, planes, rows, columns, _) = increments.shape, start.shape
    grid, cells = lattice(depth, height, width, LANES), cells_in(offsets, notes)
    field_size, size = depth * height * width * LANES, planes * rows * columns * LANES
    for item in range(begin, end):
        b, z = divmod(item, planes)
        for y in range(rows):
            first, index, count = row_span(spans, z, y, columns)
            at = base = address(start, b % items * size + index)
            for stage in range(2 * steps * (count > 0)):
                step, factor = stage_reads(stage, steps, backwards, gain)
                field = address(increments, (b * steps + step) * field_size)
                moved = address(path, (2 * b * steps + stage) * size + index)
                nodes = -1 if stage else own_nodes(at, z, y, first, count, grid)
                if nodes >= 0:
                    for x in range(0, count * LANES, LANES):
                        store(moved, x, load_point(base, x) + factor * load_point(field, nodes + x))
                else:
                    locate_row(at, count, grid, cells)
                    _advance(field, grid, cells, count, base, factor, moved, columns * LANES)
                at = moved
                if stage & 1:
                    base = moved


def path_shape(increments: Tensor, start: Tensor) -> tuple[int, ...]:
    require_shape(increments, (*increments.shape[:5], LANES))
    require_shape(start, (increments.shape[0], *start.shape[1:4], LANES), shared=True)
    return increments.shape[0], 2 * increments.shape[1], *start.shape[1:]


def trace(
    increments: Tensor, start: Tensor, backwards: bool = False, work: Workspace | None = None, gain: Gain = UNIT_GAIN
) -> Tensor:
    path = output(work, "path", path_shape(increments, start), start)
    support = support_of(work, start.shape[1:4])
    arguments = (
        array(two_wide(increments, 4)),
        array(start),
        backwards,
        np.array([*gain, 0], np.float32),
        support.spans,
        array(path),
    )
    in_parallel(
        lambda *items: launch(_trace, *arguments, *empty_cells(support.width), *items),
        support.plane_sizes * path.shape[1],
        path.shape[0],
    )
    return path
