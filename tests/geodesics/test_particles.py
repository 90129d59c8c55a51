"""EPDiff of images against that of landmarks, closed forms and conservation laws."""

import math

import numpy as np
import pytest
import torch

from lddmm_torch import FlowLayer, Grid, LandmarkShooting, RegistrationError, RegistrationWarning, nn, sample_images
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.nn.metrics import GaussianMetric
from lddmm_torch.nn.particles import ParticleMesh
from lddmm_torch.ops import cpu, reference


@pytest.mark.parametrize("shape", [(7, 8, 9), (1, 30, 12), (3, 1, 5), (4, 6, 1)])
def test_the_fused_operations_equal_the_reference_at_any_threads(shape):
    draw = torch.Generator().manual_seed(0)
    field, points, momenta = (torch.randn(2, *size, 4, generator=draw) for size in (shape, [9000], [9000]))
    field[..., 3] = momenta[..., 3] = 0
    before, gain = torch.get_num_threads(), (1.0, 0.5, 2.0)
    for name, arguments in (
        ("deposit", (momenta, 6 * points, shape, gain)),
        ("gather", (field, 6 * points, momenta, gain)),
    ):
        found = []
        for threads in 1, 5, before:
            torch.set_num_threads(threads)
            found.append(getattr(cpu, name)(*arguments))
        torch.testing.assert_close(found[0], found[1], rtol=0, atol=0)
        torch.testing.assert_close(found[0], getattr(reference, name)(*arguments), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("nodes", "spacing"), [((30, 34), (1.0, 1.5)), ((5, 14, 12), (6.0, 2.0, 2.0))])
def test_the_metric_is_the_plain_sum_of_gaussians_and_is_inverted(nodes, spacing):
    widths, weights = (16.0, 4.0, 2.0), (0.1, 0.3, 1.0)
    metric, grid = GaussianMetric(nodes, spacing, widths, weights), Grid.regular(nodes, spacing)
    momenta = torch.randn(1, *(1, *nodes)[-3:], 4, generator=torch.Generator().manual_seed(0))
    squares = torch.cdist(*[torch.tensor(grid.points().reshape(-1, len(nodes)))] * 2).square()
    matrix = sum(weight * torch.exp(-squares / (2 * width**2)) for width, weight in zip(widths, weights, strict=True))
    velocity = (matrix @ momenta.view(-1, 4).double()).view_as(momenta).float()
    assert (metric(momenta) - velocity).norm() < 3e-3 * velocity.norm()
    assert (metric(metric.solve(velocity, 1e-3)) - velocity).norm() < 0.01 * velocity.norm()


@pytest.mark.parametrize("ndim", [2, 3])
def test_particles_follow_the_geodesic_of_landmarks(ndim):
    nodes, places = (24,) * ndim, np.array([[8, 9, 11], [14, 12, 12], [10, 15, 9]])[:, :ndim]
    pushes = torch.tensor([[5.0, 2, 1], [-4, 1, 0], [1, -3, 2]])[:, :ndim]
    mesh = ParticleMesh(GaussianMetric(nodes, [1.0] * ndim, [3.0], [1.0]), nodes, [1.0] * ndim)
    momenta, rows = torch.zeros(1, math.prod(nodes), 4), np.ravel_multi_index(places.T, nodes)
    momenta[0, rows, 3 - ndim : 3] = pushes
    shot, exact = (
        mesh.shoot(momenta, 40),
        LandmarkShooting(3.0, time_steps=200)(torch.tensor(places)[None], pushes[None]),
    )
    torch.testing.assert_close(
        shot.positions[0, rows, 3 - ndim : 3], exact.positions[0, -1], rtol=0, atol=0.01 * 5
    )  # 1% of the push
    torch.testing.assert_close(shot.squared_speeds, 2 * exact.energy.expand(1, 41), rtol=0.01, atol=0)


def test_one_landmark_moves_straight_and_two_meet_as_the_closed_form_says():
    layer = LandmarkShooting(1.0, time_steps=400)
    push = torch.tensor([[[0.3, -2.0]]], dtype=torch.float64)
    torch.testing.assert_close(layer(torch.zeros(1, 1, 2), push).positions[0, -1], push[0])
    # Head on, H = p²(1 − k) is kept and the gap r closes at 2√(H(1 − k)), with k = exp(−r²/2).
    points = torch.tensor([[[-1.5, 0], [1.5, 0]]], dtype=torch.float64)
    path = layer(points, -points)
    gaps = np.linspace(float(path.positions[0, -1, :, 0].diff()), 3, 20001)
    energy = 1.5**2 * (1 - math.exp(-4.5))
    assert float(path.energy) == pytest.approx(energy, rel=1e-4)
    assert np.trapezoid(1 / (2 * np.sqrt(energy * (1 - np.exp(-(gaps**2) / 2)))), gaps) == pytest.approx(1, rel=1e-4)


