"""The kernel K that turns momentum into velocity."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lddmm_torch.aliases import Alias, aliases
from lddmm_torch.errors import InputError
from lddmm_torch.nn.fields import Lengths, field_ndim, per_axis, positive, working_dtype
from lddmm_torch.nn.fourier import Frequencies, convolve, impulse_response, measured_spectrum
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.roots import Root, SpectralRoot, gaussian_root
from lddmm_torch.nn.stored import Stored, inherits

_WIDEST_RESPONSE = 129  # voxels


class Kernel(Stored):
    """The base of the kernels, which give the velocity u(x) = ∫ K(x − y) m(y) dy of a momentum m.

    A subclass defines `spectrum`, or else `forward`. The momentum is zero beyond the grid.

    Args:
        spacing: the world length of a voxel, for all axes or for each.
    """

    def __init__(self, spacing: Lengths = 1.0) -> None:
        super().__init__()
        self.spacing = positive(spacing, "spacing")

    def spectrum(self, frequencies: Frequencies) -> Tensor:
        """Return the Fourier transform ∫ K(x) exp(−iω·x) dx, which is real and never negative.

        It has the shape to which `frequencies.angular` broadcast. A kernel that couples the components of a vector
        puts two more axes of length d in front.
        """
        raise NotImplementedError(f"{type(self).__name__} must define spectrum or forward")

    def margin(self, size: int, step: float) -> int:
        """Return how many zeros must follow an axis of `size` voxels, `step` apart, so that nothing wraps around."""
        return size - 1

    def forward(self, momentum: Tensor) -> Tensor:
        """Return the velocity K m of a momentum. Both have the shape (B, d, *spatial)."""
        spacing = per_axis(self.spacing, field_ndim(momentum, "momentum"))
        return convolved(self, momentum.to(working_dtype(momentum)), spacing)

    def energy(self, momentum: Tensor) -> Tensor:
        """Return the kinetic energy ½∫ m·K m dx of a momentum (B, d, *spatial), with shape (B,)."""
        velocity = self(momentum)
        return (momentum * velocity).flatten(1).sum(1) * math.prod(per_axis(self.spacing, momentum.ndim - 2)) / 2

    def root(self, lattice: Lattice, steps: int) -> Root:
        """Return K^½ on the solver's lattice. Unless a subclass knows better, it is applied by FFT."""
        return spectral_root(self, lattice, steps)


def convolved(kernel: Kernel, momentum: Tensor, spacing: Sequence[float]) -> Tensor:
    """K m by the kernel's spectrum, on a grid of any spacing."""
    padded = _padded(kernel, momentum.shape[2:], spacing)
    return convolve(momentum, kernel.spectrum(Frequencies.of(padded, spacing, momentum)), padded)


