"""Local correlation on a very large level, a slab of planes at a time, so that its buffers stay small."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.nn.similarity import CorrelationTerm
from lddmm_torch.ops.layout import Placement, Support

_PLANES = 32  # of which the windows' reach, usually two on either side, is computed twice


class _Slab(NamedTuple):
    """`own` are those of its planes whose windows it counts. The others are there for those windows to see."""

    planes: slice
    own: slice
    placement: Placement
    support: Support | None


class SlabbedMismatch(Mismatch):
    """The energy is a sum over windows, so it and its derivative are sums over slabs."""

    term: CorrelationTerm

    @staticmethod
    def suits(term: object) -> bool:
        if type(term) is not CorrelationTerm:
            return False
        values, reach = term.level.values, term.level.radius[0]
        return values.numel() > constants.HUGE and values.shape[2] > _PLANES >= 8 * reach

    @cached_property
    def _slabs(self) -> list[_Slab]:
        """All are equally thick, so that they share their buffers."""
        whole, reach, depth, slabs = self.placement, self.level.radius[0], self.level.grid.shape[0], []
        for begin in range(0, depth, _PLANES - 2 * reach):
            low = min(max(begin - reach, 0), depth - _PLANES)
            planes, own = slice(low, low + _PLANES), slice(begin - low, begin - low + _PLANES - 2 * reach)
            placement = replace(whole, shape=(_PLANES, *whole.shape[1:]), first=(low * whole.step[0], 0.0, 0.0))
            support = self.support and Support(self.support.spans[planes], self.support.width)
            slabs.append(_Slab(planes, own, placement, support))
        return slabs

    def _parts(self, nodes: Tensor, weight: Tensor | None, force: bool) -> Iterator[tuple[Tensor, Tensor | None]]:
        for planes, own, placement, support in self._slabs:
            self.work.clear(support)
            warped, slopes = ops.warp(self.level.spline, nodes, placement, self.matrix, force, self.work, 2)
            counted = self.work.buffer("counted", (1 if weight is None else len(weight), 1, *placement.shape), warped)
            counted[:, :, own] = 1 if weight is None else weight[:, :, planes][:, :, own]
            value, residual = self.term.between(self.term.fixed[:, :, planes], warped, counted, self.work)
            pull = (
                None
                if slopes is None
                else ops.warp_adjoint(slopes, residual, placement, self._scaled_matrix, self.work)
            )
            yield self.scale * value, pull

    def settle(self, nodes: Tensor, clear: bool = False) -> None:
        super().settle(nodes, clear)
        self.weight = None if self.weight is None else self.weight.half()

    def value(self, nodes: Tensor) -> Tensor:
        return torch.stack([value for value, _ in self._parts(nodes, self.weight, False)]).sum(0)

    def _weighted(self, nodes: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
        values, force = [], torch.zeros_like(nodes)
        for value, pull in self._parts(nodes, weight, True):
            values.append(value)
            assert pull is not None
            force += pull
        return torch.stack(values).sum(0), force
