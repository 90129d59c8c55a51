"""Solving a `Matching` so that autograd can look through the solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.layers.matching import Inputs, Matching
from lddmm_torch.nn.fields import item_sums
from lddmm_torch.strings.evolve import evolve
from lddmm_torch.strings.gradient import GradientSteps
from lddmm_torch.strings.lbfgs import LBFGS
from lddmm_torch.strings.problem import Evaluation
from lddmm_torch.strings.reparametrise import constant_speed
from lddmm_torch.strings.stepper import Stepper, per_string

_PULL = 0.5  # voxels


def _first_order_only() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("RegistrationLayer has no second derivatives, so it cannot be used with create_graph=True")


def _state_only(inputs: Inputs) -> list[bool]:
    return [True] + [False] * len(inputs)


class _Gradient(torch.autograd.Function):
    """The mismatch and its gradient, as a checkpoint: only the state is kept, and the rest is computed again."""

    @staticmethod
    def forward(ctx: Any, matching: Matching, state: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        mismatch, (gradient, *_) = matching.derivatives(state, inputs, _state_only(inputs))
        ctx.matching = matching
        ctx.save_for_backward(state, *inputs)
        ctx.mark_non_differentiable(mismatch)
        return mismatch, gradient

    @staticmethod
    def backward(ctx: Any, _: Tensor, direction: Tensor) -> tuple[Tensor | None, ...]:
        _first_order_only()
        state, *inputs = ctx.saved_tensors
        return None, *ctx.matching.second_derivatives(state, inputs, ctx.needs_input_grad[1:], direction)


@dataclass(frozen=True)
class _Problem:
    """Each pair of the batch is one string. Inner products are detached, so step sizes count as constants."""

    matching: Matching
    inputs: Inputs
    force: Tensor | None = None

    def draw_noise(self, strings: Sequence[int], draw: int) -> Tensor:
        raise TypeError("a matching holds its one noise path itself")

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        mismatch, gradient = _Gradient.apply(self.matching, state, *self.inputs)
        if self.force is not None:
            mismatch, gradient = mismatch - self.inner(state, self.force, state), gradient - self.force
        return Evaluation(self.inner(state, state, state) / 2, mismatch, state + gradient)

    def inner(self, state: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return item_sums(a.detach() * b.detach())

    def reparametrise(self, state: Tensor) -> Tensor:
        return constant_speed(state, state.flatten(2).norm(dim=2))


def _descend(problem: _Problem, start: Tensor, stepper: Stepper, iterations: int) -> Tensor:
    return evolve(problem, start, method="beg", stepper=stepper, iterations=iterations).state


def unrolled(matching: Matching, start: Tensor, inputs: Inputs, iterations: int) -> Tensor:
    """The state after gradient steps that autograd has followed."""
    return _descend(_Problem(matching, inputs), start, GradientSteps(), iterations)


def _rough_response(matching: Matching, state: Tensor, inputs: Inputs, force: Tensor) -> Tensor:
    """A first guess at H⁻¹ force, by a few steps of conjugate gradients."""
    solution, residual, direction = torch.zeros_like(force), force, force
    squared = item_sums(force * force)
    going = squared > 0
    for _ in range(3):
        bent = matching.second_derivatives(state, inputs, _state_only(inputs), direction)[0]
        assert bent is not None
        product = direction + bent
        # The kinetic term alone gives a curvature of one. Far less is a sign that the optimum was not reached.
        curvature, least = item_sums(direction * product), item_sums(direction * direction)
        size = per_string(torch.where(going, squared / torch.maximum(curvature, least), 0), state)
        solution, residual = solution + size * direction, residual - size * product
        previous, squared = squared, item_sums(residual * residual)
        going = going & (curvature > least / 2) & (squared > 0)
        direction = residual + per_string(torch.where(going, squared / previous, 0), state) * direction
    return solution


def _response(matching: Matching, state: Tensor, inputs: Inputs, force: Tensor, iterations: int) -> Tensor:
    """H⁻¹ force, as the distance between the optima of E when the force pulls it a little one way and the other.

    On real images H is noisy and often indefinite, which stops conjugate gradients but not a minimiser. What is left
    of ∇E is taken off, so that an unfinished solve does not pass for a response.
    """
    guess = _rough_response(matching, state, inputs, force)
    reach = per_string(matching.reach(guess, inputs), state)
    size = torch.where(reach > 0, _PULL / reach, 0)
    left = _Problem(matching, inputs).evaluate(state, None).gradient
    ahead, behind = (
        _descend(_Problem(matching, inputs, left + pull * force), state + pull * guess, LBFGS(), -(-iterations // 2))
        for pull in (size, -size)
    )
    return (ahead - behind) * (reach / (2 * _PULL))


class _Implicit(torch.autograd.Function):
    """At the optimum ∇E = 0, so dw = −H⁻¹ ∂∇E, whatever the iterations did."""

    @staticmethod
    def forward(ctx: Any, matching: Matching, iterations: int, start: Tensor, *inputs: Tensor) -> Tensor:
        state = _descend(_Problem(matching, inputs), start, LBFGS(), iterations)
        ctx.matching, ctx.iterations = matching, iterations
        ctx.save_for_backward(state, *inputs)
        return state

    @staticmethod
    def backward(ctx: Any, covector: Tensor) -> tuple[Tensor | None, ...]:
        _first_order_only()
        state, *inputs = ctx.saved_tensors
        direction = _response(ctx.matching, state, inputs, covector, ctx.iterations)
        _, *found = ctx.matching.second_derivatives(state, inputs, (False, *ctx.needs_input_grad[3:]), -direction)
        return None, None, torch.zeros_like(state), *found


def implicit(matching: Matching, start: Tensor, inputs: Inputs, iterations: int) -> Tensor:
    """The optimal state, found by L-BFGS. It does not depend on the start, whose gradient is zero."""
    return _Implicit.apply(matching, iterations, start, *inputs)


class _OptimalEnergy(torch.autograd.Function):
    """The state's own change costs nothing at the optimum (the envelope theorem), so no system is solved."""

    @staticmethod
    def forward(ctx: Any, matching: Matching, warped: Tensor, state: Tensor, *inputs: Tensor) -> Tensor:
        ctx.matching = matching
        ctx.save_for_backward(state, *inputs)
        return item_sums(state * state) / 2 + matching.compare(warped, inputs)

    @staticmethod
    def backward(ctx: Any, factors: Tensor) -> tuple[Tensor | None, ...]:
        _first_order_only()
        state, *inputs = ctx.saved_tensors
        return None, None, *ctx.matching.derivatives(state, inputs, ctx.needs_input_grad[2:], factors)[1]


def optimal_energy(matching: Matching, warped: Tensor, state: Tensor, inputs: Inputs) -> Tensor:
    """(B,), E at a state that is taken as optimal, and whose image is `warped`."""
    return _OptimalEnergy.apply(matching, warped.detach(), state.detach(), *inputs)
