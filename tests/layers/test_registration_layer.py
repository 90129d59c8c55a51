import warnings

import pytest
import torch

from lddmm_torch import InputError, nn
from lddmm_torch.layers.flow import FlowLayer
from lddmm_torch.layers.registration import RegistrationLayer

PATHS = [nn.BrownianPath(0, string) for string in range(2)]


@pytest.mark.parametrize("shape", [(20, 24), (12, 13, 14)])
@pytest.mark.parametrize("options", [{}, {"gradient": "unrolled"}, {"similarity": nn.LNCC()}])
def test_it_registers(shape, options, blobs):
    # Balls with edges: to LNCC, any two smooth slopes match.
    fixed, moving = (torch.sigmoid(12 * (blob - 0.4)) for blob in blobs(shape))
    flow = RegistrationLayer(**options)(fixed, moving)
    assert (flow.warped - fixed).square().sum() < 0.3 * (moving - fixed).square().sum()
    assert nn.JacobianDeterminant()(flow.displacement).min() > 0


def test_lengths_are_in_world_units(blobs):
    unit, wide = (RegistrationLayer(spacing=h, iterations=10)(*blobs()) for h in (1, 4))
    torch.testing.assert_close(wide.displacement, 4 * unit.displacement, rtol=0, atol=1e-2)


def test_gradients_equal_differences_of_whole_solves(blobs):
    fixed, moving = blobs((32, 32))
    ramp = torch.linspace(-1, 1, 32)

    def outcome(layer, change):
        changed = {
            "log_lambda": layer.log_lambda + change[0],
            "log_weights": layer.log_weights + change[1] * torch.tensor([1.0, -1.0]),
            "amplitude": layer.amplitude + change[2],
        }
        images = fixed * (1 + change[3] * ramp), moving * (1 + change[4] * ramp)
        flow = torch.func.functional_call(layer, changed, images, {"noise": PATHS})
        return torch.stack([flow.energy[0], (flow.displacement[0, 1] * fixed[0, 0]).sum()])

    options = {"lambda_": 0.03, "amplitude": 0.5, "controls": 4, "iterations": 60}
    layers = [RegistrationLayer(gradient=g, **options) for g in ("implicit", "unrolled")]
    with torch.no_grad():
        expected = torch.stack([outcome(layers[0], h) - outcome(layers[0], -h) for h in 0.1 * torch.eye(5)], 1) / 0.2
    change = torch.zeros(5, requires_grad=True)
    for layer in layers:
        energy, motion = (torch.autograd.grad(x, change, retain_graph=True)[0] for x in outcome(layer, change))
        torch.testing.assert_close(energy, expected[0], rtol=0.03, atol=0.005 * expected[0].abs().max())
        torch.testing.assert_close(motion, expected[1], rtol=0.1, atol=0.02 * expected[1].abs().max())


def test_gradients_reach_a_similarity_s_parameters(blobs):
    class Weighted(nn.SquaredDifference):
        def __init__(self):
            super().__init__()
            self.log_gain = torch.nn.Parameter(torch.zeros(()))

        def forward(self, fixed, warped, mask):
            return super().forward(fixed, warped, mask) * self.log_gain.exp()

    layer = RegistrationLayer(similarity=Weighted(), iterations=10)
    flow = layer(*blobs())
    (flow.energy.sum() + flow.displacement.square().sum()).backward()
    # Only gain/λ² matters.
    torch.testing.assert_close(-2 * layer.similarity.log_gain.grad, layer.log_lambda.grad, rtol=1e-3, atol=0)


def test_only_unrolling_keeps_more_for_more_iterations(blobs):
    def kept(gradient, iterations):
        sizes = {}

        def keep(tensor):
            sizes[id(packed := tensor.detach())] = tensor.numel()
            return Kept(packed)

        class Kept:
            def __init__(self, tensor):
                self.tensor = tensor

            def __del__(self):
                del sizes[id(self.tensor)]

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda kept: kept.tensor):
            flow = RegistrationLayer(gradient=gradient, iterations=iterations)(*blobs())
        assert flow.warped.requires_grad
        return sum(sizes.values())

    assert kept("implicit", 3) == kept("implicit", 12)
    assert kept("unrolled", 3) < kept("unrolled", 12)


