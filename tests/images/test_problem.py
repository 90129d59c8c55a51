"""The solver's hand-written gradient, and its parts, against independent forms."""

import numpy as np
import pytest
import torch
from phantoms import pair, probes

from lddmm_torch import Registration, nn
from lddmm_torch.geometry.orientation import Orientation, lift_points, lower_grid
from lddmm_torch.images import model
from lddmm_torch.images.kernels import default_kernel
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.normalise import intensity_range, prepare_pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.uncertainty.noise import StringNoise, default_noise
from lddmm_torch.matching.guides import Guides
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn import fields
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.ops.layout import Placement, Support, Workspace, index_grid


def problem_for(ndim, guided=False, kernel=None, **options):
    settings, grid = Settings(**options), pair(ndim)[0].grid
    pyramid = Pyramid(*(Volume.on(torch.device("cpu"), x) for x in prepare_pair(*map(Subject, pair(ndim)), settings)))
    points, unit = lift_points(probes(ndim)[:5]), pyramid.unit
    modules = kernel or default_kernel(settings, unit), model.default_similarity(settings, unit)
    guides = Guides(points, points * 1.1, 0.1) if guided else None
    solver = Solver(pyramid, model.model_of(settings, *modules, pyramid), guides=guides)
    problem = solver.problem(model.plan_of(settings, pyramid, Orientation.standard(grid)).stages[-1])
    problem.draw_noise = StringNoise(default_noise(lower_grid(pyramid.box, grid), 0.5, 9), problem, 0)
    return problem


def random_state(problem, seed):
    state = problem.at_rest()
    state[..., 3 - problem.mismatch.level.ndim : 3].normal_(generator=torch.Generator().manual_seed(seed))
    return state


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"similarity": "mi"},
        {"similarity": "mind"},
        {"similarity": "ssd", "symmetric": True},
        {"guided": True},
        {"shooting": True, "optimiser": "lbfgs"},
        {"kernel": nn.CauchyNavierKernel(2.0, compression=1.0)},
    ],
    ids=str,
)
def test_the_gradient_is_that_of_the_energy_under_noise(ndim, options):
    problem = problem_for(ndim, **options)
    state, noise = 0.4 * random_state(problem, 0), problem.draw_noise([0], 0)
    problem.mismatch.calibrate(problem.nodes(state))
    gradient = problem.evaluate(state, noise).gradient
    along = gradient / gradient.norm() + 0.5 * random_state(problem, 1) / random_state(problem, 1).norm()
    above, below = (problem.evaluate(state + sign * 0.02 * along, noise).energy.item() for sign in (1, -1))
    assert (above - below) / 0.04 == pytest.approx((gradient * along).sum().item(), rel=0.02)


class Smoothing(torch.nn.Module):
    def forward(self, momentum):
        return 7 * fields.blur(momentum, (3.0, 2.0))


