import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn.functional import grid_sample
from torch.utils.checkpoint import checkpoint

from lddmm_torch import InputError, nn
from lddmm_torch.layers import converters
from lddmm_torch.layers.flow import FlowLayer


def bump(size=64):
    x = torch.arange(size, dtype=torch.float64) - size / 2
    return torch.exp(-(x[:, None] ** 2 + x**2) / 60) * torch.tensor([8.0, -5.0]).view(1, 2, 1, 1)


@pytest.mark.parametrize("shape", [(30, 41), (16, 17, 18), (1, 20, 20)])
def test_a_uniform_velocity_translates(shape, randn):
    ndim, moving = len(shape), randn(2, 3, *shape)
    velocities = torch.zeros(2, ndim, *shape)
    velocities[:, -1] = 4
    flow = FlowLayer(spacing=(1, 1, 2)[-ndim:]).eval()(moving, velocities=velocities)
    torch.testing.assert_close(flow.warped[..., 2:], moving[..., :-2], rtol=0, atol=1e-4)
    torch.testing.assert_close(
        (flow.displacement, flow.inverse_displacement), (-velocities, velocities), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("shooting", [False, True])
def test_it_equals_the_modules_it_is_made_like(shooting, randn):
    moving, kernel = randn(1, 1, 64, 64).double(), nn.SumOfGaussiansKernel([4.0], weights=[1 / (32 * math.pi)])
    flow = FlowLayer(sigmas=4, shrink=1, shooting=shooting).eval()(moving, bump())
    velocities = nn.EPDiff(kernel, steps=6)(bump()).velocities if shooting else kernel(bump()).expand(1, 6, 2, 64, 64)
    torch.testing.assert_close(flow.warped, nn.Advection()(moving, velocities), rtol=0, atol=5e-3)
    torch.testing.assert_close(flow.energy, kernel.energy(bump()), rtol=0.03 if shooting else 1e-4, atol=0)


def test_the_inverse_inverts_and_nothing_folds():
    layer = FlowLayer(seed=0)
    flow = layer(torch.zeros(1, 1, 64, 64), 3 * bump())
    grid = converters.to_sampling_grid(flow.displacement)
    round_trip = flow.displacement + grid_sample(flow.inverse_displacement, grid, "bilinear", "border", False)
    assert flow.displacement.abs().max() > 8 and round_trip.abs().mean() < 0.03
    assert nn.JacobianDeterminant()(flow.displacement).min() > 0


def test_every_form_of_input_gives_the_same_flow():
    layer, moving = FlowLayer(sigmas=2).eval(), torch.zeros(1, 1, 64, 64)
    flow = layer(moving, bump())
    coarse = torch.nn.functional.interpolate(bump(), (40, 40), mode="bilinear", align_corners=True)
    for other in [
        layer(moving, bump().expand(1, 4, 2, 64, 64)),
        layer(moving, coarse),
        layer(moving, velocities=flow.velocities),
    ]:
        torch.testing.assert_close(other.displacement, flow.displacement, rtol=0, atol=0.1)
        torch.testing.assert_close(other.energy, flow.energy, rtol=0.02, atol=0)


@pytest.mark.parametrize("shape", [(7, 8), (5, 6, 5)])
def test_gradcheck(shape, randn):
    inputs = [randn(2, n, *shape, dtype=torch.float64).requires_grad_() for n in (2, len(shape))]
    layer, paths = FlowLayer(sigmas=1.5, steps=2), [nn.BrownianPath(0, string) for string in range(2)]
    assert torch.autograd.gradcheck(lambda *x: tuple(layer(*x, noise=paths)), inputs, fast_mode=True)


def test_noise_is_on_in_training_only_unless_asked_for():
    layer, inputs = FlowLayer(amplitude=0.5, seed=1), (torch.zeros(1, 1, 60, 60), torch.zeros(16, 2, 60, 60))
    state = torch.get_rng_state()
    first, second = (layer(*inputs).displacement for _ in range(2))
    assert first.std() == pytest.approx(0.5, rel=0.07)
    assert not torch.equal(first, second) and not torch.equal(first[0], first[1])
    assert torch.equal(FlowLayer(amplitude=0.5, seed=1)(*inputs).displacement, first)
    assert not layer(*inputs, noise=False).displacement.any()
    assert not layer.eval()(*inputs).displacement.any()
    assert layer(*inputs, noise=True).displacement.any()
    assert torch.equal(state, torch.get_rng_state())


def test_the_default_seed_is_that_of_torch():
    def draw(seed):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return FlowLayer()(torch.zeros(1, 1, 8, 8), torch.zeros(1, 2, 8, 8)).displacement

    assert torch.equal(draw(1), draw(1)) and not torch.equal(draw(1), draw(2))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_never_meets_other_noise(reentrant, blobs, randn):
    layer, moving, momentum = FlowLayer(), blobs()[1], randn(2, 2, 20, 24).requires_grad_()
    with pytest.raises(RuntimeError, match="give the layer its paths"):
        checkpoint(lambda m: layer(moving, m).warped, momentum, use_reentrant=reentrant).sum().backward()

    def loss(m):
        return layer(moving, m, noise=[nn.BrownianPath(0), nn.BrownianPath(1)]).warped.sum()

    checkpoint(loss, momentum, use_reentrant=reentrant).backward()
    torch.testing.assert_close(momentum.grad, torch.autograd.grad(loss(momentum), momentum)[0])


def test_torch_func_and_second_derivatives_work(blobs, randn):
    layer, moving = FlowLayer(steps=2).eval(), blobs()[1][:1]
    momentum, direction = 5 * randn(2, 1, 2, 20, 24)

    def loss(m):
        return layer(moving, m).warped.square().sum()

    leaf = momentum.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(leaf), leaf, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient, leaf, direction)
    assert gradient.abs().max() > 1e-3 and curvature.abs().max() > 1e-4
    torch.testing.assert_close(torch.func.jvp(loss, (momentum,), (direction,))[1], (gradient * direction).sum())
    torch.testing.assert_close(torch.func.jvp(torch.func.grad(loss), (momentum,), (direction,)), (gradient, curvature))
    both = torch.func.vmap(loss)(torch.stack([momentum, direction]))
    torch.testing.assert_close(both, torch.stack([loss(momentum), loss(direction)]))


