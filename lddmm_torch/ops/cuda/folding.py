"""Determinants of a map, and the penalty that keeps them away from zero."""

import triton
import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.cuda.launching import blocks, expect, in_place, kernel, launch, mask_of, total
from lddmm_torch.ops.cuda.tiles import cross, dot, leave_sum, own_voxels, supported, vectors_at
from lddmm_torch.ops.layout import KNEE, LANES, Workspace

_KNEE = tl.constexpr(KNEE)


@triton.jit
def _neighbours(index: tl.tensor, valid: tl.tensor, stride: tl.tensor, length: tl.tensor) -> tl.tuple:
    """Whether there is a node before, and one after, along an axis."""
    at = index // stride % length
    return valid & (at > 0), valid & (at + 1 < length)


@triton.jit
def _unit(axis: tl.constexpr) -> tl.tensor:
    return (tl.arange(0, 4)[None, :] == axis).to(tl.float32)


@triton.jit
def _central(
    points: tl.tensor, index: tl.tensor, valid: tl.tensor, axis: tl.constexpr, stride: tl.tensor, length: tl.tensor
) -> tl.tensor:
    before, after = _neighbours(index, valid, stride, length)
    low = tl.load(vectors_at(points, index - tl.where(before, stride, 0)), valid, 0.0)
    high = tl.load(vectors_at(points, index + tl.where(after, stride, 0)), valid, 0.0)
    return tl.where(before | after, (high - low) * tl.where(before & after, 0.5, 1.0), _unit(axis))


@kernel
def _determinant(points: tl.tensor, Z: tl.int32, Y: tl.int32, X: tl.int32, out: tl.tensor, BLOCK: tl.constexpr) -> None:
    item, index, valid = own_voxels(Z * Y * X, BLOCK)
    points += item * Z * Y * X * 4
    z, y = _central(points, index, valid, 0, Y * X, Z), _central(points, index, valid, 1, X, Y)
    tl.store(out + item * Z * Y * X + index, dot(z, cross(y, _central(points, index, valid, 2, 1, X))), valid)


def determinant(points: Tensor) -> Tensor:
    out = points.new_empty(points.shape[:4])
    size = expect(points, *out.shape, LANES) // LANES
    launch(_determinant, len(out), size, points, *out.shape[1:], out)
    return out


@triton.jit
def _edges(
    nodes: tl.tensor, mask: tl.tensor, mask_stride: tl.tensor, index: tl.tensor, live: tl.tensor,
    axis: tl.constexpr, stride: tl.tensor, length: tl.tensor,
) -> tl.tuple:  # fmt: skip
    """The differences to the nodes before and after along an axis, and whether each of them is known."""
    before, after = _neighbours(index, live, stride, length)
    before = supported(mask, mask_stride, index - stride, before)
    after = supported(mask, mask_stride, index + stride, after)
    here = tl.load(vectors_at(nodes, index), live, 0.0)
    behind = tl.where(before, here - tl.load(vectors_at(nodes, index - stride), before, 0.0), _unit(axis))
    ahead = tl.where(after, tl.load(vectors_at(nodes, index + stride), after, 0.0) - here, _unit(axis))
    return (behind, ahead), (before, after)


@triton.jit
def _hinges(det: tl.tensor, least: tl.tensor, barrier: tl.tensor) -> tl.tuple:
    """Twice the penalty on one determinant, and the penalty's derivative."""
    squeezed, stretched = 1 - det / least, least * det - 1
    squeezed, stretched = tl.where(squeezed < 0, 0.0, squeezed), tl.where(stretched < 0, 0.0, stretched)
    crushed = tl.where(squeezed < _KNEE, 0.0, squeezed - _KNEE)
    cost = squeezed * squeezed + barrier * crushed * crushed + stretched * stretched
    return cost, stretched * least - (squeezed + barrier * crushed) / least


