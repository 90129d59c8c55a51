import math

import numpy as np
import pytest
import torch

from lddmm_torch import Grid, InputError, nn


def positions(shape, spacing=1.0):
    return torch.tensor(Grid.regular(shape, spacing).points()).movedim(-1, 0)


def blob(x, centre, width):
    return torch.exp(-((x.movedim(0, -1) - torch.tensor(centre)) ** 2).sum(-1) / (2 * width**2))


def random(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def smooth(steps, shape, size):
    field = nn.GaussianKernel(4.0)(random(steps, len(shape), *shape))[None]
    return field * size / field.abs().max()


def test_the_integrator_is_second_order():
    x = positions((41, 21), (1.0, 2.0)) - 20
    point = torch.tensor([[[28.0, 20.0]]], dtype=torch.float64)
    exact = 20 + 8 * torch.tensor([math.cos(1), math.sin(1)], dtype=torch.float64)
    advection, rotation = nn.Advection(spacing=(1, 2)), torch.stack([-x[1], x[0]])
    errors = [(advection.points(point, rotation.expand(1, n, 2, 41, 21)) - exact).norm() for n in (4, 8, 16, 32)]
    assert -np.polyfit(np.log([4, 8, 16, 32]), np.log(errors), 1)[0] == pytest.approx(2, abs=0.05)


def test_noise_is_stratonovich_not_ito():
    increments = torch.stack([nn.BrownianPath(0, string).increments(128, ()) for string in range(8)])
    noise = 0.5 * increments[..., None, None, None] * positions((2, 2), 50.0)
    end = nn.Advection(spacing=50).points(torch.ones(1, 1, 2), torch.zeros_like(noise), noise)[:, 0, 0]
    # Itô's solution is smaller by exp(−c²/2), or 12%.
    torch.testing.assert_close(end, torch.exp(0.5 * increments.sum(1)), rtol=3e-3, atol=0)


@pytest.mark.parametrize(("start", "end"), [(0, 1), (0.1, 0.63), (0.9, 0.2), (0.5, 0.5)])
def test_an_image_moves_with_the_flow_between_any_times(start, end):
    x = positions((30, 20), (1.0, 2.0))
    velocities = torch.zeros(1, 4, 2, 30, 20, dtype=torch.float64)
    velocities[:, :, 1] = 3
    moved = nn.Advection(spacing=(1, 2))(x[None], velocities, start=start, end=end)
    torch.testing.assert_close(moved[0, 1, :, 3:-3], x[1, :, 3:-3] - 3 * (end - start))


def test_backwards_undoes_forwards():
    velocities, advection = smooth(8, (32, 32), 6), nn.Advection()
    field = nn.BSplineNoise(Grid.regular((32, 32)), amplitude=0.5, controls=4)
    noise = field(field.draw([nn.BrownianPath()], 8))
    forwards = advection.displacement(velocities, noise, end=0.7)
    assert forwards.abs().max() > 1
    assert advection.map(forwards, velocities, noise, end=0.7)[..., 4:-4, 4:-4].abs().max() < 0.03


def test_2d_equals_3d_on_an_extruded_image():
    image, velocities = random(1, 2, 12, 14), smooth(3, (12, 14), 3)
    volume = image[..., None].expand(-1, -1, -1, -1, 5)
    extruded = torch.cat([velocities, 0 * velocities[:, :, :1]], 2)[..., None].expand(-1, -1, -1, -1, -1, 5)
    for flat, thick in [
        (nn.Advection()(image, velocities), nn.Advection()(volume, extruded)),
        (nn.JacobianDeterminant()(velocities[0]), nn.JacobianDeterminant()(extruded[0])),
        (nn.MomentumMap()(image, image, velocities), nn.MomentumMap()(volume, volume, extruded)[:, :, :2]),
    ]:
        torch.testing.assert_close(thick, flat[..., None].expand_as(thick))


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 4)])
def test_gradcheck(shape):
    image, velocities = random(1, 2, *shape).requires_grad_(), random(2, 2, len(shape), *shape).requires_grad_()
    momentum = (0.1 * random(1, len(shape), *shape)).requires_grad_()
    shooting = nn.EPDiff(nn.GaussianKernel(1.0), steps=2)
    for function, inputs in [
        (lambda i, v: nn.Advection(spacing=1.5)(i, v, end=0.8), (image, velocities)),
        (lambda i, v: nn.MomentumMap()(i, i, v), (image, velocities)),
        (nn.JacobianDeterminant(), (momentum,)),
        (lambda m: tuple(shooting(m)), (momentum,)),
    ]:
        assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def test_the_gradient_converges_to_the_momentum_map():
    def error(size, steps):
        h = 1 / (size - 1)
        x = positions((size, size), h)
        moving, fixed = blob(x, (0.45, 0.5), 0.1)[None, None], blob(x, (0.55, 0.45), 0.12)[None, None]
        bump = blob(x, (0.5, 0.5), 0.2)
        velocities = torch.stack([0.15 * bump, 0.5 * bump * (x[1] - 0.5)]).repeat(1, steps, 1, 1, 1).requires_grad_()
        field = nn.BSplineNoise(Grid.regular((size, size), h), amplitude=0.02, controls=4).double()
        noise = field(field.draw([nn.BrownianPath(1)], steps))
        warped = nn.Advection(spacing=h)(moving, velocities, noise)
        (gradient,) = torch.autograd.grad(nn.SquaredDifference(spacing=h)(fixed, warped), velocities)
        with torch.no_grad():
            kernel = nn.GaussianKernel(0.08, spacing=h)
            expected = -kernel(nn.MomentumMap(spacing=h)(moving, warped - fixed, velocities, noise)[0])
            return (kernel(gradient[0]) * steps / h**2 - expected).norm() / expected.norm()

    coarse, fine = error(24, 4), error(96, 16)
    assert fine < 0.01 and fine < coarse / 4


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_determinant_of_a_linear_map_on_an_oblique_grid(ndim):
    affine, matrix = torch.eye(ndim + 1).double(), torch.eye(ndim) + 0.3 * random(ndim, ndim)
    affine[:-1] = random(ndim, ndim + 1)
    spacing = (1.0, 2.0, 0.5)[:ndim]
    oblique, regular = Grid((4, 5, 6)[:ndim], affine.numpy()), Grid.regular((4, 5, 6)[:ndim], spacing)
    for grid, module in [
        (oblique, nn.JacobianDeterminant(grid=oblique)),
        (regular, nn.JacobianDeterminant(spacing=spacing)),
    ]:
        x = torch.tensor(grid.points())
        found = module((x @ matrix.T - x).movedim(-1, 0)[None])
        torch.testing.assert_close(found, matrix.det().expand(1, 1, *grid.shape))


