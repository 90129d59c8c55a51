"""The adjoint of `flow.trace`: a covector carried back along the characteristics, and the momenta that it leaves."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, scratch, support_of
from lddmm_torch.ops.cpu.cells import add_to, dots
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.flow import own_nodes, path_shape, row_span, stage_reads
from lddmm_torch.ops.cpu.memory import Address, address, clear, load_point, prefetch, store
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, lane, larger, point, smaller
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.cpu.trilinear import (
    Cells,
    Lattice,
    cells_in,
    empty_cells,
    fractions_at,
    inside,
    lattice,
    locate_row,
    two_wide,
    vector_in,
)
from lddmm_torch.ops.layout import LANES, UNIT_GAIN, Gain, Workspace


@part
def _note_reach(points: Address, count: int, reach: Address, ahead: int) -> None:
    """The lowest and the highest plane."""
    lowest, highest = point(np.inf, 0, 0, 0), point(0, 0, 0, 0)
    for x in range(0, count * LANES, LANES):
        prefetch(points, x + ahead)
        lowest, highest = smaller(larger(load_point(points, x), 0), lowest), larger(load_point(points, x), highest)
    reach[0], reach[1] = lane(lowest, 0), lane(highest, 0)


@part
def _pull(field: Address, grid: Lattice, cells: Cells, count: int, at: Address, left: Address, pulled: Address) -> None:
    """The transpose of the field's slopes, applied to what a stage has left on it."""
    for k in range(count):
        prefetch(field, cells[0][k] + grid[1][0] + 3 * grid[1][1])
        _, along_z, along_y, along_x = vector_in(field, cells[0][k], fractions_at(cells, k), grid)
        found = dots((along_z, along_y, along_x, point(0, 0, 0, 0)), load_point(left, k * LANES))
        store(pulled, k * LANES, found * inside(load_point(at, k * LANES), grid))


