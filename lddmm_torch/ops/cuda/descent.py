"""The optimiser's passes over the unknowns."""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.cuda.launching import blocks, expect, in_place, kernel, launch, total
from lddmm_torch.ops.cuda.tiles import leave_sum, own_voxels, vectors_at
from lddmm_torch.ops.layout import LANES


@kernel
def _kinetic(state: tl.tensor, size: tl.int32, gradient: tl.tensor, values: tl.tensor, BLOCK: tl.constexpr) -> None:
    item, index, valid = own_voxels(size, BLOCK)
    w = tl.load(vectors_at(state, item * size + index), valid, 0.0)
    tl.store(vectors_at(gradient, item * size + index), w, valid)
    leave_sum(values, 0.5 * w * w, valid)


def kinetic(state: Tensor) -> tuple[Tensor, Tensor]:
    batch, size = state.shape[:2]
    expect(state, batch, size, LANES)
    gradient, values = state.new_empty(state.shape), state.new_empty((batch, blocks(size)))
    launch(_kinetic, batch, size, state, size, gradient, values)
    return total(values), gradient


@kernel
def _adam(
    state: tl.tensor, gradient: tl.tensor, means: tl.tensor, squares: tl.tensor,
    numbers: tl.tensor, block: tl.int32, length: tl.int32, first: tl.int32, size: tl.int32, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, index, valid = own_voxels(size, BLOCK)
    mean_share, square_share = tl.load(numbers), tl.load(numbers + 1)
    rate, floor = tl.load(numbers + 2 * block + 2), tl.load(numbers + 2 * block + 3)
    slot = item * length + first + index
    g, mean = tl.load(vectors_at(gradient, slot), valid, 0.0), tl.load(vectors_at(means, slot), valid, 0.0)
    mean = (1 - mean_share) * mean + mean_share * g
    square = (1 - square_share) * tl.load(squares + slot, valid, 0.0) + square_share * tl.sum(g * g, 1)[:, None]
    w = tl.load(vectors_at(state, slot), valid, 0.0) - mean * (rate / (tl.sqrt(square) + floor))
    tl.store(vectors_at(state, slot), w, valid)
    tl.store(vectors_at(means, slot), mean, valid)
    tl.store(squares + slot, square, valid)


def adam(
    state: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, numbers: Tensor, parts: Sequence[tuple[int, int]]
) -> None:
    batch, length = square.shape
    expect(numbers, 2 + 2 * len(parts))
    for vectors in state, gradient, mean:
        expect(vectors, batch, length, LANES)
    if not all(0 <= first <= end <= length for first, end in parts):
        raise ValueError(f"the blocks {parts} do not lie within {length} vectors")
    with in_place(state) as w, in_place(mean) as means, in_place(square) as squares:
        for block, (first, end) in enumerate(parts):
            launch(_adam, batch, end - first, w, gradient, means, squares, numbers, block, length, first, end - first)
