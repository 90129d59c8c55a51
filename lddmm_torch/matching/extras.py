"""More pairs of images that pull on the same map: other channels, or labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn.terms import Term


@dataclass(frozen=True)
class Extra:
    """A pair whose fixed image lies on the grid of the main one. `Model` describes `bind` and `describe`."""

    pyramid: Pyramid
    weight: float
    bind: Callable[[Level], Term]
    describe: Callable[[Level, np.ndarray], Level] | None = None

    def beside(self, main: Mismatch, shrink: int) -> Mismatch:
        """Its mismatch. At a weight of 1 it counts as it would if it were the main pair."""
        level = self.pyramid.level(shrink)
        level = self.describe(level, main.world) if self.describe else level
        term = self.bind(level)
        scale = self.weight * main.scale * main.term.lambda_squared / term.lambda_squared
        return Mismatch(level, term, main.nodes, main.world, scale)


class SummedMismatch(Mismatch):
    """The sum of several on the same nodes. Its level and its warped image are those of the first."""

    def __init__(self, parts: Sequence[Mismatch]) -> None:
        main, self.parts = parts[0], parts
        super().__init__(main.level, main.term, main.nodes, main.world, main.scale)
        self.support = None  # each part has its own

    @property
    def is_capturable(self) -> bool:
        return all(part.is_capturable for part in self.parts)

    def settle(self, nodes: Tensor, clear: bool = False) -> None:
        for part in self.parts:
            part.settle(nodes, clear)

    def calibrate(self, nodes: Tensor) -> None:
        for part in self.parts:
            part.calibrate(nodes)
        self.largest_gap = max(part.largest_gap for part in self.parts)

    def value(self, nodes: Tensor) -> Tensor:
        return sum((part.value(nodes) for part in self.parts[1:]), self.parts[0].value(nodes))

    def __call__(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        values, forces = zip(*(part(nodes) for part in self.parts), strict=True)
        return sum(values[1:], values[0]), sum(forces[1:], forces[0])


def with_extras(main: Mismatch, extras: Sequence[Extra], shrink: int) -> Mismatch:
    return SummedMismatch([main, *(extra.beside(main, shrink) for extra in extras)]) if extras else main
