"""The adjoint of the warp: forces on the voxels, gathered on the nodes of the map."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, scratch, support_of
from lddmm_torch.ops.cpu.cells import add_to
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.memory import (
    Address,
    address,
    clear,
    load_point,
    load_row,
    load_some,
    read,
    store,
    store_rows,
)
from lddmm_torch.ops.cpu.node_rows import mapped, span_beside, tables, two_rows
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.rearrange import halves, transpose
from lddmm_torch.ops.cpu.simd import WIDE, Vector, between, point, row
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.layout import LANES, Placement, Workspace


@inline
def _share_out(before: Address, after: Address, index: int, share: float, force: Vector) -> None:
    store(before, index, load_row(before, index) + (1 - share) * force)
    store(after, index, load_row(after, index) + share * force)


@part
def _gather_row(
    slopes: Address, apart: int, residual: Address, span: Address, width: int, fy: float, rows: tuple[Address, Address]
) -> None:
    """Add the forces on a row of voxels to the rows of nodes on either side, at the voxels' resolution."""
    (before, after), low, high = rows, span[0], span[1]
    for x in range(low & -WIDE, high, WIDE):
        room = width - x
        pull = between(load_some(residual, x, room), low - x, high - x)
        _share_out(before, after, 3 * x, fy, pull * load_some(slopes, x, room))
        _share_out(before, after, 3 * x + WIDE, fy, pull * load_some(slopes, x + apart, room))
        _share_out(before, after, 3 * x + 2 * WIDE, fy, pull * load_some(slopes, x + 2 * apart, room))


@part
def _as_points(coordinates: Address, span: tuple[int, int], columns: Address, points: Address) -> None:
    """Pulled back through the matrix. The coordinates are cleared for the next row."""
    for x in range(span[0] & -WIDE, span[1], WIDE):
        own, at, zero = address(coordinates, 3 * x), address(points, x * LANES), row(0)
        forces = mapped(columns, load_row(own, 0), load_row(own, WIDE), load_row(own, 2 * WIDE))
        a, b, c, d = transpose(forces[0], forces[1], forces[2], zero)
        store_rows(at, LANES, (halves(a)[0], halves(b)[0], halves(c)[0], halves(d)[0]))
        store_rows(address(at, 4 * LANES), LANES, (halves(a)[1], halves(b)[1], halves(c)[1], halves(d)[1]))
        store_rows(own, WIDE, (zero, zero, zero))


@kernel
def _restrict(
    slopes: np.ndarray,
    residual: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
    firsts: np.ndarray,
    first_x: np.ndarray,
    weights_x: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    nodes: np.ndarray,
    points: np.ndarray,
    rows: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of nodes, and visits every plane of voxels that touches them."""
    (_, channels, depth, height, width), (_, node_depth, node_height, node_width, _) = residual.shape, nodes.shape
    pitch, taps = cells.shape[1], weights_x.shape[1]
    apart, node_plane = depth * height * width, node_height * node_width * LANES
    clear(nodes, begin * node_plane, end * node_plane)
    for item in range(begin // node_depth * depth, ((end - 1) // node_depth + 1) * depth):
        b, z = divmod(item, depth)
        plane, fz, spans_z = b * node_depth + read(cells, z), read(fractions, z), address(spans, 2 * z * height)
        is_near, is_far = begin <= plane < end, fz > 0 and begin <= plane + 1 < end
        for node in range(node_height * (is_near or is_far)):
            sides = address(rows, node % 2 * rows.shape[1]), address(rows, (node + 1) % 2 * rows.shape[1])
            for y in range(read(firsts, node), read(firsts, node + 1)):
                at, own, fy = (z * height + y) * width, address(spans_z, 2 * y), read(fractions, pitch + y)
                for volume in range(b * channels * apart, (b + 1) * channels * apart, apart):
                    pull = address(residual, volume + at)
                    _gather_row(address(slopes, 3 * volume + at), apart, pull, own, width, fy, sides)
            span = span_beside(spans_z, address(firsts, 0), node)
            if span[0] >= span[1]:
                continue
            _as_points(sides[0], span, address(columns, 0), address(points, 0))
            target = address(nodes, plane * node_plane + node * node_width * LANES)
            for k in range(read(cells, 2 * pitch + span[0]), min(read(cells, 2 * pitch + span[1] - 1) + 2, node_width)):
                run, force = address(points, read(first_x, k) * LANES), point(0, 0, 0, 0)
                for tap in range(taps):
                    force += read(weights_x, k * taps + tap) * load_point(run, tap * LANES)
                if is_near:
                    add_to(target, k * LANES, force - fz * force)
                if is_far:
                    add_to(target, node_plane + k * LANES, fz * force)
            clear(points, span[0] * LANES, span[1] * LANES)


def warp_adjoint(
    slopes: Tensor, residual: Tensor, placement: Placement, matrix: Tensor, work: Workspace | None = None
) -> Tensor:
    require_shape(residual, (*slopes.shape[:2], *placement.shape))
    require_shape(slopes, (*residual.shape[:2], 3, *placement.shape))
    support = support_of(work, placement.shape)
    nodes = output(work, "forces", (slopes.shape[0], *placement.nodes, LANES), slopes)
    pullback = np.zeros((4, 4), np.float32)
    pullback[:3, :3] = array(matrix)[:3, :3]
    along_x = placement.bands[2].transposed.runs
    arguments = array(slopes), array(residual), *tables(placement), *along_x, pullback, support.spans, array(nodes)

    def task(begin: int, end: int) -> None:
        launch(_restrict, *arguments, scratch((support.width + WIDE) * LANES), two_rows(support.width), begin, end)

    in_parallel(task, support.plane_sizes @ placement.bands[0].matrix, nodes.shape[0], overlapping=True)
    return nodes
