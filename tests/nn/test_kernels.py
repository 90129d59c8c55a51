import numpy as np
import pytest
import torch

from lddmm_torch import InputError, nn, ops
from lddmm_torch.ops.layout import Band


def random(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def kernels(spacing):
    return [
        nn.GaussianKernel(2.0, spacing=spacing),
        nn.SumOfGaussiansKernel([1.0, 3.0], weights=[1.0, 0.25], spacing=spacing),
        nn.HelmholtzKernel(1.5, spacing=spacing),
        nn.CauchyNavierKernel(1.0, compression=1.5, spacing=spacing),
    ]


@pytest.mark.parametrize("sigmas", [(1.0, 2.0), (3.0, 40.0)])
def test_fft_equals_the_separable_form(sigmas):
    shape, spacing, weights = (9, 30, 14), (2.0, 1.0, 0.7), (1.0, 0.25)
    momentum, expected = random(2, 3, *shape), 0
    for sigma, weight in zip(sigmas, weights, strict=True):
        offsets = [h * (np.arange(n)[:, None] - np.arange(n)) for n, h in zip(shape, spacing, strict=True)]
        bands = tuple(Band(np.exp(-(r**2) / (2 * sigma**2))) for r in offsets)
        expected = expected + weight * np.prod(spacing) * ops.separable(momentum.movedim(1, -1), bands).movedim(-1, 1)
    found = nn.SumOfGaussiansKernel(sigmas, weights=weights, spacing=spacing)(momentum)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kernel", kernels((1.0, 1.3)))
def test_nothing_wraps_around(kernel):
    momentum = torch.zeros(1, 2, 64, 8, dtype=torch.float64)
    momentum[:, :, 0] = 1
    velocity = kernel(momentum).abs()
    assert velocity[:, :, -1].max() < 1e-5 * velocity.max()


@pytest.mark.parametrize("shape", [(7, 9), (5, 6, 7)])
def test_kernels_are_symmetric_and_positive(shape):
    a, b = random(2, 1, len(shape), *shape)
    for kernel in kernels((1.0, 1.3, 0.8)[: len(shape)]):
        torch.testing.assert_close((a * kernel(b)).sum(), (kernel(a) * b).sum())
        assert kernel.energy(a) > 0
        torch.testing.assert_close(kernel(a.float()), kernel(a).float(), rtol=1e-4, atol=1e-4)


def test_cauchy_navier_inverts_its_operator():
    momentum, spacing = random(1, 2, 20, 22), (1.0, 1.5)
    u = nn.CauchyNavierKernel(2.0, compression=3.0, power=1, spacing=spacing)(momentum)[0]
    laplacian = sum((u.roll(1, i + 1) - 2 * u + u.roll(-1, i + 1)) / h**2 for i, h in enumerate(spacing))
    divergence = sum(torch.gradient(u[i], spacing=h, dim=i)[0] for i, h in enumerate(spacing))
    found = u - 4 * laplacian - 9 * torch.stack(torch.gradient(divergence, spacing=spacing))
    torch.testing.assert_close(found[:, 2:-2, 2:-2], momentum[0, :, 2:-2, 2:-2])


def test_gradients_reach_momentum_and_weights():
    kernel = nn.SumOfGaussiansKernel([1.0, 2.0], learnable=True).double()
    assert torch.autograd.gradcheck(
        lambda m, w: torch.func.functional_call(kernel, {"weights": w}, m),
        (random(1, 2, 4, 5).requires_grad_(), kernel.weights),
    )


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="sigma must be positive"):
        nn.GaussianKernel(0)
    with pytest.raises(InputError, match="spacing has 3 entries"):
        nn.GaussianKernel(1, spacing=(1, 1, 1))(random(1, 2, 4, 4))
    with pytest.raises(InputError, match="momentum must be"):
        nn.GaussianKernel(1)(random(1, 3, 4, 4))
