"""A lattice's `gather` and `pull` on the CPU. The inner loops run over a block of points, and so vectorise."""

import numba
import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops.cpu.compiler import cached
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.shapes.pair_sums import FAST_MATH, decay

_BLOCK = 256
_TERMS_PER_VOXEL = 8  # the pool counts work in voxels
_compiled = numba.njit(nogil=True, fastmath=FAST_MATH, error_model="numpy")


@cached
@_compiled
def _factors(x: np.ndarray, nodes: int, spacing: float, bumps: np.ndarray, slopes: np.ndarray) -> None:
    """Normalised bumps along one axis, and their derivatives. Lengths are in widths, from the middle node."""
    half = (nodes - 1) / 2 * spacing
    norm, mean = np.zeros(len(x)), np.zeros(len(x))
    for k in range(nodes):
        node = k * spacing - half
        for i in range(len(x)):
            # Dividing by the bump of the lattice's nearest edge keeps points far outside finite.
            bump = decay((x[i] - node) ** 2 - max(abs(x[i]) - half, 0.0) ** 2)
            bumps[k, i] = bump
            norm[i] += bump * bump
            mean[i] += bump * bump * node
    for i in range(len(x)):
        norm[i] = 1 / np.sqrt(norm[i])
        mean[i] *= norm[i] * norm[i]
    for k in range(nodes):
        for i in range(len(x)):
            bumps[k, i] *= norm[i]
            slopes[k, i] = 2 * bumps[k, i] * (k * spacing - half - mean[i])


@cached
@_compiled
def _read(values: np.ndarray, x: np.ndarray, covectors: np.ndarray, spacing: float, out: np.ndarray) -> None:
    """For (M, C, n0, n1, n2) values at (M, d, N) points: the field, or if there are covectors their pull-back."""
    strings, channels, n0, n1, n2 = values.shape
    absent, pulling = 3 - x.shape[1], covectors.size > 0
    bumps, slopes = np.ones((3, max(n0, n1, n2), _BLOCK)), np.zeros((3, max(n0, n1, n2), _BLOCK))
    row, sloped, total = np.empty(_BLOCK), np.empty(_BLOCK), np.empty((max(channels, 3), _BLOCK))
    for m in range(strings):
        for first in range(0, x.shape[2], _BLOCK):
            count = min(_BLOCK, x.shape[2] - first)
            for axis in range(absent, 3):
                block = x[m, axis - absent, first : first + count]
                _factors(block, values.shape[2 + axis], spacing, bumps[axis], slopes[axis])
            total[:, :count] = 0
            for c, a, b in np.ndindex(channels, n0, n1):
                row[:count] = sloped[:count] = 0
                for k in range(n2):
                    value = values[m, c, a, b, k]
                    for i in range(count):
                        row[i] += value * bumps[2, k, i]
                    if pulling:
                        for i in range(count):
                            sloped[i] += value * slopes[2, k, i]
                if not pulling:
                    for i in range(count):
                        total[c, i] += row[i] * bumps[0, a, i] * bumps[1, b, i]
                    continue
                share = covectors[m, c, first : first + count]
                for i in range(count):
                    total[2, i] += share[i] * sloped[i] * bumps[0, a, i] * bumps[1, b, i]
                for i in range(count):
                    total[1, i] += share[i] * row[i] * bumps[0, a, i] * slopes[1, b, i]
                for i in range(0 if absent else count):
                    total[0, i] += share[i] * row[i] * slopes[0, a, i] * bumps[1, b, i]
            for c in range(out.shape[2]):
                for i in range(count):
                    out[m, first + i, c] = total[c + absent * pulling, i]


def read_lattice(
    values: Tensor, points: Tensor, covectors: Tensor | None, centre: tuple[float, ...], spacing: float, width: float
) -> Tensor:
    """The field at the points, or with covectors Dfᵀ applied to them."""
    strings, count, dimension = points.shape
    table = np.ascontiguousarray(values.numpy() if dimension == 3 else values.numpy()[:, :, None])
    x = np.ascontiguousarray(points.numpy().swapaxes(1, 2) - np.array(centre)[:, None]) / width
    shares = np.empty((strings, 0, 0))
    if covectors is not None:
        shares = np.ascontiguousarray(covectors.numpy().swapaxes(1, 2)) / width
    out = np.empty((strings, count, values.shape[1] if covectors is None else dimension))
    costs = np.full(strings, count * table[0].size // _TERMS_PER_VOXEL)
    in_parallel(lambda i, j: _read(table[i:j], x[i:j], shares[i:j], spacing / width, out[i:j]), costs)
    return torch.from_numpy(out)
