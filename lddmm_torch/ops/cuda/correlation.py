"""Local correlation and its derivative. Box sums go axis by axis, so their cost is linear in the radius.

Five moments are summed along x, y and z, and give three coefficients. Those are summed along x, y and z in turn. The
arithmetic before, between and after is fused into the sums next to it.
"""

import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.cuda.launching import blocks, expect, kernel, launch, mask_of, one, total
from lddmm_torch.ops.cuda.tiles import leave_sum, own_voxels, supported
from lddmm_torch.ops.layout import Workspace


@kernel
def _moments(
    fixed: tl.tensor, fixed_stride: tl.int64, gain: tl.float32, warped: tl.tensor, channels: tl.int32,
    size: tl.int32, X: tl.int32, rx: tl.int32, sums: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Σf, Σw, Σf², Σw² and Σfw along x."""
    item, index, valid = own_voxels(size, BLOCK)
    fixed += item // channels * fixed_stride + item % channels * size
    zero = tl.full((BLOCK, 1), 0.0, tl.float32)
    f, w, ff, ww, fw = zero, zero, zero, zero, zero
    for shift in range(-rx, rx + 1):
        there = valid & (index % X + shift >= 0) & (index % X + shift < X)
        a = gain * tl.load(fixed + index + shift, there, 0.0)
        b = tl.load(warped + item * size + index + shift, there, 0.0)
        f, w, ff, ww, fw = f + a, w + b, ff + a * a, ww + b * b, fw + a * b
    found = f, w, ff, ww, fw
    for k in tl.static_range(5):
        tl.store(sums + (item * 5 + k) * size + index, found[k], valid)


@kernel
def _box_sums(
    source: tl.tensor, size: tl.int32, length: tl.int32, stride: tl.int32, radius: tl.int32,
    sums: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, index, valid = own_voxels(size, BLOCK)
    at, found = index // stride % length, tl.full((BLOCK, 1), 0.0, tl.float32)
    for shift in range(-radius, radius + 1):
        there = valid & (at + shift >= 0) & (at + shift < length)
        found += tl.load(source + item * size + index + shift * stride, there, 0.0)
    tl.store(sums + item * size + index, found, valid)


@kernel
def _coefficients(
    sums: tl.tensor, Z: tl.int32, Y: tl.int32, X: tl.int32, rz: tl.int32, ry: tl.int32, rx: tl.int32,
    floor: tl.float32, channels: tl.int32, weights: tl.tensor, weight_stride: tl.int64, weight_step: tl.int32,
    mask: tl.tensor, mask_stride: tl.int32, coefficients: tl.tensor, values: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The moments summed along z, the correlation, and its derivatives by the sums of fw, w²/2 and −w."""
    size = Z * Y * X
    item, index, valid = own_voxels(size, BLOCK)
    live, z, y, x = supported(mask, mask_stride, index, valid), index // X // Y % Z, index // X % Y, index % X
    zero, pitch = tl.full((BLOCK, 1), 0.0, tl.float32), size.to(tl.int64)
    f, w, ff, ww, fw = zero, zero, zero, zero, zero
    for shift in range(-rz, rz + 1):
        first, there = sums + item * 5 * size + index + shift * Y * X, live & (z + shift >= 0) & (z + shift < Z)
        f += tl.load(first, there, 0.0)
        w += tl.load(first + pitch, there, 0.0)
        ff += tl.load(first + 2 * pitch, there, 0.0)
        ww += tl.load(first + 3 * pitch, there, 0.0)
        fw += tl.load(first + 4 * pitch, there, 0.0)
    count = (
        (tl.minimum(z, rz) + tl.minimum(Z - 1 - z, rz) + 1)
        * (tl.minimum(y, ry) + tl.minimum(Y - 1 - y, ry) + 1)
        * (tl.minimum(x, rx) + tl.minimum(X - 1 - x, rx) + 1)
    ).to(tl.float32)
    f, w = f / count, w / count
    covariance = fw / count - f * w
    var_fixed, var_warped = tl.maximum(ff / count - f * f, 0.0) + floor, tl.maximum(ww / count - w * w, 0.0) + floor
    weight = tl.load(weights + item // channels * weight_stride + index * weight_step, live, 0.0)
    ratio = weight * covariance / (var_fixed * var_warped)
    by_fixed = -2 * ratio / count
    by_warped = -by_fixed * covariance / var_warped
    found = by_fixed, by_warped, by_fixed * f + by_warped * w
    for k in tl.static_range(3):
        tl.store(coefficients + (item * 3 + k) * size + index, found[k], valid)
    leave_sum(values, -ratio * covariance, valid)


@kernel
def _derivative(
    fixed: tl.tensor, fixed_stride: tl.int64, gain: tl.float32, warped: tl.tensor, channels: tl.int32,
    sums: tl.tensor, Z: tl.int32, plane: tl.int32, rz: tl.int32, difference: tl.float32,
    weights: tl.tensor, weight_stride: tl.int64, weight_step: tl.int32, mask: tl.tensor, mask_stride: tl.int32,
    derivative: tl.tensor, values: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The coefficients summed along z and applied, and the term in the squared difference."""
    size = Z * plane
    item, index, valid = own_voxels(size, BLOCK)
    live, z, pitch = supported(mask, mask_stride, index, valid), index // plane, size.to(tl.int64)
    f = gain * tl.load(fixed + item // channels * fixed_stride + item % channels * size + index, live, 0.0)
    w = tl.load(warped + item * size + index, live, 0.0)
    pull = difference * (w - f) * tl.load(weights + item // channels * weight_stride + index * weight_step, live, 0.0)
    leave_sum(values, pull * (w - f) * 0.5, valid)
    for shift in range(-rz, rz + 1):
        first, there = sums + item * 3 * size + index + shift * plane, live & (z + shift >= 0) & (z + shift < Z)
        a, b = tl.load(first, there, 0.0), tl.load(first + pitch, there, 0.0)
        pull += a * f + b * w - tl.load(first + 2 * pitch, there, 0.0)
    tl.store(derivative + item * size + index, pull, valid)


def _summed(volumes: Tensor, axis: int, radius: int) -> Tensor:
    sums, size = volumes.new_empty(volumes.shape), volumes.shape[1:].numel()
    launch(_box_sums, len(sums), size, volumes, size, sums.shape[axis], sums.shape[axis + 1 :].numel(), radius, sums)
    return sums


def lncc(
    fixed: Tensor,
    warped: Tensor,
    weight: Tensor | None,
    radius: tuple[int, ...],
    floor: float,
    work: Workspace | None = None,
    difference: float = 0.0,
    gain: float = 1.0,
) -> tuple[Tensor, Tensor]:
    batch, channels, Z, Y, X = warped.shape
    items, size, shape, (rz, ry, rx) = batch * channels, Z * Y * X, (Z, Y, X), map(int, radius)
    images = fixed, expect(fixed, *warped.shape, shared=True), float(gain), warped, channels
    weights = one(warped.dtype, warped.device), 0, 0
    if weight is not None:
        weights = weight, expect(weight, batch, 1, *shape, shared=True), 1
    counted = *weights, *mask_of(work, shape, warped)
    values, squares = (warped.new_empty((batch, channels, blocks(size))) for _ in range(2))

    sums = warped.new_empty((5 * items, *shape))
    launch(_moments, items, size, *images, size, X, rx, sums)
    sums = _summed(sums, 2, ry)
    found = warped.new_empty((3 * items, *shape))
    launch(_coefficients, items, size, sums, *shape, rz, ry, rx, float(floor), channels, *counted, found, values)
    del sums
    found, derivative = _summed(_summed(found, 3, rx), 2, ry), warped.new_empty(warped.shape)
    launch(_derivative, items, size, *images, found, Z, Y * X, rz, float(difference), *counted, derivative, squares)
    return total(values + squares), derivative
