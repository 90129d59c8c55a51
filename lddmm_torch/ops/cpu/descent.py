"""Single passes over the unknowns of an optimisation."""

import functools

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, flat_view, require_shape
from lddmm_torch.ops.cpu.compiler import kernel
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import load_point, point, store, total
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
    for k in range(begin * _BLOCK, min(end * _BLOCK, len(square))):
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
    rate: float,
    shares: tuple[float, float],
    floor: float,
) -> None:
    for tensor in state, gradient, mean:
        require_shape(tensor, (*square.shape, LANES))
    numbers = float(rate), float(shares[0]), float(shares[1]), float(floor)
    # A block of several strings is not contiguous, but each string's part is.
    items = (
        [(state, gradient, mean, square)] if state.shape[0] == 1 else zip(state, gradient, mean, square, strict=True)
    )
    for w, slope, average, size in items:
        arrays = flat_view(w), array(slope).reshape(-1), flat_view(average), flat_view(size)
        in_parallel(functools.partial(_adam, *arrays, *numbers), _BLOCK // 2, -(-square.shape[1] // _BLOCK))