def _padded(kernel: nn.Module, shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    from scipy.fft import next_fast_len

    margin = kernel.margin if isinstance(kernel, Kernel) and inherits(kernel, Kernel, "forward") else lambda n, _: n - 1
    return [next_fast_len(n + margin(n, h), real=True) for n, h in zip(shape, spacing, strict=True)]


def spectral_root(kernel: nn.Module, lattice: Lattice, steps: int) -> Root:
    """The root of any module from momentum to velocity.

    Gaussians state their own height. Other kernels are normalised in many ways, so they are scaled to K(0) = 1.
    """
    axes = sorted(range(len(lattice.shape)), key=lattice.order.__getitem__)
    voxels = [lattice.spacing[axis] for axis in axes]
    spacing = per_axis(kernel.spacing, len(axes)) if isinstance(kernel, Kernel) else voxels
    window = [min(round(lattice.shape[a] * v / h), _WIDEST_RESPONSE) | 1 for a, v, h in zip(axes, voxels, spacing)]  # noqa: B905
    like = [*kernel.parameters(), *kernel.buffers(), torch.zeros((), device="cpu")][0].float()
    response = impulse_response(kernel, window, like)
    peak = float(response.flatten(2)[..., math.prod(window) // 2].diagonal().max()) / math.prod(spacing)
    if not 0 < peak < math.inf:
        raise InputError(f"the kernel {type(kernel).__name__} must answer a momentum with a velocity along it")

    def spectrum(frequencies: Frequencies) -> Tensor:
        known = isinstance(kernel, Kernel) and inherits(kernel, Kernel, "forward")
        found = kernel.spectrum(frequencies) if known else measured_spectrum(response, spacing, frequencies)  # type: ignore[operator]
        return found if isinstance(kernel, SumOfGaussiansKernel) else found / peak

    return SpectralRoot(lattice, steps, spectrum, _padded(kernel, lattice.nodes, lattice.node_spacing))


@aliases(sigmas="kernel_widths")
class SumOfGaussiansKernel(Kernel):
    """The kernel K(r) = Σ weight · exp(−r²/2·width²).

    Args:
        kernel_widths: of the Gaussians, in world units.
        weights: their heights, which default to 1. They are a parameter if `learnable`.
    """

    weights: Tensor
    sigmas = Alias("kernel_widths")

    def __init__(
        self, kernel_widths: Lengths, *, weights: Lengths | None = None, spacing: Lengths = 1.0, learnable: bool = False
    ) -> None:
        super().__init__(spacing)
        self.kernel_widths = positive(kernel_widths, "kernel_widths or sigmas")
        self.keep("weights", torch.tensor(one_for_each(weights, self.kernel_widths, 1.0)), learnable)

    def extra_repr(self) -> str:
        widths, weights = (", ".join(f"{x:.4g}" for x in xs) for xs in (self.kernel_widths, self.weights.tolist()))
        return f"kernel_widths=[{widths}], weights=[{weights}]"

    def margin(self, size: int, step: float) -> int:
        return min(size - 1, math.ceil(8 * max(self.kernel_widths) / step))

    def spectrum(self, frequencies: Frequencies) -> Tensor:
        return _gaussians(self.kernel_widths, self.weights, frequencies)

    def root(self, lattice: Lattice, steps: int) -> Root:
        if not inherits(self, SumOfGaussiansKernel, "forward", "spectrum"):
            return super().root(lattice, steps)
        return gaussian_root(lattice, steps, *self.terms_on(lattice))

    def terms_on(self, lattice: Lattice) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return the widths and the weights of the Gaussians that a lattice resolves, the widest first."""
        terms = sorted(zip(self.kernel_widths, self.weights.tolist(), strict=True), reverse=True)
        widths, weights = zip(*([term for term in terms if term[0] >= lattice.narrowest] or terms[:1]), strict=True)
        return widths, positive(weights, "the kernel's weights")


def one_for_each(weights: Lengths | None, widths: Sequence[float], default: float) -> tuple[float, ...]:
    found = (default,) * len(widths) if weights is None else positive(weights, "weights")
    if len(found) != len(widths):
        raise InputError(f"{len(widths)} kernel widths need as many weights, not {len(found)}")
    return found


def _gaussians(widths: Sequence[float], weights: Tensor, frequencies: Frequencies) -> Tensor:
    """The transform of the sampled Gaussians, so that the convolution is the plain sum over voxels."""

    def along(angular: Tensor, size: int, step: float, width: float) -> Tensor:
        offsets = torch.fft.fftfreq(size, 1 / (size * step), dtype=angular.dtype, device=angular.device)
        return torch.fft.fft(torch.exp(-0.5 * (offsets / width) ** 2)).real[: len(angular)].view_as(angular) * step

    axes = list(zip(frequencies.angular, frequencies.shape, frequencies.spacing, strict=True))
    terms = zip(widths, weights.to(frequencies.angular[0]), strict=True)
    return functools.reduce(torch.add, (math.prod((along(*a, width) for a in axes), start=w) for width, w in terms))


@aliases(sigma="kernel_width")
class GaussianKernel(SumOfGaussiansKernel):
    """The kernel K(r) = exp(−r²/2·kernel_width²), with the width in world units."""

    def __init__(self, kernel_width: float, *, spacing: Lengths = 1.0) -> None:
        super().__init__(positive([kernel_width], "kernel_width or sigma"), spacing=spacing)


class CauchyNavierKernel(Kernel):
    """The Green's function of (1 − length² Δ − compression² ∇div)^power, by finite differences.

    Args:
        length: the range of shear, in world units.
        compression: another length, which resists changes of volume.
    """

    def __init__(self, length: float, *, compression: float, power: float = 2, spacing: Lengths = 1.0) -> None:
        super().__init__(spacing)
        (self.length,), (self.power,) = positive(length, "length"), positive(power, "power")
        self.compression = 0.0 if compression == 0 else positive(compression, "compression")[0]

    def extra_repr(self) -> str:
        return f"length={self.length}, compression={self.compression}, power={self.power}"

    def margin(self, size: int, step: float) -> int:
        # The tail is exponential, and has fallen to about a millionth of the peak here.
        decay = math.acosh(1 + step**2 / (2 * (self.length**2 + self.compression**2)))
        return math.ceil((12 + 2 * self.power) / decay) + 1

    def spectrum(self, frequencies: Frequencies) -> Tensor:
        axes = list(zip(frequencies.angular, frequencies.spacing, strict=True))
        shear = functools.reduce(torch.add, ((2 * self.length / h * torch.sin(w * h / 2)) ** 2 for w, h in axes)) + 1
        if self.compression == 0:
            return shear**-self.power
        wave = torch.stack(torch.broadcast_tensors(*((w * h).sin() / h for w, h in axes)))
        square = wave.square().sum(0)
        change = ((shear + self.compression**2 * square) ** -self.power - shear**-self.power) / square.clamp(min=1e-30)
        matrix = (change * wave)[:, None] * wave
        matrix.diagonal().add_((shear**-self.power)[..., None])
        return matrix


class HelmholtzKernel(CauchyNavierKernel):
    """The Green's function of (1 − length² Δ)^power, with the length in world units."""

    def __init__(self, length: float, *, power: float = 2, spacing: Lengths = 1.0) -> None:
        super().__init__(length, compression=0.0, power=power, spacing=spacing)
