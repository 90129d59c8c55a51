"""Image matching at one level of the pyramid, in the terms of the string methods."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.guides import GuideTerm
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.nn.fields import item_sums
from lddmm_torch.nn.momentum_map import MomentumMap
from lddmm_torch.nn.roots import Root
from lddmm_torch.ops.layout import LANES, Workspace, index_grid, sent, zeros
from lddmm_torch.strings.problem import Evaluation
from lddmm_torch.strings.reparametrise import constant_speed


class Penalty(NamedTuple):
    """The arguments of `ops.distortion`."""

    weight: float
    barrier: float


class ImageProblem:
    """E(w) = ½|w|² + D/λ² and the penalties, for a state (B, N, 4) as `Root` lays it out. Buffers serve every call.

    The map φ⁻¹ is found by tracing its nodes back from t = 1, and the momentum map is the adjoint of that.

    Args:
        unit: the world length of 1 in the increments.

    Attributes:
        draw_noise: gives Σσ·ΔW, in the shape of the increments, for numbered strings and a numbered draw.
        direction: the unit vector along which the map may move, if it is restricted.
        step_size: a factor on Adam's steps.
    """

    draw_noise: Callable[[Sequence[int], int], Tensor]
    direction: Tensor | None = None
    step_size = 1.0

    def __init__(
        self, root: Root, steps: int, mismatch: Mismatch, unit: float, penalty: Penalty, guide: GuideTerm | None
    ) -> None:
        self.root, self.mismatch, self.penalty, self.guide = root, mismatch, penalty, guide
        self.steps, self.unit = steps, unit
        self.momentum_map = MomentumMap(spacing=[step / unit for step in root.lattice.node_spacing])
        self.advection = self.momentum_map.advection
        self.start, support = index_grid(mismatch.nodes.shape, mismatch.matrix), mismatch.support
        self.work = Workspace(None if guide or support is None else support.on_nodes(mismatch.placement))

    @staticmethod
    def free_steps(time_steps: int) -> int:
        """How many of the time steps have unknowns of their own."""
        return time_steps

    @property
    def is_capturable(self) -> bool:
        """Whether `evaluate` repeats the same launches, and neither reads from the device nor sends to it."""
        return self.guide is None and self.root.is_capturable and self.mismatch.is_capturable

    def narrowed(self, state: Tensor) -> "ImageProblem":
        """With the same buffers; see `Root.narrowed`."""
        problem = copy.copy(self)
        problem.root = self.root.narrowed(state)
        return problem

    def at_rest(self) -> Tensor:
        return zeros((len(self.mismatch.level.moving.values), sum(self.root.sizes), LANES), self.start)

    def increments(self, state: Tensor, noise: Tensor | None) -> Tensor:
        """u·Δt + Σσ·ΔW, of shape (B, T, *nodes, 4). Valid until the next call."""
        increments = self.work.buffer("increments", (len(state), self.steps, *self.start.shape[1:]), state)
        self.root.synthesise(state, increments)
        return self.restricted(increments if noise is None else increments.add_(noise))

    def restricted(self, vectors: Tensor) -> Tensor:
        if self.direction is None:
            return vectors
        return vectors.copy_((vectors * self.direction).sum(-1, keepdim=True) * self.direction)

    def flow(self, state: Tensor, noise: Tensor | None = None) -> DiscreteFlow:
        """The whole flow of each string, on the solver's device."""
        return self.flow_of(self.increments(state, noise))

    def flow_of(self, increments: Tensor) -> DiscreteFlow:
        gain = sent([*self.advection.gain, 0], increments).repeat(increments.shape[-2], 1)
        return DiscreteFlow(increments * gain, self.mismatch.nodes)

    def nodes(self, state: Tensor, noise: Tensor | None = None) -> Tensor:
        """φ⁻¹ at the nodes that matter."""
        return self.advection.trace(self.increments(state, noise), self.start, True, self.work)[:, -1]

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        kinetic, gradient = ops.kinetic(state)
        mismatch, momenta, _ = self.momenta(self.increments(state, noise))
        self.root.add_transpose(self.restricted(momenta), gradient)
        return Evaluation(kinetic, mismatch, gradient)

    def momenta(self, increments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Everything in the energy but its kinetic part, the derivative of that by the increments, and the map."""
        path = self.advection.trace(increments, self.start, True, self.work)
        nodes = path[:, -1].contiguous()
        value, force = self.at_end(nodes)
        return value, self.momentum_map.adjoint(increments, self.start, path, force, self.work), nodes

    def at_end(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The same part of the energy as a function of the map, and its derivative."""
        value, force = self.mismatch(nodes)
        (weight, barrier), least = self.penalty, constants.LEAST_FREE_DETERMINANT
        if weight:
            value = value + ops.distortion(nodes, force, weight, least, self.work, barrier)[0]
        if self.guide:
            value = value + self.guide(nodes, force)
        return value, force

    @torch.no_grad()
    def reach(self, change: Tensor) -> Tensor:
        """(B,), about how many of the level's voxels a change of state moves a point at most."""
        increments = change.new_empty((len(change), self.root.steps, *self.start.shape[1:]))
        self.root.synthesise(change, increments)
        return increments.abs().flatten(2).amax(2).sum(1) * (self.unit / self.mismatch.level.spacing)

    def inner(self, state: Tensor, a: Tensor, b: Tensor) -> Tensor:
        blocks = self.root.split(a * b)
        return torch.stack([item_sums(block.flatten(-2)) for block in blocks], 1).sum(1)

    def reparametrise(self, state: Tensor) -> Tensor:
        blocks = self.root.split(state)
        squares = torch.stack([item_sums(block.square().flatten(0, 1)) for block in blocks]).sum(0)
        return torch.cat([constant_speed(b, squares.view(len(state), -1).sqrt()).flatten(1, -2) for b in blocks], 1)