@pytest.mark.parametrize(
    ("backend", "shapes", "training"),
    [("aot_eager", [(20, 24), (15, 18)], False), ("aot_eager", [(8, 9, 10)], True), ("inductor", [(20, 24)], True)],
)
def test_it_compiles_as_one_graph(backend, shapes, training, blobs, randn):
    torch.compiler.reset()
    plain, compiled = (FlowLayer(seed=0, sigmas=2, steps=2).train(training) for _ in range(2))
    if backend == "inductor":
        builder = pytest.importorskip("torch._inductor.cpp_builder")
        try:
            builder.get_cpp_compiler()
        except RuntimeError:
            pytest.skip("Inductor needs a C++ compiler")
    compiled.compile(fullgraph=True, backend=backend)
    for shape in shapes * 2:
        inputs, results = (blobs(shape)[1].requires_grad_(), randn(2, len(shape), *shape).requires_grad_()), []
        for layer in (plain, compiled):
            flow = layer(*inputs)
            results.append((*flow, *torch.autograd.grad(flow.warped.square().sum() + flow.energy.sum(), inputs)))
        torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", [(20, 24), (8, 9, 10)])
@pytest.mark.parametrize("align_corners", [False, True])
def test_converters(shape, align_corners, blobs, randn):
    spacing, moving = (1.0, 2.0, 1.5)[: len(shape)], blobs(shape)[1]
    flow = FlowLayer(spacing=spacing, seed=0)(moving, 20 * randn(2, len(shape), *shape))
    grid = converters.to_sampling_grid(flow.displacement, spacing=spacing, align_corners=align_corners)
    torch.testing.assert_close(grid_sample(moving, grid, "bilinear", "border", align_corners), flow.warped)
    back = converters.from_sampling_grid(grid, spacing=spacing, align_corners=align_corners)
    torch.testing.assert_close(back, flow.displacement)
    voxels = converters.to_voxel_displacement(flow.displacement, spacing=spacing)
    torch.testing.assert_close(converters.from_voxel_displacement(voxels, spacing=spacing), flow.displacement)
    sampled = ndimage.map_coordinates(moving[0, 0], np.indices(shape) + voxels[0].numpy(), order=1, mode="nearest")
    torch.testing.assert_close(torch.from_numpy(sampled), flow.warped[0, 0])


