"""Sampling an image through a map that is upsampled on the way."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, columns_of, output, require_shape, scratch, support_of
from lddmm_torch.ops.cpu.cells import combine
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.memory import (
    Address,
    address,
    load_point,
    load_row,
    prefetch,
    read,
    store,
    store_some,
)
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.rearrange import gather_pairs
from lddmm_torch.ops.cpu.simd import WIDE, Vector, between
from lddmm_torch.ops.cpu.splines import Samples, spline_at, spline_lattice, three_wide
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.cpu.trilinear import Cells, Lattice, cells_in, empty_cells, lattice, locate_row, two_wide
from lddmm_torch.ops.layout import LANES, Placement, Workspace


@part
def _map_row(
    nodes: tuple[Address, Address, Address, Address],
    fz: float,
    fy: float,
    columns: Address,
    first: int,
    end: int,
    line: Address,
) -> None:
    """Between four rows of nodes, and through the matrix."""
    n00, n01, n10, n11 = nodes
    for k in range(first * LANES, end * LANES, LANES):
        near = load_point(n00, k) + fy * (load_point(n01, k) - load_point(n00, k))
        far = load_point(n10, k) + fy * (load_point(n11, k) - load_point(n10, k))
        store(line, k, combine(columns, near + fz * (far - near)))


@inline
def _edge(image: Address, shift: int, offsets: Address, fx: Vector) -> tuple[Vector, Vector]:
    left, right = gather_pairs(image, shift, offsets)
    return left + fx * (right - left), right - left


@inline
def _linear_at(image: Address, grid: Lattice, offsets: Address, fz: Vector, fy: Vector, fx: Vector) -> Samples:
    dz, dy, _ = grid[1]
    (v00, x00), (v01, x01) = _edge(image, 0, offsets, fx), _edge(image, dy, offsets, fx)
    (v10, x10), (v11, x11) = _edge(image, dz, offsets, fx), _edge(image, dz + dy, offsets, fx)
    y0, y1 = v01 - v00, v11 - v10
    v0, v1 = v00 + fy * y0, v10 + fy * y1
    x0, x1 = x00 + fy * (x01 - x00), x10 + fy * (x11 - x10)
    return v0 + fz * (v1 - v0), v1 - v0, y0 + fz * (y1 - y0), x0 + fz * (x1 - x0)


@part
def _sample_row(
    image: Address,
    degree: int,
    count: int,
    rest: int,
    width: int,
    grid: Lattice,
    cells: Cells,
    values: Address,
    slopes: Address,
    apart: int,
) -> None:
    """Of the `rest` of a row, `count` voxels. The slopes along the axes lie `apart`, or that is zero for none."""
    (dz, dy, _), (offsets, notes, pitch) = grid[1], cells
    for x in range(0, count, WIDE):
        own, at, end, room, ahead = address(notes, x), address(offsets, x), count - x, rest - x, x + 2 * width
        prefetch(image, at[0] + degree * (dz + dy) + 2 * dy)
        prefetch(values, ahead)
        fz, fy, fx = load_row(own, 0), load_row(own, pitch), load_row(own, 2 * pitch)
        if degree == 1:
            value, along_z, along_y, along_x = _linear_at(image, grid, at, fz, fy, fx)
        else:
            value, along_z, along_y, along_x = spline_at(image, grid, at, fz, fy, fx)
        store_some(values, x, room, between(value, 0, end))
        if apart:
            prefetch(slopes, ahead)
            prefetch(slopes, ahead + apart)
            prefetch(slopes, ahead + 2 * apart)
            store_some(slopes, x, room, between(along_z * load_row(own, 3 * pitch), 0, end))
            store_some(slopes, x + apart, room, between(along_y * load_row(own, 4 * pitch), 0, end))
            store_some(slopes, x + 2 * apart, room, between(along_x * load_row(own, 5 * pitch), 0, end))


@kernel
def _warp(
    image: np.ndarray,
    degree: int,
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
    items, channels, image_depth, image_height, image_width = image.shape
    grid, image_size = lattice(image_depth, image_height, image_width, 1), image_depth * image_height * image_width
    if degree == 2:
        grid = spline_lattice(image_depth, image_height, image_width)
    (_, _, depth, height, width), (_, node_depth, node_height, node_width, _) = values.shape, nodes.shape
    pitch, node_row, apart = cells.shape[1], node_width * LANES, depth * height * width * (len(slopes) > 0)
    located, cell_x, fraction_x = cells_in(offsets, notes), address(cells, 2 * pitch), address(fractions, 2 * pitch)
    for item in range(begin, end):
        b, z = divmod(item, depth)
        z0, fz = read(cells, z), read(fractions, z)
        to_far = node_height * node_row * (z0 + 1 < node_depth)
        for y in range(height):
            span, y0 = address(spans, 2 * (z * height + y)), read(cells, pitch + y)
            first, count = span[0], span[1] - span[0]
            if count <= 0:
                continue
            near = address(nodes, ((b * node_depth + z0) * node_height + y0) * node_row)
            below = address(near, node_row * (y0 + 1 < node_height))
            _map_row(
                (near, below, address(near, to_far), address(below, to_far)), fz, read(fractions, pitch + y),
                address(columns, 0), cell_x[first], min(cell_x[span[1] - 1] + 2, node_width), address(line, 0),
            )  # fmt: skip
            for x in range(first, first + count):
                left, right = load_point(line, cell_x[x] * LANES), load_point(line, (cell_x[x] + 1) * LANES)
                store(points, (x - first) * LANES, left + fraction_x[x] * (right - left))
            locate_row(address(points, 0), count, grid, located)
            for channel in range(channels):
                volume, at = b * channels + channel, (z * height + y) * width + first
                _sample_row(
                    address(image, (b % items * channels + channel) * image_size), degree, count, width - first,
                    width, grid, located, address(values, volume * depth * height * width + at),
                    address(slopes, 3 * volume * apart + at), apart,
                )  # fmt: skip


def warp(
    image: Tensor,
    nodes: Tensor,
    placement: Placement,
    matrix: Tensor,
    slopes: bool = False,
    work: Workspace | None = None,
    degree: int = 1,
) -> tuple[Tensor, Tensor | None]:
    require_shape(nodes, (nodes.shape[0], *placement.nodes, LANES))
    require_shape(image, (nodes.shape[0], *image.shape[1:5]), shared=True)
    volumes, support = (nodes.shape[0], image.shape[1]), support_of(work, placement.shape)
    values = output(work, "warped", (*volumes, *placement.shape), image)
    gradient = output(work, "slopes", (*volumes, 3 * slopes, *placement.shape), image)
    source, columns = two_wide(image, 4) if degree == 1 else three_wide(image), columns_of(matrix)
    columns[3, :3] += (degree - 1) / 2
    inputs = array(source), degree, array(nodes), *placement.cells, columns, support.spans
    outputs = array(values), array(gradient).reshape(-1)

    def task(begin: int, end: int) -> None:
        room = scratch((placement.nodes[2] + 1) * LANES), scratch(support.width * LANES), *empty_cells(support.width)
        launch(_warp, *inputs, *outputs, *room, begin, end)

    in_parallel(task, support.plane_sizes, volumes[0])
    return values, gradient if slopes else None
