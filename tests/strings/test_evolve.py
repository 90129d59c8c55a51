"""The string methods on a linear problem, where every answer has a closed form."""

import pytest
import torch

from lddmm_torch import InputError
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.strings.em import Sampling, effective_sample_size, tempering_for
from lddmm_torch.strings.evolve import evolve
from lddmm_torch.strings.gradient import GradientSteps
from lddmm_torch.strings.lbfgs import LBFGS
from lddmm_torch.strings.nesterov import Nesterov
from lddmm_torch.strings.problem import Evaluation
from lddmm_torch.strings.reparametrise import constant_speed
from lddmm_torch.strings.tube import Tube

NESTEROV = Nesterov(reach=lambda change: change.abs().amax(1))


class Linear:
    """Three points that each move by k·p + σW towards a target at distance one."""

    k = torch.tensor([0.2, 1.0, 5.0], dtype=torch.float64)

    def __init__(self, lam=0.5, sigma=0.3):
        self.lam, self.sigma = lam, sigma

    def draw_noise(self, strings, draw):
        return torch.cat([BrownianPath(0, string, draw).increments(1, (3,)) for string in strings])

    def evaluate(self, state, noise):
        miss = self.k * state - 1 + (0 if noise is None else self.sigma * noise)
        mismatch = miss.square().sum(1) / (2 * self.lam**2)
        return Evaluation(self.inner(state, state, state) / 2, mismatch, state + miss / self.lam**2)

    def inner(self, state, a, b):
        return (a * self.k * b).sum(1)

    def reparametrise(self, state):
        return 2 * state


def run(problem, strings, rows=None, **options):
    return evolve(problem, torch.zeros(rows or len(strings), 3, dtype=torch.float64), strings=strings, **options)


@pytest.mark.parametrize(("stepper", "lam"), [(GradientSteps(), 0.5), (LBFGS(), 0.5), (LBFGS(), 1e-3)])
def test_fixed_noise_finds_each_minimum_alone_or_in_a_batch(stepper, lam):
    problem = Linear(lam)
    options = {"method": "zero-temperature", "stepper": stepper, "iterations": 300, "tolerance": 1e-12}
    batch = run(problem, range(5), **options)
    exact = (1 - problem.sigma * problem.draw_noise(range(5), 0)) / (problem.k + lam**2)
    assert batch.converged.all() and len(batch.energy) < 300
    assert (batch.energy.diff(dim=0) <= 0).all()
    torch.testing.assert_close(batch.state, exact, rtol=0, atol=1e-4)
    assert torch.equal(run(problem, [3], **options).state[0], batch.state[3])


@pytest.mark.parametrize("lam", [0.5, 1e-3])
def test_accelerated_steps_find_each_minimum_and_its_derivative(lam):
    problem = Linear(lam, torch.tensor(0.3, dtype=torch.float64, requires_grad=True))
    options = {"method": "zero-temperature", "stepper": NESTEROV, "iterations": 200}
    found, noise = run(problem, range(3), **options).state, problem.draw_noise(range(3), 0)
    exact = (1 - problem.sigma * noise) / (problem.k + lam**2)
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-4)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.sum(), problem.sigma) for x in (found, exact)), rtol=1e-3, atol=0
    )
    assert torch.equal(run(problem, [1], **options).state[0], found[1])


@pytest.mark.parametrize("stepper", [GradientSteps(), NESTEROV])
@pytest.mark.parametrize("lam", [1.0, 0.01])
def test_steps_are_controlled_under_fresh_noise(lam, stepper):
    problem = Linear(lam, sigma=0.05)
    cloud = run(problem, range(16), method="finite-temperature", stepper=stepper, iterations=400)
    torch.testing.assert_close(cloud.state.mean(0), 1 / (problem.k + lam**2), rtol=0.05, atol=0)
    assert cloud.next_draw == 400


def test_em_is_the_same_in_chunks_and_reports_tempering():
    options = {"rows": 1, "method": "em", "stepper": GradientSteps(), "iterations": 5}
    whole = run(Linear(0.02), range(9), **options)
    chunked = run(Linear(0.02), range(9), sampling=Sampling(chunk=2), **options)
    torch.testing.assert_close(chunked.state, whole.state)
    assert (whole.tempering < 0.1).all() and (whole.effective_sample_size >= 3).all()


def test_tempering_is_no_stronger_than_needed():
    logs = -torch.arange(20.0) * 50
    power = tempering_for(logs, 5)
    assert 5 <= effective_sample_size(torch.softmax(power * logs, 0)) < 5.5
    assert tempering_for(logs / 1e4, 5) == 1


def test_a_reparametrisation_that_does_harm_is_dropped():
    result = run(Linear(), [0], method="beg", stepper=LBFGS(), iterations=30, reparametrise_every=4)
    assert (result.energy.diff(dim=0) <= 0).all()


def test_misuse_is_named():
    with pytest.raises(InputError, match="fixed noise"):
        run(Linear(), [0], method="finite-temperature", stepper=LBFGS(), iterations=1)
    with pytest.raises(InputError, match="one of beg"):
        run(Linear(), [0], method="warm", stepper=LBFGS(), iterations=1)


def test_constant_speed_keeps_the_path():
    velocities = torch.tensor([[[3.0, 0], [0, 0], [0, 0.5], [0, 0.5]], [[0, 0]] * 4])
    even = constant_speed(velocities, velocities.norm(dim=2))
    torch.testing.assert_close(even, torch.tensor([[[1.0, 0], [1, 0], [1, 0], [0, 1]], [[0, 0]] * 4]))


def test_tube_equals_the_covariance_of_all_strings():
    strings = 1e6 + torch.randn(11, 4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    tube = Tube()
    for batch in strings.split([1, 6, 1, 3]):
        tube.add(batch)
    torch.testing.assert_close(tube.mean, strings.mean(0))
    torch.testing.assert_close(tube.covariance[2], strings[:, 2].T.cov())
