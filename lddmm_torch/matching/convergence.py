"""How a descent has ended."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Status = Literal["converged", "out of iterations", "folds repaired"]


@dataclass(frozen=True)
class Convergence:
    """How a descent has ended. Only a path that has converged without noise is a geodesic.

    Attributes:
        status: "converged" if the energy can fall no further, "out of iterations" if the descent stopped before that,
            or "folds repaired" if the path was changed afterwards so that its map does not fold.
        residual: how far the descent's end is from stationary. It is |u − K m*|, the length of the energy's gradient,
            over the longer of u and K m*. It is 0 at a minimum, 1 at rest, and at most 2.
    """

    status: Status
    residual: float

    def repaired(self) -> Convergence:
        return Convergence("folds repaired", self.residual)
