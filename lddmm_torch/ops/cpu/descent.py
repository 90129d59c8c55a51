"""Single passes over the unknowns of an optimisation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, flat_view, require_shape
from lddmm_torch.ops.cpu.compiler import kernel
from lddmm_torch.ops.cpu.memory import load_point, store
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import point, total
from lddmm_torch.ops.cpu.tape import launch, partial_sums, totals
from lddmm_torch.ops.layout import LANES

_BLOCK = 1024


@kernel
def _kinetic(state: np.ndarray, gradient: np.ndarray, sums: np.ndarray, begin: int, end: int) -> None:
    for item in range(begin, end):
        b, block = divmod(item, sums.shape[1])
        values, copy, summed = state[b], gradient[b], point(0, 0, 0, 0)
        for i in range(block * _BLOCK * LANES, min((block + 1) * _BLOCK, len(values)) * LANES, LANES):
            value = load_point(values, i)
            store(copy, i, value)
            summed += value * value
        sums[b, block] = total(summed) / 2


def kinetic(state: Tensor) -> tuple[Tensor, Tensor]:
    require_shape(state, (*state.shape[:2], LANES))
    gradient, sums = np.empty(state.shape, np.float32), partial_sums(len(state), -(-state.shape[1] // _BLOCK))
    arrays = array(state), gradient, sums
    in_parallel(lambda *items: launch(_kinetic, *arrays, *items), _BLOCK // 4, sums.size)
    return totals(sums), torch.from_numpy(gradient)


@kernel
def _adam(
    state: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    numbers: np.ndarray,
    block: int,
    begin: int,
    end: int,
) -> None:
    mean_share, square_share, rate, floor = numbers[0], numbers[1], numbers[2 * block + 2], numbers[2 * block + 3]
    for k in range(begin, end):
        i, slope = k * LANES, load_point(gradient, k * LANES)
        average = load_point(mean, i) + (slope - load_point(mean, i)) * mean_share
        # The least square keeps denormal numbers, which are slow, out of empty regions.
        size = square[k] + (total(slope * slope) + np.float32(1e-24) - square[k]) * square_share
        store(mean, i, average)
        store(state, i, load_point(state, i) - average * (rate / (np.sqrt(size) + floor)))
        square[k] = size


def adam(
    state: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, numbers: Tensor, blocks: Sequence[tuple[int, int]]
) -> None:
    count, length = square.shape
    require_shape(numbers, (2 + 2 * len(blocks),))
    for tensor in state, gradient, mean:
        require_shape(tensor, (count, length, LANES))
    if not all(0 <= first <= end <= length for first, end in blocks):
        raise ValueError(f"the blocks {blocks} do not lie within {length} vectors")
    arrays = flat_view(state), array(gradient).reshape(-1), flat_view(mean), flat_view(square), array(numbers)

    def task(begin: int, end: int) -> None:
        for start in range(0, count * length, length):
            for number, (first, last) in enumerate(blocks):
                if (low := max(start + first, begin * _BLOCK)) < (high := min(start + last, end * _BLOCK)):
                    launch(_adam, *arrays, number, low, high)

    in_parallel(task, _BLOCK // 2, -(-count * length // _BLOCK))
