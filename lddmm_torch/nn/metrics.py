"""A kernel as a matrix between the nodes of a lattice, with an inverse as far as one exists.

Momenta and velocities are (B, z, y, x, 4). A node's momentum is that of its whole cell, so |u|² is Σ p·K p.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.errors import InputError
from lddmm_torch.nn.fields import in_3d
from lddmm_torch.nn.fourier import Frequencies
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.ops.cpu.blas import serial_blas
from lddmm_torch.ops.layout import Band, Bands, transposed

Linear = Callable[[Tensor], Tensor]

_WIDE = 1.5  # nodes. A wider Gaussian is cheaper as the product of two roots, which meet on a coarser lattice.
_ROOT_SPACING = 0.75  # of that lattice, in widths; the product is then Gaussian to 0.03%
_NEGLIGIBLE = 2e-4  # of a filter's peak
_ITERATIONS, _TOLERANCE = 30, 1e-3


class LatticeMetric:
    """A kernel that is diagonal in a basis of products.

    Args:
        bases: for each axis, orthonormal rows.
        eigenvalues: (z, y, x), of the kernel in that basis.
        peak: the largest eigenvalue of the kernel's weakest term.
    """

    def __init__(self, bases: Sequence[np.ndarray], eigenvalues: np.ndarray, peak: float) -> None:
        self._bases, self._eigenvalues, self.peak = tuple(map(Band, bases)), eigenvalues, peak
        self._factors_by_use: dict[tuple[float | None, torch.device, torch.dtype], Tensor] = {}

    def __call__(self, momenta: Tensor) -> Tensor:
        return self._filtered(momenta, None)

    def inverse(self, velocities: Tensor, floor: float) -> Tensor:
        """(K + floor·peak)⁻¹. Waves that are much weaker than that would need more momentum than nodes can carry."""
        return self._filtered(velocities, floor)

    def solve(self, velocity: Tensor, floor: float, kernel: Linear | None = None) -> Tensor:
        """`inverse` of one field by conjugate gradients, also for a `kernel` that only resembles this one."""
        momentum, rest = torch.zeros_like(velocity), velocity
        direction = self.inverse(rest, floor)
        first = size = float((rest * direction).sum())
        for _ in range(_ITERATIONS):
            if size <= _TOLERANCE**2 * first:
                break
            moved = (kernel or self)(direction) + floor * self.peak * direction
            length = size / float((direction * moved).sum())
            momentum, rest = momentum + length * direction, rest - length * moved
            eased, before = self.inverse(rest, floor), size
            size = float((rest * eased).sum())
            direction = eased + size / before * direction
        return momentum

    def _filtered(self, field: Tensor, floor: float | None) -> Tensor:
        if (key := (floor, field.device, field.dtype)) not in self._factors_by_use:
            factors = self._eigenvalues if floor is None else 1 / (self._eigenvalues + floor * self.peak)
            self._factors_by_use[key] = torch.from_numpy(factors[..., None]).to(field)
        waves = ops.separable(field, self._bases) * self._factors_by_use[key]
        return ops.separable(waves, transposed(self._bases))


def spectral_metric(lattice: Lattice, spectrum: Callable[[Frequencies], Tensor]) -> LatticeMetric:
    """Of any kernel. With mirrored edges it is diagonal in cosines."""
    values = spectrum(Frequencies.on(lattice, [2 * size for size in lattice.nodes]))
    if values.ndim > len(lattice.nodes):
        raise InputError("shooting needs a kernel that treats each component of a vector alike")
    nodes = in_3d(lattice.nodes)
    cosines = [np.cos(math.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5)) for size in nodes]
    bases = [rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in cosines]
    values = values[tuple(map(slice, lattice.nodes))].detach().clamp(min=0) / lattice.cell_volume
    return LatticeMetric(bases, values.cpu().numpy().reshape(nodes), float(values.max()))


class GaussianMetric(LatticeMetric):
    """Σ weight · exp(−r²/2·width²) in free space. Its terms share no basis, so `inverse` is only approximate."""

    def __init__(
        self, nodes: Sequence[int], spacing: Sequence[float], widths: Sequence[float], weights: Sequence[float]
    ) -> None:
        self._axes, self._terms = list(zip(in_3d(nodes), in_3d(spacing), strict=True)), (widths, weights)
        terms = [[_gaussian(np.arange(n), np.arange(n), width / step) for n, step in self._axes] for width in widths]
        # Along each axis the basis is that of the kernel on the waves that are longest along the others.
        tops = np.array([[matrix.sum() / len(matrix) for matrix in term] for term in terms])
        shares = (np.array(weights) * tops.prod(1))[:, None] / tops
        with serial_blas():
            sums = (np.tensordot(shares[:, axis], [term[axis] for term in terms], 1) for axis in range(3))
            bases = [np.linalg.eigh(matrix)[1].T for matrix in sums]
            diagonals = [[((v @ k) * v).sum(1).clip(0) for v, k in zip(bases, term, strict=True)] for term in terms]
        spectra = [w * functools.reduce(np.multiply.outer, term) for w, term in zip(weights, diagonals, strict=True)]
        super().__init__(bases, np.sum(spectra, 0), float(min(spectrum.max() for spectrum in spectra)))

    def __call__(self, momenta: Tensor) -> Tensor:
        return self._on_nodes(momenta)

    @functools.cached_property
    def _on_nodes(self) -> Linear:
        return self.between(tuple(Band(np.eye(size)) for size, _ in self._axes))

    def between(self, bands: Bands) -> Linear:
        """S·K·Sᵀ for a filter S, at the cost of K alone."""
        with serial_blas():
            factors = [self._factors(width, weight, bands) for width, weight in zip(*self._terms, strict=True)]
        return functools.partial(_summed, factors)

    def _factors(self, width: float, weight: float, bands: Bands) -> list[Bands]:
        """One term as filters in turn."""
        firsts, lasts, is_narrow = [], [], True
        for (size, step), band in zip(self._axes, bands, strict=True):
            nodes, own = np.arange(size), width / step
            if own < _WIDE or size == 1:
                firsts.append(np.eye(len(band.matrix)))
                lasts.append(_cut(band.matrix @ _gaussian(nodes, nodes, own) @ band.matrix.T))
                continue
            reach = math.ceil(((size - 1) / 2 + 2 * own) / (_ROOT_SPACING * own))
            root = _gaussian(nodes, (size - 1) / 2 + np.arange(-reach, reach + 1) * _ROOT_SPACING * own, own / 2**0.5)
            lasts.append(_cut(band.matrix @ (root / np.linalg.norm(root, axis=1, keepdims=True))))
            firsts.append(lasts[-1].T)
            is_narrow = False
        return [tuple(map(Band, filters)) for filters in (firsts, [weight * lasts[0], *lasts[1:]])[is_narrow:]]


def _summed(terms: Sequence[Sequence[Bands]], field: Tensor) -> Tensor:
    total = None
    for *earlier, last in terms:
        total = ops.separable(functools.reduce(ops.separable, earlier, field), last, total, add=total is not None)
    assert total is not None
    return total


def _gaussian(rows: np.ndarray, columns: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((np.subtract.outer(rows, columns) / width) ** 2, 100))


def _cut(matrix: np.ndarray) -> np.ndarray:
    return matrix * (np.abs(matrix) > _NEGLIGIBLE * matrix.max())
