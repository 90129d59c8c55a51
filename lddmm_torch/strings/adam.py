"""Adam with a decaying step, for millions of unknowns and few iterations. Fresh noise does not trouble it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.ops.layout import sent, zeros
from lddmm_torch.strings.problem import Evaluation, Problem
from lddmm_torch.strings.stepper import Objective, Schedule, Step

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

    def start(self, problem: Problem, schedule: Schedule) -> "AdamSearch":
        return AdamSearch(self, schedule)


class AdamSearch:
    """A step reads nothing from the host but `numbers`, so `iterate` can be recorded once and replayed.

    Attributes:
        table: the `numbers` of each step, as `ops.adam` takes them.
    """

    table: Tensor

    def __init__(self, settings: Adam, schedule: Schedule) -> None:
        self.settings, self.iterations = settings, (iterations := schedule.iterations)
        self.taken = 0
        # The first step of Adam has full length whatever the gradient, which may throw a good start away.
        self.mean_decay, self.warm_steps, self.last_rate = 0.7, min(3, 1 + iterations / 4), _LAST_RATE
        if settings.short_run and not schedule.fresh_noise:
            self.mean_decay, self.warm_steps, self.last_rate = 0.5, 1, min(max(3 / iterations, _LAST_RATE), 0.3)
        self.moved = np.flatnonzero(settings.rates).tolist()
        ends = [0, *itertools.accumulate(settings.sizes)]
        self.blocks = [(ends[number], ends[number + 1]) for number in self.moved]

    def _table(self, forgotten: int) -> np.ndarray:
        steps = np.arange(self.iterations)
        remembered = np.maximum(steps + 1 - forgotten, 1)
        # These shares make the running averages unbiased from the first step.
        shares = [(1 - decay) / (1 - decay**remembered) for decay in (self.mean_decay, _SQUARE_DECAY)]
        warming, left = np.minimum(1, (steps + 1) / self.warm_steps), 1 + np.cos(np.pi * steps / self.iterations)
        cooling = self.last_rate + (1 - self.last_rate) * left / 2
        rates, floors = self.settings.rates, self.settings.floors
        columns = [column for n in self.moved for column in (rates[n] * warming * cooling, floors[n] + 0 * cooling)]
        return np.column_stack([*shares, *columns])

    def forget(self) -> None:
        self.table = sent(self._table(self.taken), self.table)

    def prepare(self, state: Tensor) -> None:
        """Before the first step."""
        self.mean, self.square = zeros(state.shape, state), zeros(state.shape[:2], state)
        self.table = sent(self._table(0), state)
        self.numbers = self.table[0].clone()

    def iterate(self, state: Tensor, objective: Objective) -> Evaluation:
        here = objective(state)
        ops.adam(state, here.gradient, self.mean, self.square, self.numbers, self.blocks)
        return here

    def step(self, state: Tensor, objective: Objective) -> Step:
        if self.taken:
            self.numbers.copy_(self.table[self.taken])
        else:
            self.prepare(state)
        self.taken += 1
        return Step(state, self.iterate(state, objective))
