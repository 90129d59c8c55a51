"""Sampling an image through a map that is upsampled on the way, and the transpose of that."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, columns_of, output, require_shape, support_of
from lddmm_torch.ops.cpu.cells import Lattice, add_to, clear, combine, dots, lattice, locate
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, lane, load_point, point, read, shuffle, store
from lddmm_torch.ops.layout import LANES, Placement, Workspace


@inline
def _value_and_slope(image: np.ndarray, at: Vector, grid: Lattice) -> tuple[float, Vector]:
    """The four x-edges of the cell are the four lanes; each later axis halves them and adds a slope."""
    i, _, fraction, inside = locate(at, grid)
    dz, dy, j = grid[2], grid[3], i + grid[4]
    near = point(read(image, i), read(image, i + dy), read(image, i + dz), read(image, i + dz + dy))
    along_x = point(read(image, j), read(image, j + dy), read(image, j + dz), read(image, j + dz + dy)) - near
    edges = near + lane(fraction, 2) * along_x
    near = shuffle(edges, along_x, 0, 2, 4, 6)
    along_y = shuffle(edges, along_x, 1, 3, 5, 7) - near
    faces = near + lane(fraction, 1) * along_y
    near = shuffle(faces, along_y, 0, 4, 2, 6)
    along_z = shuffle(faces, along_y, 1, 5, 3, 7) - near
    centre = near + lane(fraction, 0) * along_z
    return lane(centre, 0), shuffle(along_z, centre, 0, 5, 6, 7) * (inside * point(1, 1, 1, 0))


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
            for channel in range(image.shape[1]):
                source, value_row = image[b % len(image), channel], values[b, channel, z, y]
                slope_at = ((b * image.shape[1] + channel) * len(spans) + z) * spans.shape[1] + y
                for x in range(first, last + 1):
                    left = load_point(line, read(cell_x, x) * LANES)
                    at = left + read(fraction_x, x) * (load_point(line, (read(cell_x, x) + 1) * LANES) - left)
                    value_row[np.uintp(x)], slope = _value_and_slope(source, at, grid)
                    if len(slopes):
                        store(slopes, (slope_at * len(value_row) + x) * LANES, slope)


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
                store(line, k, dots(by_z, by_y, by_x, load_point(line, k)))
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
    require_shape(nodes, (len(nodes), *placement.nodes, LANES))
    require_shape(image, (len(nodes), *image.shape[1:5]), shared=True)
    shape, support = (len(nodes), image.shape[1], *placement.shape), support_of(work, placement.shape)
    values, gradient = output(work, "warped", shape, image), output(work, "slopes", (*shape, LANES * slopes), image)
    inputs = array(image), array(nodes), *placement.cells, columns_of(matrix), support.spans
    outputs = array(values), array(gradient).reshape(-1)
    in_parallel(
        lambda *items: _warp(*inputs, *outputs, _line(placement), *items), np.tile(support.plane_sizes, len(nodes))
    )
    return values, gradient if slopes else None


def warp_adjoint(
    slopes: Tensor, residual: Tensor, placement: Placement, matrix: Tensor, work: Workspace | None = None
) -> Tensor:
    require_shape(residual, (*slopes.shape[:2], *placement.shape))
    require_shape(slopes, (*residual.shape, LANES))
    support = support_of(work, placement.shape)
    nodes = output(work, "forces", (len(slopes), *placement.nodes, LANES), slopes)
    inputs = array(slopes), array(residual), *placement.cells, columns_of(matrix), support.spans
    outputs = array(nodes), array(nodes).reshape(-1)
    costs = np.tile(support.plane_sizes @ placement.bands[0].matrix, len(nodes))
    in_parallel(lambda *items: _restrict(*inputs, *outputs, _line(placement), *items), costs, 1)
    return nodes
