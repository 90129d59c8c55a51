"""Brownian motion as a value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lddmm_torch.errors import InputError


@dataclass(frozen=True)
class BrownianPath:
    """Independent Brownian motions on [0, 1], fixed by three numbers. No global random state is touched.

    Attributes:
        seed: names the experiment.
        string: names one of its strings, wherever and beside whichever others that is run.
        draw: counts the fresh paths of a string at finite temperature.
    """

    seed: int = 0
    string: int = 0
    draw: int = 0

    def __post_init__(self) -> None:
        if min(self.seed, self.string, self.draw) < 0:
            raise InputError(f"seed, string and draw cannot be negative: {self}")

    def increments(self, steps: int, shape: Sequence[int]) -> torch.Tensor:
        """ΔW over equal time steps, as float64 of shape (steps, *shape). Twice the steps refine the same path."""
        if steps < 1:
            raise InputError(f"a Brownian path needs at least one step, not {steps}")
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(self.string, self.draw)))
        count = steps // (steps & -steps)
        increments = random.standard_normal((count, *shape)) / np.sqrt(count)
        while count < steps:
            bridge = random.standard_normal(increments.shape) / np.sqrt(4 * count)
            count *= 2
            increments = np.stack([increments / 2 + bridge, increments / 2 - bridge], axis=1).reshape(count, *shape)
        return torch.from_numpy(increments)