def test_landmarks_keep_their_momentum_and_their_angular_momentum_and_are_differentiable():
    draw = torch.Generator().manual_seed(0)
    points, momenta = (torch.randn(2, 5, 3, generator=draw, dtype=torch.float64, requires_grad=True) for _ in "qp")
    path = LandmarkShooting(1.0, time_steps=200)(points, momenta)
    for kept in path.momenta.sum(2), torch.linalg.cross(path.positions, path.momenta).sum(2):
        torch.testing.assert_close(kept[:, -1], kept[:, 0], rtol=0, atol=1e-3)
    assert torch.autograd.gradcheck(lambda q, p: LandmarkShooting(1.0, time_steps=2)(q, p), (points, momenta))


def pushing(pixels, kernel):
    y, x = np.indices((96, 64)) - 30
    momentum = torch.zeros(1, 2, 96, 64)
    momentum[0, 0] = torch.tensor(np.exp(-(x * x + y * y) / 32))
    return momentum * pixels / kernel(momentum).max()


@pytest.mark.parametrize("pixels", [3, 20, 30])
def test_a_large_momentum_keeps_its_energy_and_its_image(pixels):
    kernel = nn.GaussianKernel(4)
    shot = nn.EPDiff(kernel)(momentum := pushing(pixels, kernel))
    energies = (shot.velocities * shot.momenta).sum((2, 3, 4))[0] / 2
    torch.testing.assert_close(energies, kernel.energy(momentum).expand(10), rtol=0.01, atol=0)
    assert shot.displacement.abs().max() > 0.7 * pixels
    ramp = np.indices((96, 64))[0].astype(np.float32)
    (image,) = sample_images(ramp, samples=1, momentum=momentum, kernel_width=4, noise=0, time_steps=10)
    assert np.abs(image.array - ramp - shot.displacement[0, 0].numpy()).mean() < 0.01


def test_a_drift_that_is_not_mended_is_named():
    kernel = nn.GaussianKernel(4)
    with pytest.warns(RegistrationWarning, match="drifts"):
        nn.EPDiff(kernel)(pushing(12, kernel))
    with pytest.raises(RegistrationError, match="cannot keep its energy"):
        nn.EPDiff(kernel)(pushing(1e5, kernel))


@pytest.mark.parametrize(("map_spacing", "tolerance"), [(1, 0.01), (2, 0.05)])
@pytest.mark.parametrize("kernel", [nn.GaussianKernel(4), nn.HelmholtzKernel(3.0)], ids=type)
def test_a_kernel_means_the_same_to_the_layer(kernel, map_spacing, tolerance):
    momentum = pushing(2, kernel).requires_grad_()
    layer = FlowLayer(kernel=kernel, shooting=True, time_steps=10, map_spacing=map_spacing).eval()
    flow, shot = layer(momentum[:, :1], momentum), nn.EPDiff(kernel)(momentum)
    assert (flow.displacement - shot.displacement).norm() < tolerance * shot.displacement.norm()
    torch.testing.assert_close(flow.energy, shot.energy, rtol=2 * tolerance, atol=0)


def test_a_noise_module_means_the_same_to_the_layer_and_to_a_sample():
    grid = Grid.regular((40, 36))
    noise, ramp = (
        nn.GaussianNoise(grid, amplitude=torch.tensor([1.5, 0]).view(2, 1, 1)),
        np.indices(grid.shape)[0] * 1.0,
    )
    still = torch.zeros(1, 2, *grid.shape)
    moved = nn.Advection().displacement(
        still.expand(1, 6, -1, -1, -1), noise(noise.draw([BrownianPath(3)], 6)), start=1, end=0
    )
    flow = FlowLayer(noise=noise, map_spacing=1)(still[:, :1], still, noise=[BrownianPath(3)])
    (sample,) = sample_images(ramp, samples=1, noise=noise, time_steps=6, seed=3)
    torch.testing.assert_close(flow.displacement, moved, rtol=0, atol=1e-4)
    assert moved[0, 0].abs().max() > 1 and not moved[0, 1].any()
    np.testing.assert_allclose((sample.array - ramp)[6:-6], moved[0, 0, 6:-6], atol=1e-3)
