"""How an energy is minimised: on which levels, for how long, and by which steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.strings.methods import Optimiser
from lddmm_torch.strings.nesterov import Nesterov


@dataclass(frozen=True)
class Stage:
    """The descent on one level.

    Attributes:
        shrink: its voxels are this many units wide.
        lattice: holds the velocities and the map.
        stiffness: a factor on λ².
        step_size: a factor on Adam's steps.
        full_step_width: in voxels of the level. Adam's steps for wider scales of the kernel are shorter.
        short_run: see `Adam`.
        narrowest_only: whether Adam leaves the wider scales of the kernel as they are.
    """

    shrink: int
    iterations: int
    lattice: Lattice
    stiffness: float = 1.0
    step_size: float = 1.0
    full_step_width: float = math.inf
    short_run: bool = False
    narrowest_only: bool = False


@dataclass(frozen=True)
class Plan:
    """The stages, coarsest first, and what they share. `evolve` and `Nesterov` describe the numbers."""

    stages: Sequence[Stage]
    optimiser: Optimiser = "adam"
    tolerance: float = 0.0
    reparametrise_every: int = 0
    friction: float = Nesterov.friction

    def through(self, stages: Sequence[Stage]) -> Plan:
        return replace(self, stages=stages)
