"""The kernel K that turns momentum into velocity, as a convolution by FFT."""

import functools
import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.nn.fields import Lengths, field_ndim, per_axis, positive, working_dtype
from lddmm_torch.nn.stored import Stored


class Kernel(Stored):
    """u(x) = ∫ K(x − y) m(y) dy. The momentum is zero beyond the grid, which is padded so that nothing wraps around."""

    def __init__(self, spacing: Lengths) -> None:
        super().__init__()
        self.spacing = positive(spacing, "spacing")

    def forward(self, momentum: Tensor) -> Tensor:
        """The velocity of a momentum (B, d, *spatial)."""
        ndim = field_ndim(momentum, "momentum")
        shape, spacing, axes = momentum.shape[2:], per_axis(self.spacing, ndim), tuple(range(-ndim, 0))
        padded = [next_fast_len(n + self._margin(n, h), real=True) for n, h in zip(shape, spacing, strict=True)]
        spectrum = torch.fft.rfftn(momentum.to(working_dtype(momentum)), padded, axes)
        velocity = torch.fft.irfftn(self._filter(spectrum, padded, spacing), padded, axes)
        return velocity[(..., *map(slice, shape))].contiguous()

    def energy(self, momentum: Tensor) -> Tensor:
        """½⟨m, K m⟩, of shape (B,)."""
        velocity = self(momentum)
        return (momentum * velocity).flatten(1).sum(1) * math.prod(per_axis(self.spacing, momentum.ndim - 2)) / 2

    def _margin(self, size: int, step: float) -> int:
        raise NotImplementedError

    def _filter(self, spectrum: Tensor, padded: Sequence[int], spacing: Sequence[float]) -> Tensor:
        raise NotImplementedError


def _along_axes(factors: Sequence[Tensor]) -> list[Tensor]:
    """One full spectrum for each axis, shaped to broadcast against that of `rfftn`."""
    *others, last = factors
    return [f.view(-1, *[1] * (len(others) - axis)) for axis, f in enumerate(others)] + [last[: len(last) // 2 + 1]]


class SumOfGaussiansKernel(Kernel):
    """K(r) = Σ weight · exp(−r²/2σ²). The weights default to 1, and are parameters if `learnable`."""

    weights: Tensor

    def __init__(
        self, sigmas: Lengths, *, weights: Lengths | None = None, spacing: Lengths = 1.0, learnable: bool = False
    ) -> None:
        super().__init__(spacing)
        self.sigmas = positive(sigmas, "sigma")
        weights = (1.0,) * len(self.sigmas) if weights is None else positive(weights, "weights")
        if len(weights) != len(self.sigmas):
            raise InputError(f"{len(self.sigmas)} sigmas need as many weights, not {len(weights)}")
        self.keep("weights", torch.tensor(weights), learnable)

    def _margin(self, size: int, step: float) -> int:
        return min(size - 1, math.ceil(8 * max(self.sigmas) / step))

    def _filter(self, spectrum: Tensor, padded: Sequence[int], spacing: Sequence[float]) -> Tensor:
        def gaussian(size: int, step: float, sigma: float) -> Tensor:
            offsets = torch.fft.fftfreq(size, 1 / (size * step), dtype=spectrum.real.dtype, device=spectrum.device)
            return torch.fft.fft(torch.exp(-0.5 * (offsets / sigma) ** 2)).real * step

        scales = (
            _along_axes([gaussian(n, h, sigma) for n, h in zip(padded, spacing, strict=True)]) for sigma in self.sigmas
        )
        weights = self.weights.to(spectrum.real.dtype)
        return spectrum * sum(functools.reduce(torch.mul, s, w) for s, w in zip(scales, weights, strict=True))


class GaussianKernel(SumOfGaussiansKernel):
    """K(r) = exp(−r²/2σ²)."""

    def __init__(self, sigma: float, *, spacing: Lengths = 1.0) -> None:
        super().__init__([sigma], spacing=spacing)


class CauchyNavierKernel(Kernel):
    """The Green's function of (1 − length² Δ − compression² ∇div)^power, by finite differences.

    `length` is the range of shear. `compression`, also a length, resists changes of volume.
    """

    def __init__(self, length: float, *, compression: float, power: float = 2, spacing: Lengths = 1.0) -> None:
        super().__init__(spacing)
        (self.length,), (self.power,) = positive(length, "length"), positive(power, "power")
        self.compression = 0.0 if compression == 0 else positive(compression, "compression")[0]

    def _margin(self, size: int, step: float) -> int:
        # The tail is exponential, and has fallen to about a millionth of the peak here.
        decay = math.acosh(1 + step**2 / (2 * (self.length**2 + self.compression**2)))
        return math.ceil((12 + 2 * self.power) / decay) + 1

    def _filter(self, spectrum: Tensor, padded: Sequence[int], spacing: Sequence[float]) -> Tensor:
        dtype, device = spectrum.real.dtype, spectrum.device
        angles = _along_axes([2 * math.pi * torch.fft.fftfreq(n, dtype=dtype, device=device) for n in padded])
        shear = 1 + sum((2 * self.length / h * torch.sin(a / 2)) ** 2 for a, h in zip(angles, spacing, strict=True))
        velocity = spectrum * shear**-self.power
        if self.compression == 0:
            return velocity
        wave = torch.stack(torch.broadcast_tensors(*(a.sin() / h for a, h in zip(angles, spacing, strict=True))))
        square = wave.square().sum(0)
        change = ((shear + self.compression**2 * square) ** -self.power - shear**-self.power) / square.clamp(min=1e-30)
        return velocity + change * wave * (wave * spectrum).sum(1, keepdim=True)


class HelmholtzKernel(CauchyNavierKernel):
    """The Green's function of (1 − length² Δ)^power."""

    def __init__(self, length: float, *, power: float = 2, spacing: Lengths = 1.0) -> None:
        super().__init__(length, compression=0.0, power=power, spacing=spacing)
