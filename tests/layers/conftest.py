import pytest
import torch


@pytest.fixture
def blobs():
    """Makes (fixed, moving), each a batch of two Gaussian blobs."""

    def make(shape=(20, 24), dtype=torch.float32):
        x = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, n, dtype=dtype) for n in shape], indexing="ij"), -1)

        def blob(centre, width):
            return torch.exp(-(x - torch.tensor(centre[: len(shape)])).square().sum(-1) / (2 * width**2))[None]

        fixed = torch.stack([blob((0.5, 0.5, 0.5), 0.17), blob((0.55, 0.45, 0.5), 0.15)])
        return fixed, torch.stack([blob((0.42, 0.55, 0.45), 0.14), blob((0.5, 0.53, 0.55), 0.17)])

    return make


@pytest.fixture
def randn():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape, dtype=torch.float32: torch.randn(shape, dtype=dtype, generator=generator)
