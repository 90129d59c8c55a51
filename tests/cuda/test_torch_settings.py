"""Whole jobs give the same bits under TF32 and autocast, and use nothing that CUDA refuses in deterministic mode."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch_rules import is_refused, is_rounded

import lddmm_torch as lt
from lddmm_torch import nn, ops
from lddmm_torch.ops import autograd, reference, samples
from lddmm_torch.ops.layout import Placement, index_grid
from lddmm_torch.strings.tube import Tube

pytestmark = pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
SHAPE = 20, 18
ELASTIC = nn.CauchyNavierKernel(3.0, compression=2.0)
BRIEF = {"iterations": (2,), "string_iterations": 1, "keep_failed": True, "device": "cpu"}


def tf32(factor):
    if factor.is_complex():
        return torch.complex(tf32(factor.real), tf32(factor.imag))
    return ((factor.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class Imitation(TorchDispatchMode):
    """Rounds as TF32 does, and refuses as the deterministic mode does."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function.namespace == "lddmm_torch":  # or what our operators call would go unseen
            with self:
                return function.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs)
        if is_refused(function, args, kwargs):
            raise RuntimeError(f"{function} does not have a deterministic implementation")
        return function(*(tree_map_only(torch.Tensor, tf32, args) if is_rounded(function, args) else args), **kwargs)


@pytest.fixture
def unmoved(monkeypatch, brief_verdict):
    """Check that a job's results are the same with all settings against it."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)  # a mode sees only its own thread

    def check(job):
        def results():
            with torch.random.fork_rng([]):
                torch.manual_seed(0)
                return [torch.as_tensor(np.array(x)) if isinstance(x, np.ndarray) else x for x in tree_leaves(job())]

        usual = results()
        with Imitation(), torch.autocast("cpu"):
            torch.testing.assert_close(results(), usual, rtol=0, atol=0)
        assert any(x is not None and torch.as_tensor(x).any() for x in usual)

    return check


@pytest.fixture
def plain(monkeypatch):
    monkeypatch.setattr(ops, "_fused", lambda *_: None)


def with_gradients(output, *inputs):
    return output.detach(), torch.autograd.grad(output.square().sum(), inputs)


def test_the_imitation_rounds_and_refuses(plain, monkeypatch):
    position, field = torch.tensor([[1023.3]]), torch.full((1, 1, 1, 2, 1), 1023.3)
    monkeypatch.setattr(reference, "product", torch.matmul)
    with Imitation():
        assert (position @ torch.ones(1, 1)).item() == 1023.5
        assert autograd.separable(field, (1, 1, 2)).unique().item() == 1023.5
        with pytest.raises(RuntimeError, match="deterministic"):
            position.cumsum(0)


def test_points_on_a_long_axis_stay_in_place():
    placement, ramp = Placement.spanning((1, 1, 1024), (1, 1, 300)), torch.arange(1024.0).view(1, 1, 1, 1, -1)
    nodes = index_grid(placement.nodes, ramp) * (1023 / 299)
    with Imitation(), torch.autocast("cpu"):
        warped, _ = reference.warp(ramp, nodes, placement, torch.eye(4))
    torch.testing.assert_close(warped, ramp, rtol=0, atol=4 * 1024 * torch.finfo().eps)


def test_every_operation_in_plain_torch(unmoved):
    cases = [(getattr(reference, name), arguments) for name, arguments, _ in samples.cases(for_cpu=True)]
    unmoved(lambda: [samples.outcome(*case, torch.device("cpu")) for case in cases])


def test_a_registration_in_plain_torch(unmoved, plain, pair):
    unmoved(lambda: lt.Registration(init="none", **BRIEF)(*pair(SHAPE)).displacement.array)


@pytest.mark.parametrize(
    "settings",
    [
        {"init": "rigid", "similarity": "mi", "error_map": True},
        {"strings": 2, "shooting": True, "time_steps": 2},
        {"strings": 2, "method": "finite-temperature", "optimiser": "gradient"},
        {"strings": 3, "method": "em"},
        {"strings": 2, "noise": nn.GaussianNoise(lt.Grid((9, 9), np.array([[2.0, 1, 0], [-1, 2, 0], [0, 0, 1]])))},
        {"kernel": ELASTIC},
    ],
    ids=lambda settings: " ".join(settings),
)
def test_a_registration(unmoved, pair, settings):
    def job():
        result = lt.Registration(**{"init": "none"} | BRIEF | settings)(*pair(SHAPE))
        spread, error = result.spread and result.spread.tube, result.error
        return [x and x.array for x in (result.displacement, spread, error)], result.verdict.figures

    unmoved(job)


def test_the_check_of_a_given_transform(unmoved, pair):
    shift = lt.AffineTransform(np.array([[1, 0, 0.7], [0, 1, -0.4], [0, 0, 1]]))
    unmoved(lambda: lt.check_transform(*pair(SHAPE), shift, device="cpu").error.array)


@pytest.mark.parametrize("shooting", [False, True])
def test_a_training_step_of_the_flow_layer(unmoved, plain, shooting):
    def job():
        image, momentum = (torch.rand(2, n, *SHAPE, requires_grad=True) for n in (1, 2))
        return with_gradients(lt.FlowLayer(time_steps=2, shooting=shooting)(image, momentum).warped, image, momentum)

    unmoved(job)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_a_training_step_of_the_registration_layer(unmoved, pair, gradient):
    def job():
        images = [torch.tensor(image)[None, None].requires_grad_() for image in pair(SHAPE)]
        layer = lt.RegistrationLayer(iterations=2, time_steps=2, gradient=gradient, noise=0.5)
        return with_gradients(layer(*images).warped, *images, *layer.parameters())

    unmoved(job)


@pytest.mark.parametrize("similarity", [nn.LNCC, nn.MIND, nn.MutualInformation, nn.SquaredDifference])
def test_a_similarity(unmoved, plain, similarity):
    images = torch.rand(2, 1, 1, *SHAPE, requires_grad=True)
    unmoved(lambda: with_gradients(similarity()(*images), images))


@pytest.mark.parametrize("kernel", [ELASTIC, nn.GaussianKernel(3.0), nn.HelmholtzKernel(3.0)])
def test_a_kernel(unmoved, plain, kernel):
    momentum = torch.rand(1, 2, *SHAPE, requires_grad=True)
    unmoved(lambda: with_gradients(kernel(momentum), momentum))


def test_noise_augmentation_and_tubes(unmoved):
    def job():
        noise, tube = nn.BSplineNoise(lt.Grid.regular(SHAPE)), Tube()
        tube.add(noise(torch.randn(3, *noise.shape), 17 * torch.rand(5, 2)))
        return tube.covariance, lt.RandomDiffeomorphism()(torch.rand(1, *SHAPE))

    unmoved(job)


@pytest.mark.parametrize("settings", [{}, {"strings": 2, "method": "em"}], ids=["one", "em"])
def test_shapes(unmoved, monkeypatch, settings):
    monkeypatch.setattr("lddmm_torch.shapes.kernel.can_compile", lambda *_: False)  # as on a GPU
    monkeypatch.setattr("lddmm_torch.shapes.lattice.can_compile", lambda *_: False)
    points = np.array([[0, 0], [1, 0], [0, 1.0]], np.float32)
    unmoved(lambda: lt.match_shapes(points, 1.2 * points + 0.1, iterations=2, time_steps=2, **settings).strings)
