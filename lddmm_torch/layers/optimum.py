"""How the end of a layer's descent changes with its inputs."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.layers.descent import Descent
from lddmm_torch.layers.matching import Matching, first_order_only
from lddmm_torch.ops.autograd import full_precision
from lddmm_torch.strings.stepper import per_string

_SOLVED = 1e-2  # of the force, that conjugate gradients may leave
_NUDGE = 3e-3  # of an input's largest value


Descents = Callable[[Sequence[Tensor]], Descent]


def _any(mask: Tensor) -> bool:
    return mask.is_meta or bool(mask.any())


def _response(matching: Matching, state: Tensor, force: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """H⁻¹ force by conjugate gradients, and (B,) whether they found it and met only curvature of a minimum."""
    solution, residual, direction = torch.zeros_like(force), force, force
    squared = matching.inner(state, force, force)
    enough, going = _SOLVED**2 * squared, squared > 0
    for _ in range(iterations):
        if not _any(going):
            break
        bent = matching.second_derivatives(state, matching.state_only, direction)[0]
        assert bent is not None
        curvature = matching.inner(state, direction, product := direction + bent)
        going = going & (curvature > 0)
        size = per_string(torch.where(going, squared / curvature, 0), state)
        solution, residual = solution + size * direction, residual - size * product
        previous, squared = squared, matching.inner(state, residual, residual)
        going = going & (squared > enough)
        direction = residual + per_string(torch.where(going, squared / previous, 0), state) * direction
    return solution, squared <= enough


def _warn_if_rough(
    descents: Descents, inputs: Sequence[Tensor], gradients: Sequence[Tensor | None], state: Tensor, covector: Tensor
) -> None:
    """Solve once more, a short way along the gradient, and see whether ⟨covector, state⟩ rises as it should."""
    nudged, promised = list(inputs), state.new_zeros(())
    for number, (value, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        if gradient is not None and gradient.numel():
            step = gradient * (_NUDGE * value.abs().max() / gradient.abs().max().clamp(min=1e-30))
            nudged[number], promised = value + step, promised + (step * gradient).sum()
    risen = ((descents(nudged).solve().last.state - state) * covector).sum()
    if not state.is_meta and not risen >= promised / 4:
        warnings.warn(
            "the map of a RegistrationLayer jumps between nearby minima, so its gradient may not be a direction of "
            "descent; raise lambda_, or smooth the images",
            RuntimeWarning,
            stacklevel=1,
        )


class Solved(torch.autograd.Function):
    """Passes on the state in which a descent has ended, and keeps nothing of its way there.

    At a minimum ∇E = 0, so dw = −H⁻¹ ∂∇E, whatever the start and the steps were. Any other item is solved again in
    the backward pass, and its steps are differentiated.
    """

    @staticmethod
    def forward(
        ctx: Any, descents: Descents, iterations: int, state: Tensor, stationary: Tensor, *inputs: Tensor
    ) -> Tensor:
        ctx.descents, ctx.iterations = descents, iterations
        ctx.save_for_backward(state, stationary, *inputs)
        return state.clone()

    @staticmethod
    def backward(ctx: Any, covector: Tensor) -> tuple[Tensor | None, ...]:
        first_order_only()
        (state, stationary, *inputs), wanted = ctx.saved_tensors, ctx.needs_input_grad[4:]
        leaves = [x.detach().requires_grad_(want) for x, want in zip(inputs, wanted, strict=True)]
        with full_precision(state):
            with torch.enable_grad():
                descent = ctx.descents(leaves)
            response, solved = _response(
                descent.matching, state, covector * per_string(stationary, state), ctx.iterations
            )
            implicit = per_string(stationary & solved, state)
            with torch.enable_grad():
                total = (descent.matching.evaluate(state, None).gradient * -response.where(implicit, 0)).sum()
                if unrolls := _any(covector.where(~implicit, 0) != 0):
                    total = total + (descent.solve().last.state * covector.where(~implicit, 0)).sum()
                total = total + sum(0 * x.sum() for x in leaves)  # a start that played no part has a gradient of zero
            found = iter(torch.autograd.grad(total, [x for x in leaves if x.requires_grad]))
            gradients = [next(found) if want else None for want in wanted]
            if unrolls:
                _warn_if_rough(ctx.descents, inputs, gradients, state, covector)
        return None, None, None, None, *gradients
