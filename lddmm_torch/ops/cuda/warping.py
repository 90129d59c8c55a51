"""Sampling an image through a map that is known at nodes, and the adjoint of that."""

import math

import triton
import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.cuda.filters import along
from lddmm_torch.ops.cuda.launching import expect, kernel, launch, mask_of, tables_of
from lddmm_torch.ops.cuda.tiles import (
    components,
    dot,
    locate,
    own_voxels,
    supported,
    trilinear,
    triquadratic,
    vector,
    vectors_at,
)
from lddmm_torch.ops.layout import LANES, Placement, Workspace, transposed


@triton.jit
def _row(matrix: tl.tensor, row: tl.constexpr) -> tl.tensor:
    """A row of the linear part of a homogeneous matrix."""
    return vector(tl.load(matrix + 4 * row), tl.load(matrix + 4 * row + 1), tl.load(matrix + 4 * row + 2))


@kernel
def _warp(
    image: tl.tensor, image_stride: tl.int64, channels: tl.int32, IZ: tl.int32, IY: tl.int32, IX: tl.int32,
    nodes: tl.tensor, NZ: tl.int32, NY: tl.int32, NX: tl.int32, matrix: tl.tensor,
    Z: tl.int32, Y: tl.int32, X: tl.int32, lows: tl.tensor, shares: tl.tensor, pitch: tl.int32,
    mask: tl.tensor, mask_stride: tl.int32, values: tl.tensor, slopes: tl.tensor,
    DEGREE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, index, valid = own_voxels(Z * Y * X, BLOCK)
    live = supported(mask, mask_stride, index, valid)
    z, y, x = index // X // Y % Z, pitch + index // X % Y, 2 * pitch + index % X
    between = tl.load(shares + z), tl.load(shares + y), tl.load(shares + x)
    z, y, x = tl.load(lows + z), tl.load(lows + y), tl.load(lows + x)
    to_next = tl.where(z + 1 < NZ, NY * NX, 0), tl.where(y + 1 < NY, NX, 0), tl.where(x + 1 < NX, 1, 0)
    mapped = trilinear(vectors_at(nodes, ((item * NZ + z) * NY + y) * NX + x), to_next, 4, between, live)[0]
    points = vector(dot(_row(matrix, 0), mapped), dot(_row(matrix, 1), mapped), dot(_row(matrix, 2), mapped))
    points += vector(tl.load(matrix + 3), tl.load(matrix + 7), tl.load(matrix + 11))
    corner, strides, fractions, inside = locate(points, IZ, IY, IX, DEGREE)
    first, slot = image + item * image_stride + corner, item * channels * Z * Y * X + index
    inside_z, inside_y, inside_x = components(inside)
    size = Z.to(tl.int64) * Y * X
    slope = 3 * item * channels * size + index
    for _ in range(channels):
        if DEGREE == 1:
            value, dz, dy, dx = trilinear(first, strides, 1, fractions, live)
        else:
            value, dz, dy, dx = triquadratic(first, strides, fractions, live)
        tl.store(values + slot, value, valid)
        if slopes is not None:
            tl.store(slopes + slope, inside_z * dz, valid)
            tl.store(slopes + slope + size, inside_y * dy, valid)
            tl.store(slopes + slope + 2 * size, inside_x * dx, valid)
        first, slot, slope = first + IZ.to(tl.int64) * IY * IX, slot + size, slope + 3 * size


def warp(
    image: Tensor,
    nodes: Tensor,
    placement: Placement,
    matrix: Tensor,
    slopes: bool = False,
    work: Workspace | None = None,
    degree: int = 1,
) -> tuple[Tensor, Tensor | None]:
    expect(nodes, len(nodes), *placement.nodes, LANES)
    expect(matrix, 4, 4)
    stride, shape = expect(image, len(nodes), *image.shape[1:5], shared=True), tuple(map(int, placement.shape))
    values = image.new_empty((len(nodes), image.shape[1], *shape))
    gradient = image.new_empty((*values.shape[:2], 3, *shape)) if slopes else None
    sources = image, stride, *image.shape[1:], nodes, *nodes.shape[1:4], matrix
    voxels = *shape, *tables_of(placement, image), max(shape), *mask_of(work, shape, image)
    launch(_warp, len(nodes), math.prod(shape), *sources, *voxels, values, gradient, degree)
    return values, gradient


@kernel
def _restrict(
    slopes: tl.tensor, residual: tl.tensor, channels: tl.int32, Z: tl.int32, plane: tl.int32, matrix: tl.tensor,
    firsts: tl.tensor, runs: tl.tensor, NZ: tl.int32, taps: tl.int32, mask: tl.tensor, mask_stride: tl.int32,
    forces: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Σ residual · slopes, gathered along z on to the planes of nodes, and pulled back through the matrix."""
    item, index, valid = own_voxels(NZ * plane, BLOCK)
    row = index // plane % NZ
    first = tl.load(firsts + row) * plane + index % plane
    size, z = Z.to(tl.int64) * plane, tl.full((BLOCK, 1), 0.0, tl.float32)
    y, x = z, z
    for tap in range(taps):
        voxel, share = first + tap * plane, tl.load(runs + row * taps + tap)
        live = supported(mask, mask_stride, voxel, valid & (share != 0))
        for channel in range(channels):
            volume = (item * channels + channel) * size
            pull, slope = share * tl.load(residual + volume + voxel, live, 0.0), slopes + 3 * volume + voxel
            z += pull * tl.load(slope, live, 0.0)
            y += pull * tl.load(slope + size, live, 0.0)
            x += pull * tl.load(slope + 2 * size, live, 0.0)
    pulled = z * _row(matrix, 0) + y * _row(matrix, 1) + x * _row(matrix, 2)
    tl.store(vectors_at(forces, item * NZ * plane + index), pulled, valid)


def warp_adjoint(
    slopes: Tensor, residual: Tensor, placement: Placement, matrix: Tensor, work: Workspace | None = None
) -> Tensor:
    expect(residual, *slopes.shape[:2], *placement.shape)
    expect(slopes, *residual.shape[:2], 3, *placement.shape)
    expect(matrix, 4, 4)
    z, y, x = transposed(placement.bands)
    (firsts, runs), plane = tables_of(z, slopes), residual.shape[3:]
    forces = slopes.new_empty((len(slopes), len(runs), *plane, LANES))
    sources = slopes, residual, *residual.shape[1:3], plane.numel(), matrix
    band, mask = (firsts, runs, *runs.shape), mask_of(work, placement.shape, slopes)
    launch(_restrict, len(forces), len(runs) * plane.numel(), *sources, *band, *mask, forces)
    return along(along(forces, 2, y), 3, x)
