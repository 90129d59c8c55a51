"""Square roots of kernels. The solver's unknown is w, with u_t = K^½ w_t.

Then ½∫|u|² dt is ½|w|², and plain descent in w is descent in the metric of K. A root may have one block of
coefficients for each term of a sum K = Σ K_s.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.nn import fields
from lddmm_torch.nn.fourier import Frequencies, convolve
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.metrics import GaussianMetric, LatticeMetric, spectral_metric
from lddmm_torch.ops import autograd
from lddmm_torch.ops.cpu.blas import serial_blas
from lddmm_torch.ops.layout import LANES, Band, Bands, transposed, zeros

_ROW_SUM = 1.58  # of `gaussian_rows`: (2π)^¼


@dataclass(frozen=True)
class Block:
    """The coefficients of one term of the kernel, with what a stepper must know of their scale.

    Attributes:
        shape: (z, y, x) of its control points.
        amplitude: the root of that term's value at distance zero.
        gain: the velocity that coefficients of 1 everywhere add up to.
        cell: the volume for which one coefficient stands.
        merged: the root of the number of such coefficients that each unknown stands for; see `SeparableRoot`.
    """

    shape: tuple[int, ...]
    amplitude: float = 1.0
    gain: float = 1.0
    cell: float = 1.0
    merged: float = 1.0


class Root:
    """The linear map from a state (B, N, 4) to the increments u·Δt of T time steps, (B, T, z, y, x, 4).

    Attributes:
        blocks: in the order of the state.
        metric: makes the whole kernel whose root this is, on the same lattice.
        nested: whether the control points are the same on every lattice over the image.
        is_capturable: whether a CUDA graph can replay its launches.
    """

    metric: Callable[[], LatticeMetric]
    nested, is_capturable = False, True

    def __init__(self, lattice: Lattice, steps: int, blocks: Sequence[Block]) -> None:
        self.lattice, self.steps, self.blocks = lattice, steps, tuple(blocks)
        self.sizes = [steps * math.prod(block.shape) for block in blocks]

    def synthesise(self, state: Tensor, increments: Tensor) -> None:
        """Overwrite `increments`."""
        raise NotImplementedError

    def add_transpose(self, momenta: Tensor, gradient: Tensor) -> None:
        """Add to `gradient` the derivative by the state, given that by the increments."""
        raise NotImplementedError

    def narrowed(self, state: Tensor) -> "Root":
        """The same map, while only the last block of this state changes. Its gradients may need `complete`."""
        return self

    def complete(self, gradient: Tensor) -> None:
        """Add what the last `add_transpose` has left out."""

    def split(self, state: Tensor) -> list[Tensor]:
        """A view (B, T, z, y, x, 4) of each block."""
        parts = zip(state.split_with_sizes(self.sizes, 1), self.blocks, strict=True)
        return [part.view(state.shape[0], self.steps, *block.shape, LANES) for part, block in parts]

    def coefficients(self, state: Tensor, start: Sequence[Tensor] | None = None) -> list[Tensor]:
        """A state's blocks as another lattice takes them. `start` is what the state was `prolonged` from."""
        return self.split(state)

    def prolonged(self, coarser: Sequence[Tensor]) -> Tensor:
        """The state for the same velocities, from the blocks of another lattice. Those that it lacks are zero."""
        state = zeros((len(coarser[0]), sum(self.sizes), LANES), coarser[0])
        start = 0
        for old, block, size in zip(coarser, self.blocks, self.sizes, strict=False):
            if old.shape[2:5] != block.shape:
                cells = math.prod(max(m - 1, 1) / max(n - 1, 1) for m, n in zip(old.shape[2:], block.shape))  # noqa: B905
                old = autograd.separable(old.flatten(0, 1), block.shape) * math.sqrt(cells)
            state[:, start : start + size] = old.reshape(len(state), size, LANES)
            start += size
        return state


