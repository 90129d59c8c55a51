"""The solver's energy on one level, as a function of the registration layer's inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.geometry.grid import Grid
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.nn import fields
from lddmm_torch.nn.noise import bspline_noise
from lddmm_torch.nn.roots import BlurRoot
from lddmm_torch.nn.terms import AutogradTerm, Term
from lddmm_torch.ops import autograd
from lddmm_torch.strings.problem import Evaluation
from lddmm_torch.strings.stepper import per_string

_PROBE = 0.1  # voxels. A longer one blurs the image's curvature, and a shorter one feels single kinks of the velocity

Inputs = Sequence[Tensor]
"""The level's fixed image, the moving one's spline, the kernel's weights, amplitude · ΔW, then the cost's arguments."""


def first_order_only() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("RegistrationLayer has no second derivatives, so it cannot be used with create_graph=True")


class AlignedMismatch(Mismatch):
    """For two images on one grid. It samples at the very points that autograd does, so both see the same slopes."""

    def __init__(self, level: Level, term: Term, nodes: Grid, world: np.ndarray, scale: float) -> None:
        super().__init__(level, term, nodes, world, scale)
        self.stretch, self.matrix = self.matrix.diagonal(), torch.eye(4, device="cpu").to(self.matrix)
        self._scaled_matrix = self.stretch.diag() * scale

    def __call__(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        return super().__call__(nodes * self.stretch)


class Matching(ImageProblem):
    """Each pair of the batch is one string, under its own noise path. Autograd can follow `evaluate`."""

    root: BlurRoot
    mismatch: AlignedMismatch

    def bind(self, noise: Tensor, arguments: Inputs) -> "Matching":
        """`noise` is (B, T, d, *controls), or empty. `arguments` are those that the similarity's cost takes."""
        level = self.mismatch.level
        self.inputs = level.values, level.spline, self.root.weights, noise, *arguments
        self.state_only = [True] + [False] * len(self.inputs)
        self.mismatch.weight = level.fixed.mask
        self.noise = self.noise_of(noise.detach())
        return self

    def noise_of(self, noise: Tensor) -> Tensor | None:
        nodes = self.root.lattice.nodes
        return fields.to_lanes(bspline_noise(noise, nodes), [1.0] * len(nodes)) if noise.numel() else None

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        mismatch, gradient = _Gradient.apply(self, state, *self.inputs)
        return Evaluation(self.inner(state, state, state) / 2, mismatch, state + gradient)

    def derivatives(
        self, state: Tensor, wanted: Sequence[bool], factors: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor | None]]:
        """The mismatch, and the derivatives of Σ factor · mismatch by those of (state, *inputs) that are wanted."""
        state, factors = state.detach(), state.new_ones(len(state)) if factors is None else factors
        with autograd.full_precision(state):
            mismatch, momenta, nodes = self.momenta(self.increments(state, self.noise))
            momenta, by_state = momenta * per_string(factors, momenta), torch.zeros_like(state) if wanted[0] else None
            if by_state is not None:
                self.root.add_transpose(momenta, by_state)
            if not any(wanted[1:]):
                return mismatch, [by_state, *[None] * len(self.inputs)]
            with torch.enable_grad():
                leaves = [x.detach().requires_grad_(want) for x, want in zip(self.inputs, wanted[1:], strict=True)]
                total = self._linearised(state, momenta, nodes, factors, leaves)
                found = iter(torch.autograd.grad(total, [x for x in leaves if x.requires_grad], allow_unused=True))
        return mismatch, [by_state, *(next(found) if want else None for want in wanted[1:])]

    def _linearised(self, state: Tensor, momenta: Tensor, nodes: Tensor, factors: Tensor, inputs: Inputs) -> Tensor:
        """A function with the mismatch's derivatives by the inputs: the flow enters it only through the momenta."""
        (fixed, moving, weights, noise, *arguments), mismatch = inputs, self.mismatch
        assert isinstance(mismatch.term, AutogradTerm)
        warped = autograd.warp(moving, nodes * mismatch.stretch, fixed.shape[2:], degree=2)
        total = (mismatch.term.cost_of(fixed, warped, mismatch.weight, arguments) * factors).sum() * mismatch.scale
        if weights.requires_grad:
            total = total + (self.root.increments(state, weights) * momenta).sum()
        return total + (self.noise_of(noise) * momenta).sum() if noise.requires_grad else total  # type: ignore[operator]

    def second_derivatives(self, state: Tensor, wanted: Sequence[bool], direction: Tensor) -> list[Tensor | None]:
        """How `derivatives` change as the state moves along `direction`, by a central difference.

        The velocity keeps its curvature in its kinks, where autograd cannot see it. A probe that moves points by a part
        of a voxel does, and it needs only the fused first derivatives.
        """
        reach = self.reach(direction)
        step = direction * per_string(torch.where(reach > 0, _PROBE / reach, 0), state)
        ahead, behind = (self.derivatives(state + side * step, wanted, reach / (2 * _PROBE))[1] for side in (1, -1))
        return [None if a is None or b is None else a - b for a, b in zip(ahead, behind, strict=True)]


class _Gradient(torch.autograd.Function):
    """The mismatch and its gradient, as a checkpoint: only the state is kept, and the rest is computed again."""

    @staticmethod
    def forward(ctx: Any, matching: Matching, state: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        mismatch, (gradient, *_) = matching.derivatives(state, matching.state_only)
        ctx.matching = matching
        ctx.save_for_backward(state, *inputs)
        ctx.set_materialize_grads(False)
        return mismatch, gradient

    @staticmethod
    def backward(ctx: Any, factors: Tensor | None, direction: Tensor | None) -> tuple[Tensor | None, ...]:
        first_order_only()
        state, wanted = ctx.saved_tensors[0], ctx.needs_input_grad[1:]
        parts = [] if factors is None else [ctx.matching.derivatives(state, wanted, factors)[1]]
        parts += [] if direction is None else [ctx.matching.second_derivatives(state, wanted, direction)]
        return None, *(None if each[0] is None else sum(each[1:], each[0]) for each in zip(*parts, strict=True))
