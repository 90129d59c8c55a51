"""The adjoint of the warp: forces on the voxels, gathered on the nodes of the map."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, columns_of, output, require_shape, scratch, support_of
from lddmm_torch.ops.cpu.cells import add_to, dots
from lddmm_torch.ops.cpu.compiler import kernel, part
from lddmm_torch.ops.cpu.memory import Address, address, clear, load_point, load_some, read, store, store_rows
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.rearrange import halves, transpose
from lddmm_torch.ops.cpu.simd import WIDE, point, row
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.layout import LANES, Placement, Workspace


@part
def _row_of_forces(slopes: Address, apart: int, residual: Address, count: int, rest: int, forces: Address) -> None:
    """On `count` voxels of the `rest` of a row, as points. The slopes along the axes lie `apart`."""
    for x in range(0, count, WIDE):
        pull, at = load_some(residual, x, rest - x), address(forces, x * LANES)
        along_z, along_y = pull * load_some(slopes, x, rest - x), pull * load_some(slopes, x + apart, rest - x)
        a, b, c, d = transpose(along_z, along_y, pull * load_some(slopes, x + 2 * apart, rest - x), row(0))
        store_rows(at, LANES, (halves(a)[0], halves(b)[0], halves(c)[0], halves(d)[0]))
        store_rows(address(at, 4 * LANES), LANES, (halves(a)[1], halves(b)[1], halves(c)[1], halves(d)[1]))


@part
def _gather_along_x(forces: Address, count: int, cells: Address, fractions: Address, line: Address) -> None:
    zero = point(0, 0, 0, 0)
    cell, both, right = cells[0], zero, zero
    for x in range(count):
        if cells[x] != cell:
            add_to(line, cell * LANES, both - right)
            add_to(line, (cell + 1) * LANES, right)
            cell, both, right = cells[x], zero, zero
        force = load_point(forces, x * LANES)
        both, right = both + force, right + fractions[x] * force
    add_to(line, cell * LANES, both - right)
    add_to(line, (cell + 1) * LANES, right)


@kernel
def _restrict(
    slopes: np.ndarray,
    residual: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    nodes: np.ndarray,
    forces: np.ndarray,
    line: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of nodes, and visits every plane of voxels that touches them."""
    (_, channels, depth, height, width), (_, node_depth, node_height, node_width, _) = residual.shape, nodes.shape
    pitch, apart, node_row = cells.shape[1], depth * height * width, node_width * LANES
    matrix = load_point(columns, 0), load_point(columns, 4), load_point(columns, 8), point(0, 0, 0, 0)
    clear(nodes, begin * node_height * node_row, end * node_height * node_row)
    for item in range(begin // node_depth * depth, ((end - 1) // node_depth + 1) * depth):
        b, z = divmod(item, depth)
        plane, fz = b * node_depth + read(cells, z), read(fractions, z)
        for y in range(height * (begin - 1 <= plane < end)):
            span, fy = address(spans, 2 * (z * height + y)), read(fractions, pitch + y)
            first, count = span[0], span[1] - span[0]
            if count <= 0:
                continue
            cell_x, fraction_x = address(cells, 2 * pitch + first), address(fractions, 2 * pitch + first)
            low, high = cell_x[0] * LANES, min(cell_x[count - 1] + 2, node_width) * LANES
            clear(line, low, high + LANES)
            at, own = (z * height + y) * width + first, address(forces, 0)
            for volume in range(b * channels * apart, (b + 1) * channels * apart, apart):
                pull = address(residual, volume + at)
                _row_of_forces(address(slopes, 3 * volume + at), apart, pull, count, width - first, own)
                _gather_along_x(own, count, cell_x, fraction_x, address(line, 0))
            for k in range(low, high, LANES):
                store(line, k, dots(matrix, load_point(line, k)))
            for corner in range(4):
                dz, dy = corner // 2, corner % 2
                weight = np.float32((fz if dz else 1 - fz) * (fy if dy else 1 - fy))
                if weight > 0 and begin <= plane + dz < end:
                    target = address(nodes, ((plane + dz) * node_height + read(cells, pitch + y) + dy) * node_row)
                    for k in range(low, high, LANES):
                        add_to(target, k, weight * load_point(line, k))


def warp_adjoint(
    slopes: Tensor, residual: Tensor, placement: Placement, matrix: Tensor, work: Workspace | None = None
) -> Tensor:
    require_shape(residual, (*slopes.shape[:2], *placement.shape))
    require_shape(slopes, (*residual.shape[:2], 3, *placement.shape))
    support = support_of(work, placement.shape)
    nodes = output(work, "forces", (slopes.shape[0], *placement.nodes, LANES), slopes)
    arguments = array(slopes), array(residual), *placement.cells, columns_of(matrix), support.spans, array(nodes)

    def task(begin: int, end: int) -> None:
        room = scratch((support.width + WIDE) * LANES), scratch((placement.nodes[2] + 1) * LANES)
        launch(_restrict, *arguments, *room, begin, end)

    in_parallel(task, support.plane_sizes @ placement.bands[0].matrix, nodes.shape[0], overlapping=True)
    return nodes
