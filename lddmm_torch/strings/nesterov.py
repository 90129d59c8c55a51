"""Nesterov's accelerated gradient steps: w ← w − ∇E/L, plus a growing share of the last step.

No step is tested or refused, and none is long enough to overshoot. So the result changes smoothly with the problem,
converged or not, and autograd can follow it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.strings.problem import Problem
from lddmm_torch.strings.stepper import (
    Objective,
    RecentEnergies,
    Schedule,
    Search,
    Step,
    choose,
    has_converged,
    per_string,
)

_PROBE = 0.25  # voxels that a probe of the curvature moves a point. A shorter one would feel single kinks
_SAFETY = 0.6  # of 1/L. Steps diverge beyond 4/3, so the curvature may double between two measurements
_MEASURE_EVERY, _PROBES = 5, 2
_FRESH_MOMENTUM = 0.9


@dataclass(frozen=True, kw_only=True)
class Nesterov:
    """L is the largest curvature so far, which the power method measures every few steps.

    Attributes:
        reach: (M,), how many voxels a change of state moves a point.
        friction: step k keeps (k − 1)/(k + friction) of the one before. With the usual 2, a string swings so far past
            its minimum that it may land in another.
    """

    reach: Callable[[Tensor], Tensor]
    friction: float = 8.0

    def start(self, problem: Problem, schedule: Schedule) -> Search:
        return _AcceleratedSearch(self, problem, schedule)


class _AcceleratedSearch:
    curvature: Tensor
    stiffest: Tensor
    landed: Tensor

    def __init__(self, settings: Nesterov, problem: Problem, schedule: Schedule) -> None:
        self.settings, self.problem, self.schedule = settings, problem, schedule
        self.taken = self.remembered = 0
        self.recent = RecentEnergies(schedule.tolerance)

    def forget(self) -> None:
        self.remembered = 0

    def _length(self, change: Tensor) -> Tensor:
        return self.problem.inner(change, change, change).clamp(min=1e-30).sqrt()

    def _unit(self, change: Tensor) -> Tensor:
        return change.detach() / per_string(self._length(change.detach()), change)

    def _measure(self, state: Tensor, gradient: Tensor, objective: Objective) -> None:
        """The gradient joins the last stiffest direction, since a new one shows there first."""
        direction = self._unit(gradient) + (self.stiffest if self.taken else 0)
        for left in reversed(range(_PROBES * (1 if self.taken else 2))):
            probe = direction * per_string(-_PROBE / self.settings.reach(direction).clamp(min=1e-12), state)
            # An eigenvalue does not change with its vector to first order, so autograd needs the last probe only.
            with torch.set_grad_enabled(torch.is_grad_enabled() and not left):
                change = objective(state + probe).gradient - gradient
            direction = self._unit(change)
        measured = (self._length(change) / self._length(probe)).clamp(min=1)
        self.curvature = torch.maximum(self.curvature, measured) if self.taken else measured
        self.stiffest = direction

    def step(self, state: Tensor, objective: Objective) -> Step:
        here, schedule = objective(state), self.schedule
        if self.taken % _MEASURE_EVERY == 0:
            self._measure(state, here.gradient, objective)
        self.taken, self.remembered = self.taken + 1, self.remembered + 1
        momentum = (self.remembered - 1) / (self.remembered + self.settings.friction)
        size, converged = _SAFETY / self.curvature, None
        if schedule.fresh_noise:  # momentum widens the cloud, so it fades away in the second half of the run
            momentum = min(momentum, _FRESH_MOMENTUM * min(1, 2 - 2 * self.taken / schedule.iterations))
        elif schedule.tolerance:
            converged = has_converged(here, self._length(here.gradient).square(), schedule.tolerance)
            converged |= self.recent.have_settled(here.energy)
        landed = state - per_string(size, state) * here.gradient
        ahead = landed.lerp(self.landed, -momentum) if momentum and self.taken < schedule.iterations else landed
        self.landed = landed
        return Step(ahead if converged is None else choose(converged, state, ahead), here, converged)