@kernel
def _corners(
    nodes: tl.tensor, Z: tl.int32, Y: tl.int32, X: tl.int32, mask: tl.tensor, mask_stride: tl.int32,
    weight: tl.float32, least: tl.float32, barrier: tl.float32,
    pulls: tl.tensor, values: tl.tensor, smallest: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The eight determinants at each node, their penalty, and its derivatives `pulls` by the node's six edges."""
    size = Z * Y * X
    item, index, valid = own_voxels(size, BLOCK)
    live = supported(mask, mask_stride, index, valid)
    nodes += item * size * 4
    z, known_z = _edges(nodes, mask, mask_stride, index, live, 0, Y * X, Z)
    y, known_y = _edges(nodes, mask, mask_stride, index, live, 1, X, Y)
    x, known_x = _edges(nodes, mask, mask_stride, index, live, 2, 1, X)
    edges, known = (z, y, x), (known_z, known_y, known_x)
    value, lowest = tl.full((BLOCK, 1), 0.0, tl.float32), tl.full((BLOCK, 1), float("inf"), tl.float32)
    for axis in tl.static_range(3):
        behind, ahead = tl.full((BLOCK, 4), 0.0, tl.float32), tl.full((BLOCK, 4), 0.0, tl.float32)
        for face in tl.static_range(4):
            normal = cross(edges[(axis + 1) % 3][face // 2], edges[(axis + 2) % 3][face % 2])
            det_behind, det_ahead = dot(edges[axis][0], normal), dot(edges[axis][1], normal)
            cost_behind, slope_behind = _hinges(det_behind, least, barrier)
            cost_ahead, slope_ahead = _hinges(det_ahead, least, barrier)
            behind, ahead = behind + slope_behind * normal, ahead + slope_ahead * normal
            if axis == 0:  # each axis meets the same eight determinants
                value += cost_behind + cost_ahead
                lower = tl.minimum(det_behind, det_ahead, tl.PropagateNan.ALL)
                lowest = tl.minimum(lowest, lower, tl.PropagateNan.ALL)
        slot = (item * 3 + axis) * 2 * size + index
        tl.store(vectors_at(pulls, slot), tl.where(known[axis][0], behind * (weight / 8), 0.0), valid)
        tl.store(vectors_at(pulls, slot + size), tl.where(known[axis][1], ahead * (weight / 8), 0.0), valid)
    leave_sum(values, value * (weight / 16), valid)
    tl.store(smallest + item * size + index, tl.where(live, lowest, 0.0), valid)


@kernel
def _gather_pulls(
    pulls: tl.tensor, Z: tl.int32, Y: tl.int32, X: tl.int32, force: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """Each node collects what pulls on its edges from both of their ends, so that no two threads write one place."""
    size = Z * Y * X
    item, index, valid = own_voxels(size, BLOCK)
    target, strides, lengths = vectors_at(force, item * size + index), (Y * X, X, 1), (Z, Y, X)
    found = tl.load(target, valid, 0.0)
    for axis in tl.static_range(3):
        before, after = _neighbours(index, valid, strides[axis], lengths[axis])
        behind = (item * 3 + axis) * 2 * size + index
        found += tl.load(vectors_at(pulls, behind), before, 0.0)
        found += tl.load(vectors_at(pulls, behind + size - strides[axis]), before, 0.0)
        found -= tl.load(vectors_at(pulls, behind + size), after, 0.0)
        found -= tl.load(vectors_at(pulls, behind + strides[axis]), after, 0.0)
    tl.store(target, found, valid)


def distortion(
    nodes: Tensor, force: Tensor, weight: float, least: float, work: Workspace | None = None, barrier: float = 0.0
) -> tuple[Tensor, Tensor]:
    batch, shape, size = len(nodes), nodes.shape[1:4], expect(nodes, *nodes.shape[:4], LANES) // LANES
    expect(force, *nodes.shape)
    pulls, values = nodes.new_empty((batch, 6, size, LANES)), nodes.new_empty((batch, blocks(size)))
    smallest, mask = nodes.new_empty((batch, *shape)), mask_of(work, shape, nodes)
    launch(_corners, batch, size, nodes, *shape, *mask, *map(float, (weight, least, barrier)), pulls, values, smallest)
    with in_place(force) as target:
        launch(_gather_pulls, batch, size, pulls, *shape, target)
    return total(values), smallest
