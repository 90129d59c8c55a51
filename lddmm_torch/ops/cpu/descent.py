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
        sums[b, block] = total(summed)


def kinetic(state: Tensor) -> tuple[Tensor, Tensor]:
    require_shape(state, (*state.shape[:2], LANES))
    gradient, sums = (
        torch.from_numpy(np.empty(state.shape, np.float32)),
        np.zeros((len(state), -(-state.shape[1] // _BLOCK))),
    )
    arrays = array(state), array(gradient), sums
    in_parallel(lambda *items: _kinetic(*arrays, *items), _BLOCK // 4, sums.size)
    return torch.from_numpy((sums.sum(1) / 2).astype(np.float32)), gradient


@kernel
def _adam(
    state: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    rate: float,
    mean_share: float,
    square_share: float,
    floor: float,
    begin: int,
    end: int,
) -> None:
    step, share, least = np.float32(rate), np.float32(square_share), np.float32(floor)
    for k in range(begin, end):
        i, slope = k * LANES, load_point(gradient, k * LANES)
        average = load_point(mean, i) + (slope - load_point(mean, i)) * mean_share
        # The least square keeps denormal numbers, which are slow, out of empty regions.
        size = square[k] + (total(slope * slope) + np.float32(1e-24) - square[k]) * share
        store(mean, i, average)
        store(state, i, load_point(state, i) - average * (step / (np.sqrt(size) + least)))
        square[k] = size


def adam(
    state: Tensor,
    gradient: Tensor,
    mean: Tensor,
    square: Tensor,
    shares: tuple[float, float],
    blocks: Sequence[tuple[int, float, float]],
) -> None:
    count, length = square.shape[0], sum(size for size, _, _ in blocks)
    require_shape(square, (count, length))
    for tensor in state, gradient, mean:
        require_shape(tensor, (count, length, LANES))
    arrays = flat_view(state), array(gradient).reshape(-1), flat_view(mean), flat_view(square)

    def task(begin: int, end: int) -> None:
        last = 0
        for size, rate, floor in [*blocks] * count:
            first, last = last, last + size
            low, high = max(first, begin * _BLOCK), min(last, end * _BLOCK)
            if rate and low < high:
                _adam(*arrays, float(rate), float(shares[0]), float(shares[1]), float(floor), low, high)

    in_parallel(task, _BLOCK // 2, -(-count * length // _BLOCK))
