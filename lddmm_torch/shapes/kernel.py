"""The Gaussian kernel between sets of points. No N×N array is kept, by any of the three ways to sum it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.shapes.lattice import GaussianLattice
from lddmm_torch.shapes.pair_sums import MOST_CHANNELS, can_compile, pair_sums

_MOST_PAIRS = 2**22  # held at once by plain torch
_LEAST_FOR_LATTICE = 1500  # points
_NODES_PER_PAIR = 2  # how many nodes of a lattice cost as much as one source point
# The Gaussian is its own square root's autocorrelation. With this spacing and margin, in widths, the trapezoid rule
# for that integral is good to 1e-5.
_SPACING, _MARGIN = 0.6, 2.4


@dataclass(frozen=True)
class GaussianKernel:
    """k(x, y) = exp(−|x − y|² / 2R²) for M pairs of point sets, x of shape (M, N, d) and y of shape (M, P, d).

    Thousands of points that lie within a few widths of each other are summed through a lattice, in time linear in
    their number. Otherwise all pairs are visited: by a compiled loop on the CPU, and elsewhere by torch in blocks.
    """

    width: float

    def sums(self, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        """Σ_j k(x_i, y_j) values_j, from (M, P, C) to (M, N, C)."""
        return self._dispatch(x, y, values, None)[0]

    def sums_and_slopes(self, x: Tensor, y: Tensor, values: Tensor, covectors: Tensor) -> tuple[Tensor, Tensor]:
        """The sums f(x_i), and Df(x_i)ᵀ covectors_i of shape (M, N, d)."""
        return self._dispatch(x, y, values, covectors)

    def hamiltonian_slopes(self, q: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """K(q) a, K(q) b and the gradient of aᵀ K(q) b in q."""
        sums, slopes = self.sums_and_slopes(q, q, torch.cat([a, b], dim=2), torch.cat([b, a], dim=2))
        return sums[..., : a.shape[2]], sums[..., a.shape[2] :], slopes

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """All k(x_i, y_j), as (..., N, P), for few points."""
        first, *others = ((x[..., :, None, axis] - y[..., None, :, axis]).square() for axis in range(x.shape[-1]))
        return torch.exp(sum(others, first) / (-2 * self.width**2))

    def _dispatch(self, x: Tensor, y: Tensor, values: Tensor, covectors: Tensor | None) -> tuple[Tensor, Tensor]:
        tensors = [x, y, values] if covectors is None else [x, y, values, covectors]
        if not can_compile(*tensors):
            return self._in_blocks(x, y, values, covectors)
        if values.shape[2] > MOST_CHANNELS:
            runs = (slice(first, first + MOST_CHANNELS) for first in range(0, values.shape[2], MOST_CHANNELS))
            parts = [
                self._dispatch(x, y, values[..., run], None if covectors is None else covectors[..., run])
                for run in runs
            ]
            sums, slopes = zip(*parts, strict=True)
            return torch.cat(sums, 2), torch.stack(slopes).sum(0) if covectors is not None else x[..., :0]
        if min(x.shape[1], y.shape[1]) < _LEAST_FOR_LATTICE:
            return pair_sums(x, y, values, covectors, self.width)
        # Each string has a lattice of its own, so that it is the same in any batch.
        rows = [[tensor[m : m + 1] for tensor in tensors] for m in range(len(x))]
        sums, slopes = zip(*(self._for_many_points(*row) for row in rows), strict=True)
        return torch.cat(sums), torch.cat(slopes)

    def _for_many_points(
        self, x: Tensor, y: Tensor, values: Tensor, covectors: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        spacing = _SPACING * self.width
        low, high = torch.cat([x[0], y[0]]).aminmax(dim=0)
        # Nodes at whole multiples of the spacing stay put as the points move, which keeps the sums smooth.
        first, last = (low / spacing - _MARGIN / _SPACING).floor(), (high / spacing + _MARGIN / _SPACING).ceil()
        counts = (last - first + 1).tolist()
        if not math.prod(counts) < _NODES_PER_PAIR * min(x.shape[1], y.shape[1]):
            return pair_sums(x, y, values, covectors, self.width)
        centre = tuple(((first + last) * (spacing / 2)).tolist())
        lattice = GaussianLattice(centre, tuple(map(int, counts)), spacing, self.width)
        spread = lattice.spread(values, y)
        return lattice.gather(spread, x), x[..., :0] if covectors is None else lattice.pull(spread, x, covectors)

    def _in_blocks(self, x: Tensor, y: Tensor, values: Tensor, covectors: Tensor | None) -> tuple[Tensor, Tensor]:
        rows = max(1, _MOST_PAIRS // (len(y) * y.shape[1]))
        sums, slopes = [], []
        for first in range(0, x.shape[1], rows):
            block = x[:, first : first + rows]
            k = self.matrix(block, y)
            sums.append(k @ values)
            if covectors is not None:
                k = k * (covectors[:, first : first + rows] @ values.mT)
                slopes.append((k @ y - k.sum(2, keepdim=True) * block) / self.width**2)
        return torch.cat(sums, dim=1), torch.cat(slopes, dim=1) if slopes else x[..., :0]
