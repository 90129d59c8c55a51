import pytest
import torch

from lddmm_torch.layers.draws import Draws
from lddmm_torch.ops import autograd
from lddmm_torch.ops.layout import index_grid


@pytest.fixture
def calls(randn):
    def make(dtype):
        lanes = torch.tensor([1, 1, 1, 0])
        image, increments = randn(1, 2, 4, 5, 6, dtype=dtype), randn(2, 2, 3, 4, 4, 4, dtype=dtype) * lanes / 2
        start = index_grid((3, 4, 4), image) + 0.2 * lanes
        nodes, warped = start + increments[:, 0], randn(2, 2, 4, 5, 6, dtype=dtype)
        for tensor in (image, increments, start, nodes, warped):
            tensor.requires_grad_()
        return {
            "separable": (nodes, (5, 4, 2), (0.0, 1.0, 0.0)),
            "trace": (increments, start, True),
            "warp": (image, nodes, (4, 5, 6)),
            "lncc": (image, warped, image.detach()[:, :1].abs(), (1, 1, 2), 1e-3),
        }

    return make


@pytest.mark.parametrize("name", ["separable", "trace", "warp", "lncc"])
def test_first_second_and_forward_derivatives(calls, name):
    function, arguments = getattr(autograd, name), calls(torch.float64)[name]
    assert torch.autograd.gradcheck(function, arguments, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, arguments, fast_mode=True)


@pytest.mark.parametrize("name", ["separable", "trace", "warp", "lncc"])
def test_fused_gradients_equal_autograd_on_the_reference(calls, name, randn):
    function, arguments = getattr(autograd, name), calls(torch.float32)[name]
    leaves = [x for x in arguments if getattr(x, "requires_grad", False)]
    expected, pull_back = torch.func.vjp(lambda *x: function(*x, *arguments[len(x) :]), *leaves)
    found, covector = function(*arguments), randn(*expected.shape)
    if name == "trace":
        covector[..., 3] = 0
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(torch.autograd.grad(found, leaves, covector), pull_back(covector), rtol=1e-3, atol=1e-4)


def test_opcheck(calls):
    arguments, operators = calls(torch.float32), torch.ops.lddmm_torch
    image, warped, *window = arguments["lncc"]
    with torch.no_grad():
        end, path = operators.trace(*arguments["trace"])
        values, slopes = operators.warp(*arguments["warp"], True)
    for operator, given in [
        (operators.separable, (*arguments["separable"], False)),
        (operators.trace, arguments["trace"]),
        (operators.warp, (*arguments["warp"], True)),
        (operators.lncc, (image.detach().expand_as(warped), warped, *window)),
        (operators.trace_adjoint, (*(x.detach() for x in arguments["trace"][:2]), path, end, True)),
        (operators.warp_adjoint, (slopes, values, (3, 4, 4))),
        (operators.splat, (end, end, (3, 3, 3))),
        (operators.fresh_paths, (Draws(0).position, 2, 3, (2, 4, 4))),
    ]:
        assert set(torch.library.opcheck(operator.default, given).values()) == {"SUCCESS"}
