"""Characteristics of a flow, and their adjoint. A thread follows one point through all time steps."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.cuda.launching import expect, kernel, launch, mask_of
from lddmm_torch.ops.cuda.tiles import components, dot, locate, own_voxels, supported, trilinear, vector, vectors_at
from lddmm_torch.ops.layout import LANES, UNIT_GAIN, Gain, Workspace


@triton.jit
def _sample(
    field: tl.tensor, points: tl.tensor, Z: tl.tensor, Y: tl.tensor, X: tl.tensor, live: tl.tensor
) -> tl.tensor:
    corner, strides, fractions, _ = locate(points, Z, Y, X, 1)
    return trilinear(vectors_at(field, corner), strides, 4, fractions, live)[0]


@kernel
def _trace(
    increments: tl.tensor, steps: tl.int32, Z: tl.int32, Y: tl.int32, X: tl.int32,
    backwards: tl.int32, gain_z: tl.float32, gain_y: tl.float32, gain_x: tl.float32,
    start: tl.tensor, start_stride: tl.int64, size: tl.int32, mask: tl.tensor, mask_stride: tl.int32,
    path: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, index, valid = own_voxels(size, BLOCK)
    live, gain = supported(mask, mask_stride, index, valid), vector(gain_z, gain_y, gain_x)
    at = tl.load(vectors_at(start, item * start_stride + index), live, 0.0)
    for step in range(steps):
        field = increments + (item * steps + tl.where(backwards != 0, steps - 1 - step, step)) * Z * Y * X * 4
        middle = at + gain * 0.5 * _sample(field, at, Z, Y, X, live)
        at += gain * _sample(field, middle, Z, Y, X, live)
        slot = (item * steps + step) * 2 * size + index
        tl.store(vectors_at(path, slot), middle, valid)
        tl.store(vectors_at(path, slot + size), at, valid)


@triton.jit
def _spread(first: tl.tensor, strides: tl.tuple, fractions: tl.tuple, push: tl.tensor, live: tl.tensor) -> None:
    """The transpose of `trilinear`. Zeros are not added: that spares the fourth lane, and half of all work in 2D."""
    for corner in tl.static_range(8):
        pointers, share = first, push
        for axis in tl.static_range(3):
            if corner >> axis & 1:
                pointers, share = pointers + strides[axis].to(tl.int64) * 4, share * fractions[axis]
            else:
                share = share * (1 - fractions[axis])
        tl.atomic_add(pointers, share.to(first.dtype.element_ty), live & (share != 0), sem="relaxed")


@kernel
def _carry(
    increments: tl.tensor, steps: tl.int32, Z: tl.int32, Y: tl.int32, X: tl.int32,
    backwards: tl.int32, gain_z: tl.float32, gain_y: tl.float32, gain_x: tl.float32,
    start: tl.tensor, start_stride: tl.int64, size: tl.int32, mask: tl.tensor, mask_stride: tl.int32,
    path: tl.tensor, covector: tl.tensor, carried: tl.tensor,
    momenta: tl.tensor, peaks: tl.tensor, quanta: tl.float32, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Without `momenta`, this writes a bound on each point's deposits to `peaks`. With both, `peaks` has the bound for
    each item, which counts as `quanta` in the integer `momenta`."""
    item, index, valid = own_voxels(size, BLOCK)
    live, gain = supported(mask, mask_stride, index, valid), vector(gain_z, gain_y, gain_x)
    held = tl.load(vectors_at(covector, item * size + index), live, 0.0)
    bound = tl.full((BLOCK, 4), 0.0, tl.float32)
    for done in range(steps):
        step = steps - 1 - done
        field = (item * steps + tl.where(backwards != 0, done, step)) * Z * Y * X
        push = gain * held
        for stage in tl.static_range(2):  # the middle of the step, then its start
            slot = 2 * step - stage
            source = path + (item * steps * 2 + slot) * size * 4
            if slot < 0:
                source = start + item * start_stride * 4
            corner, strides, fractions, inside = locate(tl.load(vectors_at(source, index), live, 0.0), Z, Y, X, 1)
            if momenta is None:
                bound += tl.abs(push)
            elif peaks is None:
                _spread(vectors_at(momenta, field + corner), strides, fractions, push, live)
            else:
                counted = push / tl.load(peaks + item) * quanta
                _spread(vectors_at(momenta, field + corner), strides, fractions, counted, live)
            _, dz, dy, dx = trilinear(vectors_at(increments, field + corner), strides, 4, fractions, live)
            pull = inside * vector(dot(dz, push), dot(dy, push), dot(dx, push))
            held, push = held + pull, gain * 0.5 * pull
    if momenta is None:
        z, y, x = components(bound)
        tl.store(peaks + item * size + index, z + y + x, valid)
    else:
        tl.store(vectors_at(carried, item * size + index), held, valid)


def _flow(increments: Tensor, start: Tensor, backwards: bool, work: Workspace | None, gain: Gain) -> tuple:
    """The arguments that both kernels begin with."""
    expect(increments, *increments.shape[:5], LANES)
    stride, nodes = expect(start, len(increments), *start.shape[1:4], LANES, shared=True), start.shape[1:4]
    signed = (float(-g if backwards else g) for g in gain)
    points = start, stride // LANES, nodes.numel(), *mask_of(work, nodes, start)
    return increments, *increments.shape[1:5], int(backwards), *signed, *points


def _path_shape(increments: Tensor, start: Tensor) -> tuple[int, ...]:
    return len(increments), 2 * increments.shape[1], *start.shape[1:]


def trace(
    increments: Tensor, start: Tensor, backwards: bool = False, work: Workspace | None = None, gain: Gain = UNIT_GAIN
) -> Tensor:
    path = start.new_empty(_path_shape(increments, start))
    launch(_trace, len(path), start.shape[1:4].numel(), *_flow(increments, start, backwards, work, gain), path)
    return path


def trace_adjoint(
    increments: Tensor,
    start: Tensor,
    path: Tensor,
    covector: Tensor,
    backwards: bool = False,
    work: Workspace | None = None,
    gain: Gain = UNIT_GAIN,
    to_start: bool = True,
    *,
    repeatable: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Threads add their momenta in any order. If the result must be `repeatable`, or torch is told that all must be,
    they add 64-bit integers, whose sum has no rounding; a first pass finds the scale at which none can overflow."""
    expect(path, *_path_shape(increments, start))
    expect(covector, len(path), *start.shape[1:])
    batch, size, carried = len(path), start.shape[1:4].numel(), covector.new_empty(covector.shape)
    arguments = *_flow(increments, start, backwards, work, gain), path, covector, carried
    if not (repeatable or torch.are_deterministic_algorithms_enabled()):
        momenta = increments.new_zeros(increments.shape)
        launch(_carry, batch, size, *arguments, momenta, None, 1.0)
        return momenta, carried if to_start else None
    peaks, counts = path.new_empty((batch, size)), increments.new_zeros(increments.shape, dtype=torch.int64)
    launch(_carry, batch, size, *arguments, None, peaks, 1.0)
    peaks, quanta = peaks.amax(1).clamp(min=torch.finfo(torch.float32).tiny), 2.0 ** (62 - size.bit_length())
    launch(_carry, batch, size, *arguments, counts, peaks, quanta)
    return counts.float().div_(quanta).mul_(peaks.view(-1, 1, 1, 1, 1, 1)), carried if to_start else None