def test_a_prediction_is_the_start(blobs, randn):
    moving, momentum = blobs()[1], torch.ones(2, 2, 10, 12) * torch.tensor([6.0, -4.0]).view(2, 1, 1)
    fixed = FlowLayer().eval()(moving, momentum).warped
    layer = RegistrationLayer(iterations=1, gradient="unrolled", lambda_=0.003)
    started = layer(fixed, moving, momentum.requires_grad_())
    assert (started.warped - fixed).norm() < 0.2 * (layer(fixed, moving).warped - fixed).norm()
    assert torch.autograd.grad(started.displacement.sum(), momentum)[0].abs().sum() > 1


def test_a_mask_hides_a_difference(blobs):
    fixed, moving = blobs()
    flow = RegistrationLayer()(
        torch.cat([fixed[..., :12], moving[..., 12:]], 3), moving, mask=torch.arange(24).expand(1, 1, 20, 24) >= 12
    )
    assert flow.displacement.abs().max() < 1e-3


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_blank_and_unused_items_have_finite_gradients(gradient, blobs):
    fixed, moving = (torch.cat([image, 0 * image[:1]]).requires_grad_() for image in blobs())
    flow = RegistrationLayer(gradient=gradient, iterations=6)(fixed, moving)
    (flow.warped[0].square().sum() + flow.displacement[2].sum()).backward()
    assert fixed.grad.isfinite().all() and fixed.grad[0].any() and not fixed.grad[1:].any()


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
@pytest.mark.parametrize("field", ["energy", "warped"])
def test_what_cannot_be_differentiated_raises(gradient, field, blobs):
    fixed, moving = blobs()
    layer = RegistrationLayer(gradient=gradient, iterations=2)

    def loss(image):
        return getattr(layer(fixed, image), field).sum()

    with pytest.raises(RuntimeError, match=r"neither torch\.func"):
        torch.func.jvp(loss, (moving,), (fixed,))
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(loss(moving.requires_grad_()), moving, create_graph=True)


def test_it_runs_inside_a_compiled_model(blobs):
    layer, (fixed, moving) = RegistrationLayer(iterations=3), blobs()

    def loss(image):
        return layer(fixed, image.sqrt()).warped.square().sum()

    moving.requires_grad_()
    results = [torch.autograd.grad(f(moving), moving) for f in (loss, torch.compile(loss, backend="aot_eager"))]
    torch.testing.assert_close(*results)


def test_bad_input_is_named(blobs):
    fixed, moving = blobs()
    for message, call in {
        "fixed has shape": lambda: RegistrationLayer()(fixed[..., 1:], moving),
        "start has 3 times": lambda: RegistrationLayer()(fixed, moving, torch.zeros(2, 3, 2, 5, 5)),
        "has no amplitude": lambda: RegistrationLayer()(fixed, moving, noise=True),
        "gradient must be": lambda: RegistrationLayer(gradient="exact"),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_gradient_that_does_not_hold_is_warned_of_and_a_true_one_is_not(blobs):
    class Misleading(nn.SquaredDifference):
        def forward(self, fixed, warped, mask):
            return super().forward(2 * fixed.detach() - fixed, warped, mask)  # the same value, and the opposite slope

    def backward(similarity):
        fixed, moving = blobs()
        layer = RegistrationLayer(similarity=similarity, iterations=10).requires_grad_(False)
        layer(fixed.requires_grad_(), moving).displacement.square().sum().backward()

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        backward(nn.SquaredDifference())
    with pytest.warns(RuntimeWarning, match="may not be a direction of descent"):
        backward(Misleading())


def test_released_names_are_other_names_for_the_same_options(blobs):
    old = RegistrationLayer(sigmas=[2, 5], shrink=3, steps=2, amplitude=0.1, iterations=3, seed=0)
    new = RegistrationLayer(kernel_widths=[2, 5], map_spacing=3, time_steps=2, noise=0.1, iterations=3, seed=0)
    assert (old.kernel_widths, old.map_spacing, old.time_steps) == (new.sigmas, new.shrink, new.steps) == ((2, 5), 3, 2)
    assert torch.equal(old(*blobs()).displacement, new(*blobs()).displacement)


def test_each_item_says_how_its_descent_has_ended(blobs):
    short, long = (RegistrationLayer(iterations=n, lambda_=0.1)(*blobs()).convergence for n in (2, 200))
    assert [end.status for end in short + long] == ["out of iterations"] * 2 + ["converged"] * 2
    assert max(end.residual for end in long) < 0.02 < min(end.residual for end in short)