class SeparableRoot(Root):
    """Each block is filtered by one banded matrix B along each axis.

    A narrow Gaussian has more control points than a coarse lattice has nodes. The nodes then see only Qᵀw, where
    B = (B·Bᵀ)^½·Qᵀ, so that is the unknown. It has the same energy, and costs a fraction.

    Args:
        bands: B for each block, or (B·Bᵀ)^½ along the axes that are merged.
        mergers: Qᵀ for each block that has such an axis.
    """

    nested = True

    def __init__(
        self,
        lattice: Lattice,
        steps: int,
        blocks: Sequence[Block],
        bands: Sequence[Bands],
        mergers: Sequence[Bands | None],
    ) -> None:
        super().__init__(lattice, steps, blocks)
        self.bands, self._mergers = bands, mergers

    def synthesise(self, state: Tensor, increments: Tensor) -> None:
        ops.synthesise(state, self.bands, increments)

    def add_transpose(self, momenta: Tensor, gradient: Tensor) -> None:
        ops.synthesise_adjoint(momenta, self.bands, gradient)

    def narrowed(self, state: Tensor) -> Root:
        return NarrowestRoot(self, state) if len(state) == 1 else self

    def prolonged(self, coarser: Sequence[Tensor]) -> Tensor:
        pairs = zip(coarser, self._mergers, strict=False)
        return super().prolonged([old if merger is None else _filtered(old, merger) for old, merger in pairs])

    def coefficients(self, state: Tensor, start: Sequence[Tensor] | None = None) -> list[Tensor]:
        blocks = self.split(state)
        for number, merger in enumerate(self._mergers):
            if merger is not None and start is not None and number < len(start):
                change = blocks[number] - _filtered(start[number], merger)  # what the nodes did not see stays
                blocks[number] = _filtered(change, transposed(merger)).add_(start[number])
            elif merger is not None:
                blocks[number] = _filtered(blocks[number], transposed(merger))
        return blocks


class NarrowestRoot(Root):
    """The wide blocks of one state are filtered once, and their part of the gradient only at the end."""

    def __init__(self, whole: SeparableRoot, state: Tensor) -> None:
        super().__init__(whole.lattice, whole.steps, whole.blocks)
        (*self._wide_bands, self._bands), self._first = whole.bands, sum(self.sizes[:-1])
        self._wide = zeros((1, self.steps, *fields.in_3d(self.lattice.nodes), LANES), state)
        ops.synthesise(state[:, : self._first], self._wide_bands, self._wide)

    def synthesise(self, state: Tensor, increments: Tensor) -> None:
        ops.separable(self.split(state)[-1][0], self._bands, increments.copy_(self._wide)[0], True)

    def add_transpose(self, momenta: Tensor, gradient: Tensor) -> None:
        self._momenta = momenta
        ops.synthesise_adjoint(momenta, [self._bands], gradient[:, self._first :])

    def complete(self, gradient: Tensor) -> None:
        ops.synthesise_adjoint(self._momenta, self._wide_bands, gradient[:, : self._first])


def _filtered(block: Tensor, bands: Bands) -> Tensor:
    return ops.separable(block.flatten(0, 1), bands).unflatten(0, block.shape[:2])


def half_widths(lattice: Lattice, width: float) -> list[float]:
    """In nodes, of the Gaussian that gives one of that width when it is applied twice."""
    return [width / math.sqrt(2) / step for step in lattice.node_spacing]


class BlurRoot(Root):
    """Of Σ weight · (Gaussian of unit integral), with one coefficient for each node and Gaussian.

    Autograd can follow it, and the weights stay on their device, so they can be learnt.
    """

    def __init__(self, widths: Sequence[float], weights: Tensor, lattice: Lattice, steps: int) -> None:
        super().__init__(lattice, steps, [Block(fields.in_3d(lattice.nodes))] * len(widths))
        self.widths, self.weights = widths, weights

    def _blurred(self, parts: Sequence[Tensor], weights: Tensor) -> list[Tensor]:
        factors, shape = (weights / (self.lattice.cell_volume * self.steps)).sqrt(), self.blocks[0].shape
        halves = [fields.in_3d(half_widths(self.lattice, width), 0.0) for width in self.widths]
        terms = zip(parts, halves, factors.unbind(), strict=True)
        return [autograd.separable(part.flatten(0, 1), shape, half).view_as(part) * by for part, half, by in terms]

    def increments(self, state: Tensor, weights: Tensor) -> Tensor:
        return functools.reduce(torch.add, self._blurred(self.split(state), weights))

    def transpose(self, momenta: Tensor) -> Tensor:
        return torch.stack(self._blurred([momenta] * len(self.widths), self.weights), 1).flatten(1, -2)

    def synthesise(self, state: Tensor, increments: Tensor) -> None:
        increments.copy_(self.increments(state, self.weights))

    def add_transpose(self, momenta: Tensor, gradient: Tensor) -> None:
        gradient += self.transpose(momenta)


