"""Adam with a decaying step, for millions of unknowns and few iterations. Fresh noise does not trouble it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.ops.layout import zeros
from lddmm_torch.strings.problem import Problem
from lddmm_torch.strings.stepper import Objective, Schedule, Search, Step

_SQUARE_DECAY = 0.99  # longer than a run: steps that grew again as the gradient fades would never settle
_LAST_RATE = 0.05


@dataclass(frozen=True, kw_only=True)
class Adam:
    """Steps in place on strings whose states are lists of vectors, (M, N, 4).

    Attributes:
        sizes: the state is cut into blocks of these lengths.
        rates: for each block, the length of a vector's first steps.
        floors: for each block, the size of gradient below which steps are proportional to it.
        short_run: for a short descent. It remembers less, sets off at once and cools only as far as its iterations can
            afford, which saves a third of them. Fresh noise needs the longer memory, and overrides this.
    """

    sizes: Sequence[int]
    rates: Sequence[float]
    floors: Sequence[float]
    short_run: bool = False

    def start(self, problem: Problem, schedule: Schedule) -> Search:
        return _AdamSearch(self, schedule)


class _AdamSearch:
    def __init__(self, settings: Adam, schedule: Schedule) -> None:
        self.settings, self.iterations = settings, (iterations := schedule.iterations)
        self.taken = self.remembered = 0
        # The first step of Adam has full length whatever the gradient, which may throw a good start away.
        self.mean_decay, self.warm_steps, self.last_rate = 0.7, min(3, 1 + iterations / 4), _LAST_RATE
        if settings.short_run and not schedule.fresh_noise:
            self.mean_decay, self.warm_steps, self.last_rate = 0.5, 1, min(max(3 / iterations, _LAST_RATE), 0.3)

    def forget(self) -> None:
        self.remembered = 0

    def step(self, state: Tensor, objective: Objective) -> Step:
        here = objective(state)
        if not self.taken:
            self.mean, self.square = zeros(state.shape, state), zeros(state.shape[:2], state)
        self.taken, self.remembered = self.taken + 1, self.remembered + 1
        # These shares make the running averages unbiased from the first step.
        mean_share, square_share = ((1 - d) / (1 - d**self.remembered) for d in (self.mean_decay, _SQUARE_DECAY))
        warming, left = min(1, self.taken / self.warm_steps), 1 + math.cos(math.pi * (self.taken - 1) / self.iterations)
        cooling = self.last_rate + (1 - self.last_rate) * left / 2
        rates = (rate * warming * cooling for rate in self.settings.rates)
        blocks = list(zip(self.settings.sizes, rates, self.settings.floors, strict=True))
        ops.adam(state, here.gradient, self.mean, self.square, (mean_share, square_share), blocks)
        return Step(state, here)
