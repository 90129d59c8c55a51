"""Sampling an image through a map that is upsampled on the way, and the transpose of that."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, columns_of, output, require_shape, support_of
from lddmm_torch.ops.cpu.cells import add_to, clear, combine, dots, store_some
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.rearrange import gather_pairs, halves, transpose
from lddmm_torch.ops.cpu.simd import WIDE, Vector, load_point, load_row, point, read, row, store
from lddmm_torch.ops.cpu.trilinear import Lattice, empty_cells, lattice, locate_row
from lddmm_torch.ops.layout import LANES, Placement, Workspace


@inline
def _edge(image: np.ndarray, shift: int, offsets: np.ndarray, x: int, fx: Vector) -> tuple[Vector, Vector]:
    left, right = gather_pairs(image, shift, offsets, x)
    return left + fx * (right - left), right - left


@part
def _sample_row(
    image: np.ndarray,
    first: int,
    end: int,
    grid: Lattice,
    offsets: np.ndarray,
    notes: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Eight voxels at a time. `slopes` may be empty."""
    (dz, dy, _), pitch = grid[1], notes.shape[1]
    for x in range(first, end, WIDE):
        fz, fy, fx = load_row(notes, x), load_row(notes, pitch + x), load_row(notes, 2 * pitch + x)
        (v00, x00), (v01, x01) = _edge(image, 0, offsets, x, fx), _edge(image, dy, offsets, x, fx)
        (v10, x10), (v11, x11) = _edge(image, dz, offsets, x, fx), _edge(image, dz + dy, offsets, x, fx)
        y0, y1 = v01 - v00, v11 - v10
        v0, v1 = v00 + fy * y0, v10 + fy * y1
        store_some(values, x, end - x, v0 + fz * (v1 - v0))
        if slopes.size:
            x0, x1 = x00 + fy * (x01 - x00), x10 + fy * (x11 - x10)
            along_z = (v1 - v0) * load_row(notes, 3 * pitch + x)
            along_y = (y0 + fz * (y1 - y0)) * load_row(notes, 4 * pitch + x)
            along_x = (x0 + fz * (x1 - x0)) * load_row(notes, 5 * pitch + x)
            pairs = transpose(along_z, along_y, along_x, row(0))
            for k in range(4):
                low, high = halves(pairs[k])
                if x + k < end:
                    store(slopes, (x + k) * LANES, low)
                if x + k + 4 < end:
                    store(slopes, (x + k + 4) * LANES, high)