def gaussian_rows(nodes: int, spacing: float, voxels: int, width: float) -> np.ndarray:
    """A matrix B (nodes, controls) with B·Bᵀ ≈ exp(−|x − y|²/2·width²), on nodes that span `voxels`."""
    extent, step = (voxels - 1) * spacing, max(width, spacing, min(constants.SPARSEST_CONTROLS * width, 2.5 * spacing))
    controls = math.ceil(extent / step - 1e-3) + 3 if voxels > 1 else 1
    distance = np.linspace(-0.5, 0.5, nodes)[:, None] * extent / step - (np.arange(controls) - (controls - 1) / 2)
    rows = np.maximum(np.exp(-((distance * step / width) ** 2)) - 0.012, 0)
    if width < spacing:  # a Gaussian narrower than a slice would leave gaps between its centres
        rows = np.maximum(rows, 1 - np.abs(distance))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _polar(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(B·Bᵀ)^½ and Qᵀ, cut to bands; or B and the identity, if B has hardly more columns than rows."""
    if rows.shape[1] - 3 < constants.MERGED_CONTROLS * (len(rows) - 1) or len(rows) == 1:
        return rows, np.eye(rows.shape[1])
    with serial_blas():
        left, sizes, right = np.linalg.svd(rows, full_matrices=False)
        root, merger = (left * sizes) @ left.T, left @ right
    return root * (abs(root) > 1e-3), merger * (abs(merger) > 1e-4)


@functools.lru_cache(512)
def _axis_bands(nodes: int, spacing: float, voxels: int, width: float) -> tuple[Band, Band]:
    rows, merger = _polar(gaussian_rows(nodes, spacing, voxels, width))
    return Band(rows), Band(merger)


def gaussian_root(lattice: Lattice, steps: int, widths: Sequence[float], weights: Sequence[float]) -> Root:
    """Of Σ weight · exp(−r²/2·width²), with each Gaussian's coefficients on a grid as coarse as it is wide."""
    blocks, bands, mergers, ndim = [], [], [], len(lattice.shape)
    axes = list(zip(*map(fields.in_3d, (lattice.nodes, lattice.spacing, lattice.shape)), strict=True))
    for width, amplitude in zip(widths, map(math.sqrt, weights), strict=True):
        (z, y, x), merger = zip(*(_axis_bands(*axis, width) for axis in axes), strict=True)
        shape, controls = zip(*(each.matrix.shape for each in merger), strict=True)
        merged = math.sqrt(math.prod(controls) / math.prod(shape))
        bands.append((z.scaled(amplitude / math.sqrt(steps)), y, x))
        mergers.append(merger if merged > 1 else None)
        blocks.append(Block(shape, amplitude, amplitude * _ROW_SUM**ndim, width**ndim, merged))
    root = SeparableRoot(lattice, steps, blocks, bands, mergers)
    root.metric = functools.partial(GaussianMetric, lattice.nodes, lattice.node_spacing, widths, weights)
    return root


class SpectralRoot(Root):
    """Of any kernel, by FFT on `padded` nodes. There is one coefficient at each node."""

    is_capturable = False

    def __init__(
        self, lattice: Lattice, steps: int, spectrum: Callable[[Frequencies], Tensor], padded: Sequence[int]
    ) -> None:
        self._padded = padded
        eigenvalues = spectrum(Frequencies.on(lattice, padded)) / lattice.cell_volume
        if eigenvalues.ndim == len(padded):
            root = eigenvalues.clamp(min=0).sqrt()
        else:  # a matrix at each frequency, whose rows and columns are in the order of the user's axes
            turn = torch.eye(len(padded)).to(eigenvalues)[list(lattice.order[: len(padded)])]
            values, vectors = torch.linalg.eigh(eigenvalues.movedim((0, 1), (-2, -1)))
            vectors = (turn * turn.new_tensor(lattice.signs[: len(padded)])[:, None]) @ vectors
            root = ((vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mT).movedim((-2, -1), (0, 1))
        super().__init__(
            lattice, steps, [Block(fields.in_3d(lattice.nodes), 1, float(root.max()), lattice.cell_volume)]
        )
        self.metric = functools.partial(spectral_metric, lattice, spectrum)
        self._root = root / math.sqrt(steps)

    def _filtered(self, lanes: Tensor) -> Tensor:
        ones, self._root = [1.0] * len(self._padded), self._root.to(lanes)
        return fields.to_lanes(convolve(fields.from_lanes(lanes, ones), self._root, self._padded), ones)

    def synthesise(self, state: Tensor, increments: Tensor) -> None:
        increments.copy_(self._filtered(self.split(state)[0]))

    def add_transpose(self, momenta: Tensor, gradient: Tensor) -> None:
        gradient += self._filtered(momenta).view_as(gradient)