def test_bad_input_is_named():
    moving, momentum = torch.zeros(2, 1, 8, 8), torch.zeros(2, 2, 8, 8)
    for message, call in {
        "either a momentum or velocities": lambda: FlowLayer()(moving),
        r"momentum must be \(batch, 2": lambda: FlowLayer()(moving, moving),
        "moving must be": lambda: FlowLayer()(moving[0], momentum),
        "moving has a batch of 2": lambda: FlowLayer()(moving, torch.zeros(3, 2, 8, 8)),
        "for each of the 2 items": lambda: FlowLayer()(moving, momentum, noise=[nn.BrownianPath()]),
        "amplitude must be": lambda: FlowLayer(amplitude=-1),
        "steps must be": lambda: FlowLayer(steps=0),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_flow_becomes_a_transform_and_a_file_that_warp_as_the_layer_does(blobs, randn, tmp_path):
    from phantoms import centred_grid

    from lddmm_torch import Image, read_transform, to_transform, write_transform

    moving, grid = blobs()[1], centred_grid((20, 24), np.array([1.0, 2.0]), degrees=70, centre=30)
    flow = FlowLayer(spacing=(1, 2)).eval()(moving, 30 * randn(2, 2, 20, 24))
    write_transform(to_transform(flow, grid, item=1), tmp_path / "warp.nii.gz", grid)
    warped = read_transform(tmp_path / "warp.nii.gz").resample(Image(moving[1, 0].numpy(), grid), grid).array
    assert (flow.warped - moving).abs().max() > 0.1
    np.testing.assert_allclose(warped[4:-4, 4:-4], flow.warped[1, 0, 4:-4, 4:-4], atol=1e-4)


def test_released_names_are_other_names_for_the_same_options():
    old = FlowLayer(sigmas=[2, 5], shrink=3, steps=4, amplitude=0.1)
    new = FlowLayer(kernel_widths=[2, 5], map_spacing=3, time_steps=4, noise=0.1)
    assert repr(old) == repr(new) and (new.sigmas, new.shrink, new.steps, new.amplitude) == ((2, 5), 3, 4, old.noise)
    with pytest.raises(TypeError, match="another name"):
        FlowLayer(steps=4, time_steps=4)


def test_an_exported_layer_is_saved_and_loaded(tmp_path):
    layer, inputs = FlowLayer().eval(), (torch.rand(2, 1, 12, 14), torch.randn(2, 2, 4, 4))
    torch.export.save(torch.export.export(layer, inputs), tmp_path / "a.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "a.pt2").module()(*inputs).warped, layer(*inputs).warped)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_gives_each_call_its_own_noise_if_asked():
    def shifts(randomness, seed=1):
        layer, image, momentum = FlowLayer(seed=seed, noise=0.1), torch.zeros(1, 1, 12, 12), torch.zeros(1, 2, 4, 4)
        return torch.func.vmap(lambda _: layer(image, momentum).displacement, randomness=randomness)(torch.zeros(200))

    before, different = torch.get_rng_state(), shifts("different")
    batch = FlowLayer(seed=1, noise=0.1)(torch.zeros(200, 1, 12, 12), torch.zeros(200, 2, 4, 4)).displacement
    assert (
        float(different.std(0).mean() / batch.std(0).mean()) == pytest.approx(1, rel=0.05)
        and shifts("same").std(0).max() < 1e-6
    )
    assert different.equal(shifts("different")) and not different.equal(shifts("different", 2))
    assert torch.get_rng_state().equal(before)
