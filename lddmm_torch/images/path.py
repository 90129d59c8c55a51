"""What a descent or its strings hand on."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from lddmm_torch.images.results.outcome import History, KeptString
from lddmm_torch.images.uncertainty.spread import Spread
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.solution import Blocks


@dataclass(frozen=True)
class Path:
    """A flow, and how it was found. That of a linear transform had no descent.

    Attributes:
        noise_free: the state and the flow of the descent without noise, if there was one.
        spread, noise: of the strings around the flow, and their noise field in words.
        distance: its length in the kernel's metric, in world units.
        momentum: with shooting, as `results.momenta` describes it.
        strings: if they are kept.
        notes: what the user should be warned of.
    """

    flow: DiscreteFlow
    history: History = field(default_factory=lambda: History.of(np.zeros((0, 3))))
    convergence: Convergence | None = None
    noise_free: tuple[Blocks, DiscreteFlow] | None = None
    spread: Spread | None = None
    noise: str | None = None
    notes: tuple[str, ...] = ()
    distance: float = 0.0
    momentum: Tensor | None = None
    strings: tuple[KeptString, ...] = ()
