"""Where a descent has ended, and how."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import RegistrationError
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.lengths import squared_distance
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.strings.evolve import Evolution

_LEAST_GAIN = 1e-5  # of the mismatch; less may be rounding

Blocks = Sequence[Tensor]
"""A state as `Root.coefficients` gives it, which is how it passes from one stage to another."""


@dataclass(frozen=True)
class Beginning:
    """The stages so far, without their buffers.

    Attributes:
        stages: the shrink of each stage, and its histories of the kinetic energy and the mismatch.
    """

    blocks: Blocks
    stages: Sequence[tuple[int, Tensor, Tensor]]


@dataclass(frozen=True)
class Solution(Beginning):
    """The end of a plan, for each string.

    Attributes:
        problem, last: of the last stage.
    """

    problem: ImageProblem
    last: Evolution

    @cached_property
    def residual(self) -> Tensor:
        """(strings,); see `Convergence`. If there is next to nothing to match, it is the gradient's own length."""
        state, gradient = self.last.state.detach(), self.last.gradient.detach()
        own, pulled, left = squared_distance(state), squared_distance(state, gradient), squared_distance(gradient)
        return (left / torch.maximum(own, pulled).clamp(min=1)).sqrt()

    @property
    def is_stationary(self) -> Tensor:
        return self.residual < constants.STATIONARY

    @property
    def convergence(self) -> list[Convergence]:
        ended = self.is_stationary if self.last.converged is None else self.is_stationary | self.last.converged
        pairs = zip(ended.tolist(), self.residual.tolist(), strict=True)
        return [Convergence("converged" if done else "out of iterations", residual) for done, residual in pairs]

    @cached_property
    def map(self) -> NodeMap:
        """φ⁻¹ at the nodes that matter."""
        mismatch = self.problem.mismatch
        return NodeMap(self.problem.nodes(self.last.state).clone(), mismatch.nodes, mismatch.world)

    def map_of(self, blocks: Blocks, backwards: bool = True) -> NodeMap:
        """φ⁻¹ of a state at all nodes, or else φ, which is the same flow run the other way."""
        problem = self.problem
        increments = problem.increments(problem.root.prolonged(blocks), None)
        nodes = problem.advection.trace(increments, problem.start, backwards)[:, -1].contiguous()
        return NodeMap(nodes, problem.mismatch.nodes, problem.mismatch.world)

    def beats_its_start(self, name: str) -> bool:
        """Whether the mismatch is clearly lower than with no deformation. An energy that is not finite is an error."""
        problem, final = self.problem, float(self.last.mismatch[-1])
        if not math.isfinite(final + float(self.last.kinetic[-1])):
            raise RegistrationError(f"registration failed: the energy of {name} is not finite")
        start = float(problem.mismatch.value(problem.start))
        if problem.guide is not None:
            start += float(problem.guide(problem.start, torch.zeros_like(problem.start)))
        return final < start - _LEAST_GAIN * abs(start)

    @property
    def logs(self) -> np.ndarray:
        """(strings, iterations, 3): the kinetic energy, the mismatch and the level's shrink, for `History`."""
        rows = [torch.stack([k, m, torch.full_like(k, shrink)], -1) for shrink, k, m in self.stages]
        return torch.cat(rows).transpose(0, 1).cpu().numpy().astype(float)
