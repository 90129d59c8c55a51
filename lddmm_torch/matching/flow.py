"""A flow that has been found: its maps at any time, and the guarantee that they do not fold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lower_grid
from lddmm_torch.matching.volume import blur_band
from lddmm_torch.nn.advection import Advection
from lddmm_torch.ops.layout import index_grid, sent
from lddmm_torch.ops.precision import product

_GENTLE_REPAIRS = 8
_ADVECTION = Advection()


@dataclass(frozen=True, eq=False)
class DiscreteFlow:
    """Displacements (1, T, z, y, x, 4) of equal time steps, in indices of their own grid, constant beyond it."""

    increments: Tensor
    grid: Grid

    def cpu(self) -> DiscreteFlow:
        return replace(self, increments=self.increments.cpu())

    def velocities(self, like: Grid) -> tuple[Image, ...]:
        """Of each step, as world vectors, in the dimension and the plane of another grid."""
        grid, steps = lower_grid(self.grid, like), self.increments[0, ..., :3].numpy()
        world = steps @ (len(steps) * self.grid.affine[: like.ndim, :3].T).astype(np.float32)
        return tuple(Image(step.reshape(*grid.shape, like.ndim), grid, "velocity") for step in world)

    def until(self, time: float) -> DiscreteFlow:
        """The flow that stops at that time."""
        if not 0 <= time <= 1:
            raise InputError(f"a time along the string is between 0 and 1, not {time}")
        steps = self.increments.shape[1] * time
        increments = self.increments[:, : max(math.ceil(steps), 1)].clone()
        increments[:, -1] *= steps - (increments.shape[1] - 1)
        return replace(self, increments=increments)

    def in_steps(self, count: int) -> DiscreteFlow:
        """With the mean velocity over each of that many equal spans of time."""
        old, new = (np.linspace(0, self.increments.shape[1], n + 1) for n in (self.increments.shape[1], count))
        overlaps = (np.minimum.outer(new[1:], old[1:]) - np.maximum.outer(new[:-1], old[:-1])).clip(0)
        mixed = product(self.increments.movedim(1, -1), self.increments.new_tensor(overlaps.T))
        return replace(self, increments=mixed.movedim(-1, 1).contiguous())

    def nodes(self, backwards: bool = True) -> Tensor:
        """φ⁻¹, or φ, at the nodes: (1, z, y, x, 4)."""
        at = index_grid(self.grid.shape, self.increments)
        for step in self.increments.split(1, 1)[:: -1 if backwards else 1]:  # no need to keep the whole path
            at = _ADVECTION.trace(step, at, backwards)[:, -1]
        return at

    def shift(self, backwards: bool = True) -> Tensor:
        """`nodes` less the identity: (z, y, x, 4)."""
        return (self.nodes(backwards) - index_grid(self.grid.shape, self.increments))[0]

    def shifts_in_time(self, shape: tuple[int, ...]) -> Tensor:
        """(T, *shape, 4): `shift` of the flow until the end of each step, on another grid over the same box."""
        stride = [(old - 1) / max(new - 1, 1) for old, new in zip(self.grid.shape, shape, strict=True)]
        start = index_grid(shape, self.increments) * sent([*stride, 0], self.increments)
        steps = range(1, self.increments.shape[1] + 1)
        return torch.cat([_ADVECTION.trace(self.increments[:, :count], start, True)[:, -1] - start for count in steps])

    def unfolded(
        self, folds: Callable[[DiscreteFlow, Tensor], bool], both_ways: bool = False
    ) -> tuple[DiscreteFlow, Tensor]:
        """The nearest flow that does not fold, and its `shift`. `folds` judges those two on the image's own voxels.

        Velocities are smoothed around each corner of a cell whose determinant is too low. If that is not enough they
        are also slowed, ever more widely, which ends at the identity at the latest. So the map is still their flow.
        """
        flow = self
        for least in constants.LEAST_DETERMINANTS:
            for attempt in itertools.count():
                maps = [flow.nodes(backwards) for backwards in (True, False)[: 1 + both_ways]]
                bad = [ops.distortion(nodes, torch.empty_like(nodes), 0.0, 1e-9)[1] < least for nodes in maps]
                if not any(corners.any() for corners in bad):
                    break
                for corners, nodes in zip(bad, maps, strict=True):
                    flow = flow._smoothed_around(corners, nodes, attempt)
            shift = (maps[0] - index_grid(self.grid.shape, maps[0]))[0]
            if not folds(flow, shift):
                return flow, shift
        raise RegistrationError("no map without folds was found; raise the stiffness")

    def _smoothed_around(self, bad: Tensor, nodes: Tensor, attempt: int) -> DiscreteFlow:
        # The trouble lies anywhere along the paths of those nodes.
        where = bad[0].nonzero()
        starts, ends = where.to(nodes), nodes[0, *where.T, :3]
        visited, last = torch.zeros_like(nodes[..., :1]), starts.new_tensor(self.grid.shape) - 1
        for share in np.linspace(0, 1, 9):
            visited[0, *starts.lerp(ends, share).round().clamp(min=0).minimum(last).long().T] = 1
        reach = 1 + attempt / 4
        near = _blurred(visited, reach)
        near = (near * (2 * reach) ** sum(n > 1 for n in self.grid.shape)).clamp(max=1)
        calm = _blurred(self.increments[0], 1.0)[None]
        if attempt >= _GENTLE_REPAIRS:
            calm *= 0.7
        return replace(self, increments=torch.lerp(self.increments, calm, near[None], out=calm))


def _blurred(fields: Tensor, width: float) -> Tensor:
    return ops.separable(fields, tuple(blur_band(n, width) for n in fields.shape[1:4]))