@kernel
def _carry(
    increments: np.ndarray,
    start: np.ndarray,
    path: np.ndarray,
    covector: np.ndarray,
    backwards: bool,
    to_start: bool,
    gain: np.ndarray,
    spans: np.ndarray,
    deposits: np.ndarray,
    reach: np.ndarray,
    carried: np.ndarray,
    lines: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Carry the covector back. Note what each stage leaves on its field, and the planes that each row reaches."""
    (_, steps, depth, height, width, _), (items, planes, rows, columns, _) = increments.shape, start.shape
    grid, cells = lattice(depth, height, width, LANES), cells_in(offsets, notes)
    field_size, size = depth * height * width * LANES, planes * rows * columns * LANES
    pulled, running = address(lines, 0), address(lines, columns * LANES)
    for item in range(begin, end):
        b, z = divmod(item, planes)
        for y in range(rows):
            _, index, count = row_span(spans, z, y, columns)
            incoming = address(covector, b * size + index)
            outgoing = address(carried, b * size + index) if to_start else running
            for stage in range(2 * steps * (count > 0) - 1, -1, -1):
                own = (2 * b * steps + stage) * size + index
                at = address(path, own - size) if stage else address(start, b % items * size + index)
                reached = address(reach, 2 * (((2 * b * steps + stage) * planes + z) * rows + y))
                _note_reach(at, count, reached, columns * LANES)
                step, factor = stage_reads(stage, steps, backwards, gain)
                deposit = address(deposits, own)
                for x in range(0, count * LANES, LANES):
                    prefetch(deposit, x + columns * LANES)
                    store(deposit, x, factor * load_point(incoming if stage & 1 else pulled, x))
                if not (stage or to_start):
                    break
                locate_row(at, count, grid, cells)
                _pull(address(increments, (b * steps + step) * field_size), grid, cells, count, at, deposit, pulled)
                for x in range(0, count * LANES, LANES):
                    store(outgoing, x, load_point(incoming, x) + load_point(pulled, x))
                incoming = outgoing


@inline
def _spread(corner: Address, dy: int, fy: float, share: float, left: Vector, right: Vector) -> None:
    far = share * fy
    add_to(corner, 0, (share - far) * left)
    add_to(corner, LANES, (share - far) * right)
    add_to(corner, dy, far * left)
    add_to(corner, dy + LANES, far * right)


@part
def _spread_row(
    field: Address, grid: Lattice, cells: Cells, count: int, deposit: Address, owned: tuple[int, int], ahead: int
) -> None:
    """On to the flat indices that are `owned`."""
    (dz, dy, _), (low, high) = grid[1], owned
    for x in range(count):
        index, (fz, fy, fx), value = cells[0][x], fractions_at(cells, x), load_point(deposit, x * LANES)
        prefetch(deposit, x * LANES + ahead)
        prefetch(field, index + dz + 3 * dy)
        right = fx * value
        if low <= index < high:
            _spread(address(field, index), dy, fy, np.float32(1) - fz, value - right, right)
        if dz and low <= index + dz < high:
            _spread(address(field, index + dz), dy, fy, fz, value - right, right)


@kernel
def _deposit(
    start: np.ndarray,
    path: np.ndarray,
    deposits: np.ndarray,
    reach: np.ndarray,
    backwards: bool,
    spans: np.ndarray,
    momenta: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of the fields and takes what lands on them, so no two threads add to one voxel."""
    (_, steps, depth, height, width, _), (items, planes, rows, columns, _) = momenta.shape, start.shape
    grid, cells = lattice(depth, height, width, LANES), cells_in(offsets, notes)
    plane, size = height * width * LANES, planes * rows * columns * LANES
    clear(momenta, begin * plane, end * plane)
    for volume in range(begin // depth, (end - 1) // depth + 1):
        b, step = divmod(volume, steps)
        low, high = max(begin - volume * depth, 0), min(end - volume * depth, depth)
        field, taken = address(momenta, volume * depth * plane), steps - 1 - step if backwards else step
        for row in range(planes * rows):
            z, y = divmod(row, rows)
            first, index, count = row_span(spans, z, y, columns)
            for stage in range(2 * taken, 2 * taken + 2 * (count > 0)):
                reached = address(reach, 2 * ((2 * b * steps + stage) * planes * rows + row))
                if reached[1] < low - 1 or (high < depth and reached[0] > high):
                    continue
                own = (2 * b * steps + stage) * size + index
                at = address(path, own - size) if stage else address(start, b % items * size + index)
                deposit, nodes = address(deposits, own), -1 if stage else own_nodes(at, z, y, first, count, grid)
                if nodes >= 0:
                    for x in range(0, count * LANES * (low <= z < high), LANES):
                        add_to(field, nodes + x, load_point(deposit, x))
                else:
                    locate_row(at, count, grid, cells)
                    _spread_row(field, grid, cells, count, deposit, (low * plane, high * plane), columns * LANES)


def trace_adjoint(
    increments: Tensor,
    start: Tensor,
    path: Tensor,
    covector: Tensor,
    backwards: bool = False,
    work: Workspace | None = None,
    gain: Gain = UNIT_GAIN,
    to_start: bool = True,
) -> tuple[Tensor, Tensor | None]:
    require_shape(path, path_shape(increments, start))
    require_shape(covector, (path.shape[0], *start.shape[1:]))
    support = support_of(work, start.shape[1:4])
    fields = two_wide(increments, 4)
    momenta, carried = output(work, "momenta", fields.shape, path), output(work, "carried", covector.shape, path)
    record = array(output(work, "deposits", path.shape, path)), array(output(work, "reach", (*path.shape[:4], 2), path))
    points = array(start), array(path)
    carry = (
        array(fields),
        *points,
        array(covector),
        backwards,
        to_start,
        np.array([*gain, 0], np.float32),
        support.spans,
        *record,
        array(carried),
    )
    in_parallel(
        lambda *items: launch(_carry, *carry, scratch(2 * support.width * LANES), *empty_cells(support.width), *items),
        support.plane_sizes * path.shape[1],
        path.shape[0],
    )
    # Planes of the fields are about as busy as the planes of points that start on them.
    depth = increments.shape[2]
    busy = (
        2 * support.plane_sizes if depth == start.shape[1] else np.full(depth, 2 * support.plane_sizes.sum() // depth)
    )
    deposit = *points, *record, backwards, support.spans, array(momenta)
    in_parallel(
        lambda *items: launch(_deposit, *deposit, *empty_cells(support.width), *items),
        busy,
        path.shape[0] * increments.shape[1],
        overlapping=True,
    )
    return momenta if fields is increments else momenta.sum(4, keepdim=True), carried if to_start else None
