"""Sampling an image through a map that is upsampled on the way."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, columns_of, output, require_shape, scratch, support_of
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.memory import (
    Address,
    address,
    load_point,
    load_row,
    prefetch,
    read,
    store,
    store_rows,
    store_some,
)
from lddmm_torch.ops.cpu.node_rows import mapped, span_beside, tables, two_rows
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.rearrange import gather_pairs, join, transpose
from lddmm_torch.ops.cpu.simd import WIDE, Vector, between, point
from lddmm_torch.ops.cpu.splines import Samples, spline_at, spline_lattice, three_wide
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.cpu.trilinear import Cells, Lattice, cells_in, empty_cells, lattice, locate_eight, two_wide
from lddmm_torch.ops.layout import LANES, Placement, Workspace


@inline
def _two_points(line: Address, cells: Address, fractions: Address, x: int) -> Vector:
    one, other = address(line, cells[x] * 2 * LANES), address(line, cells[x + 4] * 2 * LANES)
    return join(
        load_point(one, 0) + fractions[x] * load_point(one, LANES),
        load_point(other, 0) + fractions[x + 4] * load_point(other, LANES),
    )


@part
def _upsample(
    near: Address,
    far: Address,
    fz: float,
    last: int,
    columns: Address,
    span: tuple[int, int],
    cells: Address,
    fractions: Address,
    line: Address,
    coordinates: Address,
) -> None:
    """Between two rows of nodes. The line holds each node with its step to the next."""
    after = point(0, 0, 0, 0)
    for k in range(min(cells[span[1] - 1] + 1, last), cells[span[0]] - 1, -1):
        node = load_point(near, k * LANES)
        node += fz * (load_point(far, k * LANES) - node)
        store(line, k * 2 * LANES, node)
        store(line, k * 2 * LANES + LANES, after - node)
        after = node
    for x in range(span[0] & -WIDE, span[1], WIDE):
        a, b = _two_points(line, cells, fractions, x), _two_points(line, cells, fractions, x + 1)
        c, d = _two_points(line, cells, fractions, x + 2), _two_points(line, cells, fractions, x + 3)
        z, y, along_x, _ = transpose(a, b, c, d)
        store_rows(address(coordinates, 3 * x), WIDE, mapped(columns, z, y, along_x))


@inline
def _mixed(near: Address, far: Address, index: int, share: float) -> Vector:
    return load_row(near, index) + share * (load_row(far, index) - load_row(near, index))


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
    span: Address,
    width: int,
    grid: Lattice,
    cells: Cells,
    values: Address,
    slopes: Address,
    apart: int,
) -> None:
    """The slopes along the three axes lie `apart`, which is zero if none are wanted."""
    (dz, dy, _), (offsets, notes, pitch), low, high = grid[1], cells, span[0], span[1]
    for x in range(low & -WIDE, high, WIDE):
        own, at, first, end = address(notes, x), address(offsets, x), low - x, high - x
        room, ahead = width - x, x + 2 * width
        prefetch(image, at[0] + degree * (dz + dy) + 2 * dy)
        prefetch(values, ahead)
        fz, fy, fx = load_row(own, 0), load_row(own, pitch), load_row(own, 2 * pitch)
        if degree == 1:
            value, along_z, along_y, along_x = _linear_at(image, grid, at, fz, fy, fx)
        else:
            value, along_z, along_y, along_x = spline_at(image, grid, at, fz, fy, fx)
        store_some(values, x, room, between(value, first, end))
        if apart:
            prefetch(slopes, ahead)
            prefetch(slopes, ahead + apart)
            prefetch(slopes, ahead + 2 * apart)
            store_some(slopes, x, room, between(along_z * load_row(own, 3 * pitch), first, end))
            store_some(slopes, x + apart, room, between(along_y * load_row(own, 4 * pitch), first, end))
            store_some(slopes, x + 2 * apart, room, between(along_x * load_row(own, 5 * pitch), first, end))


@kernel
def _warp(
    image: np.ndarray,
    degree: int,
    nodes: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
    firsts: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    line: np.ndarray,
    rows: np.ndarray,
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
    located = cells_in(offsets, notes)
    for item in range(begin, end):
        b, z = divmod(item, depth)
        z0, spans_z = read(cells, z), address(spans, 2 * z * height)
        near = address(nodes, (b * node_depth + z0) * node_height * node_row)
        far = address(near, node_height * node_row * (z0 + 1 < node_depth))
        for node in range(node_height + 1):
            before, after = address(rows, (node + 1) % 2 * rows.shape[1]), address(rows, node % 2 * rows.shape[1])
            span = span_beside(spans_z, address(firsts, 0), node) if node < node_height else (0, 0)
            if span[0] < span[1]:
                _upsample(
                    address(near, node * node_row), address(far, node * node_row), read(fractions, z), node_width - 1,
                    address(columns, 0), span, address(cells, 2 * pitch), address(fractions, 2 * pitch),
                    address(line, 0), after,
                )  # fmt: skip
            after = after if node < node_height else before
            for y in range(read(firsts, max(node - 1, 0)), read(firsts, node)):
                own, fy = address(spans_z, 2 * y), read(fractions, pitch + y)
                for x in range(own[0] & -WIDE, own[1], WIDE):
                    to_z, to_y = _mixed(before, after, 3 * x, fy), _mixed(before, after, 3 * x + WIDE, fy)
                    to_x = _mixed(before, after, 3 * x + 2 * WIDE, fy)
                    locate_eight(to_z, to_y, to_x, grid, located, x)
                for channel in range(channels):
                    volume, at = b * channels + channel, (z * height + y) * width
                    _sample_row(
                        address(image, (b % items * channels + channel) * image_size), degree, own, width, grid,
                        located, address(values, volume * depth * height * width + at),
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
    inputs = array(source), degree, array(nodes), *tables(placement), columns, support.spans
    outputs = array(values), array(gradient).reshape(-1)

    def task(begin: int, end: int) -> None:
        room = scratch(placement.nodes[2] * 2 * LANES), two_rows(support.width), *empty_cells(support.width)
        launch(_warp, *inputs, *outputs, *room, begin, end)

    in_parallel(task, support.plane_sizes, volumes[0])
    return values, gradient if slopes else None
