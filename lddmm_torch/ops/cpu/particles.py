"""Scattered points and the quadratic B-splines of a lattice: what each leaves on the other."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, require_shape
from lddmm_torch.ops.cpu.cells import add_to, dots
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.memory import Address, address, clear, load_point, store
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, equal, lane, larger, point, smaller, truncate
from lddmm_torch.ops.layout import LANES, Gain, zeros

_BLOCK = 1024  # points
_COST = 4  # of a point, in voxels

Triple = tuple[Vector, Vector, Vector]


@inline
def _located(at: Vector, top: Vector) -> tuple[Vector, Vector, Vector]:
    """Along each axis: the first of the three splines, the fraction of the way through them, and 1 if inside."""
    clamped = smaller(larger(at + 0.5, 0), top)
    first = truncate(smaller(clamped, larger(top - 1, 0)))
    return first, clamped - first, equal(clamped, at + 0.5)


@inline
def _weights(t: Vector) -> Triple:
    return (1 - t) * (1 - t) * 0.5, t * (1 - t) + 0.5, t * t * 0.5


@inline
def _blend(values: Triple, weights: Triple, axis: int) -> Vector:
    return values[0] * lane(weights[0], axis) + values[1] * lane(weights[1], axis) + values[2] * lane(weights[2], axis)


@inline
def _row(field: Address, index: int, dx: int) -> Triple:
    return load_point(field, index), load_point(field, index + dx), load_point(field, index + 2 * dx)


@inline
def _plane(field: Address, index: int, dy: int, dx: int, weights: Triple, slopes: Triple) -> Triple:
    """The value within a plane, and its slopes along y and x."""
    a, b, c = _row(field, index, dx), _row(field, index + dy, dx), _row(field, index + 2 * dy, dx)
    values = _blend(a, weights, 2), _blend(b, weights, 2), _blend(c, weights, 2)
    along_x = _blend(a, slopes, 2), _blend(b, slopes, 2), _blend(c, slopes, 2)
    return _blend(values, weights, 1), _blend(values, slopes, 1), _blend(along_x, weights, 1)


@inline
def _lattice(shape: tuple[int, ...]) -> tuple[Vector, int, int, int]:
    """The last position, and the strides. An axis of length 1 has stride 0, so its splines add up on one voxel."""
    _, depth, height, width, _ = shape
    top = point(max(depth - 2, 0), max(height - 2, 0), max(width - 2, 0), 0)
    return top, height * width * LANES * (depth > 1), width * LANES * (height > 1), LANES * (width > 1)


@kernel
def _gather(
    fields: np.ndarray,
    points: np.ndarray,
    momenta: np.ndarray,
    gain: np.ndarray,
    values: np.ndarray,
    pulls: np.ndarray,
    begin: int,
    end: int,
) -> None:
    (top, dz, dy, dx), scale, count = _lattice(fields.shape), load_point(gain, 0), points.shape[1]
    for item in range(begin, end):
        b, block = divmod(item, -(-count // _BLOCK))
        field = address(fields, b * (fields.size // len(fields)))
        low, high = b * count + block * _BLOCK, b * count + min((block + 1) * _BLOCK, count)
        for i in range(low * LANES, high * LANES, LANES):
            first, t, inside = _located(load_point(points, i) * scale, top)
            index = int(lane(first, 0)) * dz + int(lane(first, 1)) * dy + int(lane(first, 2)) * dx
            weights, slopes = _weights(t), (t - 1, 1 - 2 * t, t)
            value, along_y, along_x = near = _plane(field, index, dy, dx, weights, slopes)
            along_z = point(0, 0, 0, 0)
            if dz:
                middle = _plane(field, index + dz, dy, dx, weights, slopes)
                far = _plane(field, index + 2 * dz, dy, dx, weights, slopes)
                planes = near[0], middle[0], far[0]
                value, along_z = _blend(planes, weights, 0), _blend(planes, slopes, 0)
                along_y = _blend((near[1], middle[1], far[1]), weights, 0)
                along_x = _blend((near[2], middle[2], far[2]), weights, 0)
            store(values, i, value)
            pull = dots((along_z, along_y, along_x, point(0, 0, 0, 0)), load_point(momenta, i))
            store(pulls, i, pull * inside * (0 - scale))


@inline
def _add_to_row(field: Address, index: int, dx: int, value: Vector, weights: Triple) -> None:
    add_to(field, index, value * lane(weights[0], 2))
    add_to(field, index + dx, value * lane(weights[1], 2))
    add_to(field, index + 2 * dx, value * lane(weights[2], 2))


@inline
def _add_to_plane(field: Address, index: int, dy: int, dx: int, value: Vector, weights: Triple) -> None:
    _add_to_row(field, index, dx, value * lane(weights[0], 1), weights)
    _add_to_row(field, index + dy, dx, value * lane(weights[1], 1), weights)
    _add_to_row(field, index + 2 * dy, dx, value * lane(weights[2], 1), weights)


@kernel
def _deposit(
    momenta: np.ndarray, points: np.ndarray, gain: np.ndarray, fields: np.ndarray, begin: int, end: int
) -> None:
    """Each task owns planes of the fields and takes what lands on them, so no two threads add to one voxel."""
    (top, dz, dy, dx), scale, count = _lattice(fields.shape), load_point(gain, 0), points.shape[1]
    depth, plane = fields.shape[1], fields.shape[2] * fields.shape[3] * LANES
    clear(fields, begin * plane, end * plane)
    for b in range(begin // depth, (end - 1) // depth + 1):
        field, low, high = address(fields, b * depth * plane), begin - b * depth, end - b * depth
        for i in range(b * count * LANES, (b + 1) * count * LANES, LANES):
            first, t, _ = _located(load_point(points, i) * scale, top)
            z = int(lane(first, 0))
            if z >= high or z + 2 < low:
                continue
            index = z * dz + int(lane(first, 1)) * dy + int(lane(first, 2)) * dx
            weights, momentum = _weights(t), load_point(momenta, i)
            if not dz:
                _add_to_plane(field, index, dy, dx, momentum, weights)
                continue
            if z >= low:
                _add_to_plane(field, index, dy, dx, momentum * lane(weights[0], 0), weights)
            if low <= z + 1 < high:
                _add_to_plane(field, index + dz, dy, dx, momentum * lane(weights[1], 0), weights)
            if z + 2 < high:
                _add_to_plane(field, index + 2 * dz, dy, dx, momentum * lane(weights[2], 0), weights)


def _check(field: Tensor, points: Tensor, momenta: Tensor) -> None:
    require_shape(field, (len(points), *field.shape[1:4], LANES))
    for vectors in points, momenta:
        require_shape(vectors, (*points.shape[:2], LANES))
    if 2 in field.shape[1:4]:
        raise ValueError("an axis of splines has one coefficient, or at least three")


def gather(field: Tensor, points: Tensor, momenta: Tensor, gain: Gain) -> tuple[Tensor, Tensor]:
    _check(field, points, momenta)
    values, pulls = zeros(points.shape, points), zeros(points.shape, points)
    scale = np.array([*(g * (n > 1) for g, n in zip(gain, field.shape[1:4], strict=True)), 0], np.float32)
    arrays = array(field), array(points), array(momenta), scale, array(values), array(pulls)
    in_parallel(lambda *items: _gather(*arrays, *items), _COST * _BLOCK, len(points) * -(-points.shape[1] // _BLOCK))
    return values, pulls


def deposit(momenta: Tensor, points: Tensor, shape: tuple[int, ...], gain: Gain) -> Tensor:
    field = zeros((len(points), *shape, LANES), points)
    _check(field, points, momenta)
    arrays = array(momenta), array(points), np.array([*gain, 0], np.float32), array(field)
    cost = _COST * points.shape[1] // shape[0]
    in_parallel(lambda *items: _deposit(*arrays, *items), cost, len(points) * shape[0], overlapping=True)
    return field