@kernel
def _warp(
    image: np.ndarray,
    nodes: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    line: np.ndarray,
    points: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    grid = lattice(image.shape[2], image.shape[3], image.shape[4], 1)
    cell_x, fraction_x = cells[2], fractions[2]
    for item in range(begin, end):
        b, z = divmod(item, len(spans))
        z0, fz = cells[0, z], fractions[0, z]
        z1 = min(z0 + 1, nodes.shape[1] - 1)
        for y in range(spans.shape[1]):
            first, last = spans[z, y, 0], spans[z, y, 1] - 1
            if first > last:
                continue
            y0, fy = cells[1, y], fractions[1, y]
            y1 = min(y0 + 1, nodes.shape[2] - 1)
            n00, n01, n10, n11 = nodes[b, z0, y0], nodes[b, z0, y1], nodes[b, z1, y0], nodes[b, z1, y1]
            for k in range(cell_x[first] * LANES, min(cell_x[last] + 2, nodes.shape[3]) * LANES, LANES):
                near = load_point(n00, k) + fy * (load_point(n01, k) - load_point(n00, k))
                far = load_point(n10, k) + fy * (load_point(n11, k) - load_point(n10, k))
                store(line, k, combine(columns, near + fz * (far - near)))
            for x in range(first, last + 1):
                left, right = load_point(line, read(cell_x, x) * LANES), load_point(line, (read(cell_x, x) + 1) * LANES)
                store(points, x * LANES, left + read(fraction_x, x) * (right - left))
            locate_row(points, first, last + 1, grid, offsets, notes)
            for channel in range(image.shape[1]):
                source, rows = image[b % len(image), channel], (values[b, channel, z, y], slopes[b, channel, z, y])
                _sample_row(source, first, last + 1, grid, offsets, notes, rows[0], rows[1])


@kernel
def _restrict(
    slopes: np.ndarray,
    residual: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    nodes: np.ndarray,
    flat: np.ndarray,
    line: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of nodes, and visits every plane of voxels that touches them."""
    _, depth, height, width, _ = nodes.shape
    cell_x, fraction_x, zero = cells[2], fractions[2], point(0, 0, 0, 0)
    by_z, by_y, by_x = load_point(columns, 0), load_point(columns, 4), load_point(columns, 8)
    clear(flat, begin * height * width * LANES, end * height * width * LANES)
    for item in range(begin // depth * len(spans), ((end - 1) // depth + 1) * len(spans)):
        b, z = divmod(item, len(spans))
        plane, fz = b * depth + cells[0, z], fractions[0, z]
        if not begin - 1 <= plane < end:
            continue
        for y in range(spans.shape[1]):
            first, last = spans[z, y, 0], spans[z, y, 1] - 1
            if first > last:
                continue
            low, high = cell_x[first] * LANES, min(cell_x[last] + 2, width) * LANES
            clear(line, low, high + LANES)
            for channel in range(slopes.shape[1]):
                slope_row, residual_row = slopes[b, channel, z, y], residual[b, channel, z, y]
                cell, both, right = cell_x[first], zero, zero
                for x in range(first, last + 1):
                    if read(cell_x, x) != cell:
                        add_to(line, cell * LANES, both - right)
                        add_to(line, (cell + 1) * LANES, right)
                        cell, both, right = read(cell_x, x), zero, zero
                    force = read(residual_row, x) * load_point(slope_row, x * LANES)
                    both, right = both + force, right + read(fraction_x, x) * force
                add_to(line, cell * LANES, both - right)
                add_to(line, (cell + 1) * LANES, right)
            for k in range(low, high, LANES):
                store(line, k, dots((by_z, by_y, by_x, zero), load_point(line, k)))
            for corner in range(4):
                dz, dy = corner // 2, corner % 2
                weight = np.float32((fz if dz else 1 - fz) * (fractions[1, y] if dy else 1 - fractions[1, y]))
                if weight > 0 and begin <= plane + dz < end:
                    at = ((plane + dz) * height + cells[1, y] + dy) * width * LANES
                    for k in range(low, high, LANES):
                        add_to(flat, at + k, weight * load_point(line, k))


def _line(placement: Placement) -> np.ndarray:
    return np.zeros((placement.nodes[2] + 1) * LANES, np.float32)


def warp(
    image: Tensor,
    nodes: Tensor,
    placement: Placement,
    matrix: Tensor,
    slopes: bool = False,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor | None]:
    require_shape(nodes, (nodes.shape[0], *placement.nodes, LANES))
    require_shape(image, (nodes.shape[0], *image.shape[1:5]), shared=True)
    shape, support = (nodes.shape[0], image.shape[1], *placement.shape), support_of(work, placement.shape)
    values, gradient = output(work, "warped", shape, image), output(work, "slopes", (*shape, LANES * slopes), image)
    if image.shape[4] == 1:  # voxels are read in pairs
        image = image.expand(-1, -1, -1, -1, 2)
    inputs = array(image), array(nodes), *placement.cells, columns_of(matrix), support.spans

    def task(begin: int, end: int) -> None:
        scratch = _line(placement), np.empty((support.width, LANES), np.float32), *empty_cells(support.width)
        _warp(*inputs, array(values), array(gradient), *scratch, begin, end)

    in_parallel(task, support.plane_sizes, shape[0])
    return values, gradient if slopes else None


def warp_adjoint(
    slopes: Tensor, residual: Tensor, placement: Placement, matrix: Tensor, work: Workspace | None = None
) -> Tensor:
    require_shape(residual, (*slopes.shape[:2], *placement.shape))
    require_shape(slopes, (*residual.shape, LANES))
    support = support_of(work, placement.shape)
    nodes = output(work, "forces", (slopes.shape[0], *placement.nodes, LANES), slopes)
    inputs = array(slopes), array(residual), *placement.cells, columns_of(matrix), support.spans
    outputs = array(nodes), array(nodes).reshape(-1)
    costs = support.plane_sizes @ placement.bands[0].matrix
    in_parallel(lambda *items: _restrict(*inputs, *outputs, _line(placement), *items), costs, nodes.shape[0], 1)
    return nodes
