"""Limited-memory BFGS in the kernel's metric, for many strings at once."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.strings.problem import Evaluation, Problem
from lddmm_torch.strings.stepper import (
    Objective,
    RecentEnergies,
    Schedule,
    Search,
    Step,
    choose,
    choose_evaluation,
    has_converged,
    pairing,
    per_string,
)

_SUFFICIENT_DECREASE = 1e-4
_MOST_REFUSALS = 12


@dataclass(frozen=True, kw_only=True)
class LBFGS:
    """Quasi-Newton steps for fixed noise, at one evaluation an iteration.

    A string whose trial fails Armijo's test stays where it is and tries a shorter step in the next iteration, while
    the others go on. So energies never rise, and no string waits for another's line search.

    Attributes:
        memory: how many past steps shape the next.
    """

    memory: int = 8

    def start(self, problem: Problem, schedule: Schedule) -> Search:
        if schedule.fresh_noise:
            raise InputError("L-BFGS needs fixed noise: use gradient steps at finite temperature and for EM")
        return _QuasiNewtonSearch(problem, self.memory, schedule.tolerance)


class _Secant(NamedTuple):
    """A trial step and the change of gradient along it. `weight` is 1/⟨step, change⟩, or 0 to leave a string out."""

    step: Tensor
    gradient: Tensor
    covector: Tensor
    weight: Tensor


class _QuasiNewtonSearch:
    def __init__(self, problem: Problem, memory: int, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.secants: deque[_Secant] = deque(maxlen=memory)
        self.recent = RecentEnergies(tolerance)
        self.here: Evaluation | None = None

    def forget(self) -> None:
        self.here = None
        self.secants.clear()
        self.recent = RecentEnergies(self.tolerance)

    def step(self, state: Tensor, objective: Objective) -> Step:
        here = objective(state) if self.here is None else self.here
        pair = pairing(self.problem, state, here)
        squared = pair(here.gradient, here.covector)
        if self.here is None:
            # The step to the bottom of a parabola with this slope whose least value is zero.
            self.scale = (2 * here.energy.abs() / squared).nan_to_num(1, 1).clamp(1e-12, 1)
            self.length, self.refusals = torch.ones_like(squared), torch.zeros_like(squared)
        converged = has_converged(here, squared, self.tolerance) | (self.refusals >= _MOST_REFUSALS)
        converged |= self.recent.have_settled(here.energy)

        direction = self._newton_direction(here, pair)
        downhill = pair(direction, here.covector) > 0
        direction = choose(downhill, direction, _times(self.scale, here.gradient))
        step = _times(torch.where(converged, 0, -self.length), direction)
        slope = pair(step, here.covector)
        trial = state + step
        there = objective(trial)
        rise = there.energy - here.energy
        accepted = (rise < _SUFFICIENT_DECREASE * slope) & ~converged

        self._remember(step, here, there, accepted, pair)
        parabola = (slope / (2 * (slope - rise))).nan_to_num(0).clamp(0.1, 0.5)
        self.length = torch.where(accepted, 1, self.length * parabola)
        self.refusals = torch.where(accepted, 0, self.refusals + 1)
        self.here = choose_evaluation(accepted, there, here)
        return Step(choose(accepted, trial, state), self.here, converged)

    def _newton_direction(self, here: Evaluation, pair: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The two-loop recursion. Vector and covector are carried side by side, so the metric is never inverted."""
        direction = here.gradient.clone()
        covector = direction if here.differential is None else here.differential.clone()
        shares = []
        for secant in reversed(self.secants):
            shares.append(secant.weight * pair(secant.step, covector))
            _add(direction, -shares[-1], secant.gradient)
            if covector is not direction:
                _add(covector, -shares[-1], secant.covector)
        direction = _times(self.scale, direction)
        for secant, share in zip(self.secants, reversed(shares), strict=True):
            _add(direction, share - secant.weight * pair(direction, secant.covector), secant.step)
        return direction

    def _remember(
        self,
        step: Tensor,
        here: Evaluation,
        there: Evaluation,
        accepted: Tensor,
        pair: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        gradient = choose(accepted, there.gradient - here.gradient, step.new_zeros(()))
        covector = gradient
        if here.differential is not None:
            covector = choose(accepted, there.covector - here.covector, step.new_zeros(()))
        curvature, squared = pair(step, covector), pair(gradient, covector)
        convex = (curvature > torch.finfo(curvature.dtype).tiny) & (squared > 0)
        self.secants.append(_Secant(step.nan_to_num(0), gradient, covector, torch.where(convex, 1 / curvature, 0)))
        # Where the energy curves downwards there is no secant to learn from, and longer steps are safe.
        self.scale = torch.where(convex, curvature / squared, torch.where(accepted, 2 * self.scale, self.scale))


def _times(factors: Tensor, vectors: Tensor) -> Tensor:
    return per_string(factors, vectors).to(vectors.dtype) * vectors


def _add(total: Tensor, factors: Tensor, vectors: Tensor) -> None:
    total.addcmul_(per_string(factors, vectors).to(vectors.dtype), vectors)