@pytest.mark.parametrize(
    ("kernel", "error"),
    [
        # Control points one width apart give a Gaussian to 3%.
        (nn.SumOfGaussiansKernel([4.0, 7.0], weights=[0.3, 0.7], spacing=(1, 1.5)), 0.03),
        (nn.HelmholtzKernel(2.0, spacing=(1, 1.5)), 1e-3),
        (nn.CauchyNavierKernel(2.0, compression=2.0, spacing=(1, 1.5)), 1e-3),
        (Smoothing(), 1e-3),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_root_times_its_transpose_is_the_kernel_with_a_peak_of_one(kernel, error):
    lattice = Lattice((61, 47), (1.0, 1.5), (61, 47))
    root = kernel.root(lattice, 1) if isinstance(kernel, nn.Kernel) else model.spectral_root(kernel, lattice, 1)
    impulse, state = torch.zeros(1, 1, 1, 61, 47, 4), torch.zeros(1, sum(root.sizes), 4)
    impulse[0, 0, 0, 30, 22, 1] = 1
    root.add_transpose(impulse, state)
    root.synthesise(state, response := torch.zeros_like(impulse))
    expected = kernel(impulse[0, :, 0, ..., 1:3].movedim(-1, 1))[0].movedim(0, -1)
    response = response[0, 0, 0, ..., 1:3]
    torch.testing.assert_close(response / response.max(), expected / expected.max(), atol=error, rtol=0)
    assert response.max() == pytest.approx(1, abs=0.1)


def test_the_solver_s_momenta_are_those_of_the_formula():
    shape, steps = (48, 52), 4
    x = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij")).float()
    moving, fixed = (torch.exp(-(x - centre).square().sum(0) / 60)[None, None] for centre in (23, 26))
    velocities = torch.stack([1.5 * torch.sin(x.flip(0) / 9 + step / 3) for step in range(steps)])[None]
    momentum_map, increments = nn.MomentumMap(), fields.to_lanes(velocities / steps, (1, 1))
    start = index_grid((1, *shape), x)
    path = momentum_map.advection.trace(increments, start, True)
    back = fields.from_lanes(path[:, -1] - start, (1, 1)).requires_grad_()
    residual = fields.sample(moving, back, (1, 1)) - fixed
    force = fields.to_lanes(torch.autograd.grad(residual.square().sum() / 2, back)[0], (1, 1))
    found = -fields.from_lanes(momentum_map.adjoint(increments, start, path, force, Workspace()), (1, 1))
    expected = momentum_map(moving, residual.detach(), velocities)
    assert fields.blur(found - expected, (2, 2)).norm() < 0.05 * fields.blur(expected, (2, 2)).norm()


def test_paired_strings_have_opposite_noise_with_a_part_along_the_velocity():
    problem = problem_for(2)
    found = problem.increments(0.1 * random_state(problem, 0), None).clone()
    paired = StringNoise(problem.draw_noise.field, problem, 0, found)
    assert torch.equal(paired([2], 0), -paired([3], 0)) and not torch.equal(paired([0], 0), paired([2], 0))
    torch.testing.assert_close(paired([2], 0) - problem.draw_noise([1], 0), 0.35 * found, rtol=0.01, atol=1e-6)
    huge = StringNoise(problem.draw_noise.field, problem, 0, 1e4 * found).along_velocity
    assert huge.sum(1).norm(dim=-1).max() < 3.001


def test_the_noise_has_the_stated_size_everywhere():
    problem = problem_for(2)
    rest = problem.at_rest()
    sums = torch.stack([problem.increments(rest, problem.draw_noise([j], 0)).sum(1)[0, 0] for j in range(1500)])
    deviation = sums[..., 1:3].std(0)
    assert deviation.mean() == pytest.approx(0.5, rel=0.02) and (deviation / 0.5 - 1).abs().max() < 0.08


def test_reparametrising_evens_the_speed_and_keeps_the_map():
    problem = problem_for(2, time_steps=8)
    state = 0.3 * random_state(problem, 0)
    for block in problem.root.split(state):
        block.copy_(block[:, :1] * torch.linspace(0.1, 2, 8).view(8, 1, 1, 1, 1))
    even = problem.reparametrise(state)
    assert even.square().sum() < 0.85 * state.square().sum()
    torch.testing.assert_close(problem.nodes(state).clone(), problem.nodes(even), atol=0.02, rtol=0)


def test_supports_cover_what_they_must():
    from scipy.ndimage import binary_dilation

    mask = np.random.default_rng(0).random((9, 12, 15)) > 0.99
    support, cpu = Support.around(mask), torch.device("cpu")
    grown = binary_dilation(support.mask(cpu).numpy(), np.ones((3, 5, 3)))
    np.testing.assert_array_equal(support.dilated((1, 2, 1)).spans, Support.around(grown).spans)
    placement = Placement.spanning(mask.shape, (4, 7, 6))
    touched = np.einsum("zyx,za,yb,xc->abc", support.mask(cpu).numpy(), *(band.matrix for band in placement.bands)) > 0
    np.testing.assert_array_equal(support.on_nodes(placement).spans, Support.around(touched).spans)


def test_the_symmetric_start_image_minimises_the_mismatch_at_both_ends():
    """Minimised here by brute force, one voxel at a time, with the determinant taken from the map's points."""
    fixed, moving = pair()
    result = Registration(init="none", symmetric=True, similarity="ssd", stiffness=20)(fixed, moving)
    ends = result.inverse.map_points(moving.grid.points().reshape(-1, 2)).reshape(*moving.grid.shape, 2)
    d = np.linalg.det(np.stack(np.gradient(ends, axis=(0, 1)), -1))[..., None]
    gain = intensity_range(moving.array)[1] / intensity_range(fixed.array)[1]
    pulled, trials = gain * result.inverse.resample(fixed, moving.grid).array[..., None], np.linspace(0, 1.1, 1101)
    best = trials[((trials - moving.array[..., None]) ** 2 + d * (trials - pulled) ** 2).argmin(-1)]
    assert np.abs(best - moving.array).max() > 0.05
    np.testing.assert_allclose(result.string(0).array, best, atol=2e-3)


def test_merged_controls_give_the_same_kernel_and_keep_what_the_nodes_cannot_see():
    from lddmm_torch.nn.lattice import Lattice
    from lddmm_torch.nn.roots import gaussian_root

    coarse, fine = (gaussian_root(Lattice((41, 33), (1.0, 1.0), n), 1, [2.0], [1.0]) for n in ((11, 9), (41, 33)))
    assert coarse.sizes == [11 * 9] and fine.sizes[0] > 2 * coarse.sizes[0]

    def velocity(root, state):
        root.synthesise(state, out := torch.zeros(1, 1, 1, *root.lattice.nodes, 4))
        return out

    start = fine.split(state := torch.randn(1, fine.sizes[0], 4, generator=torch.Generator().manual_seed(0)))
    merged = coarse.prolonged(start)
    torch.testing.assert_close(velocity(coarse, merged), velocity(fine, state)[..., ::4, ::4, :], atol=0.01, rtol=0)
    torch.testing.assert_close(coarse.coefficients(merged, start), start)
    least = fine.prolonged(coarse.coefficients(merged))
    assert float(least.norm()) == pytest.approx(float(merged.norm()), rel=1e-3)
    torch.testing.assert_close(velocity(fine, least)[..., ::4, ::4, :], velocity(coarse, merged), atol=0.01, rtol=0)