def bump_momentum(shape, spacing):
    x = positions(shape, spacing)
    return torch.stack([0.035 * blob(x, (28, 32), 5), 0.02 * blob(x, (34, 28), 5)])[None]


def test_shooting_conserves_energy_and_momentum():
    kernel, momentum = nn.GaussianKernel(8.0, spacing=(1, 0.8)), bump_momentum((64, 80), (1, 0.8))
    momentum = 2 * momentum
    shot = nn.EPDiff(kernel, steps=16)(momentum)
    assert shot.displacement.abs().max() > 6
    assert (shot.momenta[:, -1] - momentum).norm() > 0.5 * momentum.norm()
    torch.testing.assert_close(kernel.energy(shot.momenta[0]), kernel.energy(momentum).expand(16), rtol=0.01, atol=0)
    torch.testing.assert_close(shot.momenta[0, -1].sum((1, 2)), momentum[0].sum((1, 2)), rtol=0.02, atol=0)
    torch.testing.assert_close(shot.energy, kernel.energy(momentum), rtol=0.01, atol=0)


def test_shooting_solves_the_differential_form():
    kernel, steps = nn.GaussianKernel(8.0), 16
    shot = nn.EPDiff(kernel, steps=steps)(bump_momentum((64, 64), 1.0))
    m, u = shot.momenta[0, 8], shot.velocities[0, 8]
    dm, du = (torch.stack(torch.gradient(f, dim=(1, 2))) for f in (m, u))
    expected = -((u[:, None] * dm).sum(0) + (du * m).sum(1) + m * (du[0, 0] + du[1, 1]))
    found = (shot.momenta[0, 12] - shot.momenta[0, 4]) * steps / 8
    assert (found - expected).norm() < 0.06 * expected.norm()


def test_uniform_noise_translates_the_geodesic():
    shooting, momentum = nn.EPDiff(nn.GaussianKernel(8.0), steps=8), bump_momentum((64, 64), 1.0)
    noise = torch.zeros(2, 8, 2, 64, 64)
    noise[1, 0, 1], noise[1, 3, 1] = -2, 5
    shot = shooting(momentum, noise)
    torch.testing.assert_close(shot.velocities[:1], shooting(momentum).velocities)
    torch.testing.assert_close(shot.velocities[1, -1, ..., 3:], shot.velocities[0, -1, ..., :-3], rtol=0, atol=0.02)
    traced = nn.Advection().displacement(shot.velocities, noise, start=1, end=0)
    torch.testing.assert_close(traced, shot.displacement, rtol=0, atol=0.08)


def test_bad_arguments_are_named():
    velocities = torch.zeros(2, 3, 2, 5, 5)
    with pytest.raises(InputError, match="times must lie in"):
        nn.Advection().displacement(velocities, end=1.5)
    with pytest.raises(InputError, match="image has a batch of 3"):
        nn.Advection()(torch.zeros(3, 1, 5, 5), velocities)
    with pytest.raises(InputError, match="noise must have shape"):
        nn.EPDiff(nn.GaussianKernel(1.0))(velocities[:, 0], velocities)
