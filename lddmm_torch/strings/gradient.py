"""Gradient steps, m ← m − ε (m − m*), with ε found for each string."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.strings.problem import Evaluation, Problem
from lddmm_torch.strings.stepper import (
    Objective,
    Schedule,
    Search,
    Step,
    choose,
    choose_evaluation,
    has_converged,
    pairing,
    per_string,
)


@dataclass(frozen=True, kw_only=True)
class GradientSteps:
    """Steepest descent in the kernel's metric.

    Each step is tried under the noise that gave its gradient. How much the gradient changes measures the curvature L
    free of sampling error, so the control works at any temperature; with fresh noise it costs a second evaluation.
    Steps are 1/L with fixed noise. With fresh noise they are 1/4L, since the spread of the cloud grows with ε.

    Attributes:
        size: a fixed ε in place of the control. It diverges above 2 / (1 + largest eigenvalue of K/λ²).
        anneal: shrink steps like 1/k in the second half of the run, so that fresh noise averages out.
    """

    size: float | None = None
    anneal: bool = False

    def start(self, problem: Problem, schedule: Schedule) -> Search:
        return _GradientSearch(self, problem, schedule)


class _GradientSearch:
    def __init__(self, settings: GradientSteps, problem: Problem, schedule: Schedule) -> None:
        self.settings, self.problem, self.schedule = settings, problem, schedule
        self.taken = 0
        self.curvature: Tensor | None = None
        self.here: Evaluation | None = None

    def forget(self) -> None:
        self.here = None

    def step(self, state: Tensor, objective: Objective) -> Step:
        fresh = self.schedule.fresh_noise
        here = objective(state) if fresh or self.here is None else self.here
        self.taken += 1
        late = max(0, self.taken - self.schedule.iterations // 2) if self.settings.anneal else 0
        cooling = 1 / (1 + late / 8)
        if self.settings.size is not None:
            return Step(state - cooling * self.settings.size * here.gradient, here)

        pair = pairing(self.problem, state, here)
        squared = pair(here.gradient, here.covector)
        if self.curvature is None:
            # The curvature of a parabola with this slope whose least value is zero.
            self.curvature = (squared / (2 * here.energy.abs())).nan_to_num(1, 1).clamp(min=1)
        size = cooling * (0.25 if fresh else 1) / self.curvature
        trial = state - per_string(size, state).to(state.dtype) * here.gradient
        there = objective(trial)
        change = pair(there.gradient - here.gradient, there.covector - here.covector).abs()
        measured = torch.where(squared > 0, (change / squared).sqrt() / size, 1).nan_to_num(torch.inf, torch.inf)
        if fresh:
            converged = None
            accepted = (size * measured < 2) & there.energy.isfinite()
        else:
            converged = has_converged(here, squared, self.schedule.tolerance)
            accepted = (there.energy < here.energy) & ~converged
        # The estimate fades, so that steps grow again once the stiff directions have settled.
        floor = self.curvature * torch.where(accepted, 0.98 if fresh else 0.7, 2.0)
        self.curvature = measured.clamp(floor, 10 * self.curvature).clamp(1, 1e30)
        self.here = here if fresh else choose_evaluation(accepted, there, here)
        return Step(choose(accepted, trial, state), self.here, converged)
