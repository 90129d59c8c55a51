"""The kernels among which the default chooses. They form a ladder from stiff to soft.

All but the last are smooth kernels that differ in height alone. The last is the detailed kernel of the settings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch.nn import Module

from lddmm_torch import constants
from lddmm_torch.matching.plan import Plan, Stage
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.solution import Solution
from lddmm_torch.matching.solver import Solver
from lddmm_torch.nn import SumOfGaussiansKernel

NAMES = "very stiff", "stiff", "smooth", "detailed"
VERY_STIFF, STIFF, SMOOTH, DETAILED = range(4)


@dataclass(frozen=True)
class KernelChoice:
    """A kernel with its solver, and the reason in words.

    Attributes:
        plan: with one stage for each level.
        trial: the beginning of its descent, if it has been tried.
    """

    kernel: Module
    solver: Solver
    plan: Plan
    trial: Solution | None = None
    reason: str | None = None

    @property
    def remaining(self) -> Plan:
        """What the trial has left. Its iterations count towards those of its last level."""
        if self.trial is None:
            return self.plan
        (shrink, done, _), stages = self.trial.stages[-1], self.plan.stages
        begun = [replace(s, iterations=s.iterations - len(done)) for s in stages if s.shrink == shrink]
        return self.plan.through([s for s in begun if s.iterations > 0] + [s for s in stages if s.shrink < shrink])


def ladder(detailed: SumOfGaussiansKernel, scale: float) -> list[SumOfGaussiansKernel]:
    """The candidates. `scale` is the `kernel_scale`."""
    shape = {width * scale: width**constants.SMOOTH_POWER for width in constants.SMOOTH_WIDTHS}
    smooth = [{width: (height * size) ** 2 for width, size in shape.items()} for height in constants.SMOOTH_AMPLITUDES]
    own = dict(zip(detailed.kernel_widths, detailed.weights.tolist(), strict=True))
    wide = {w * scale: amplitude**2 for w, amplitude in constants.WIDE_GAUSSIANS if w * scale > 1.5 * max(own)}
    return [SumOfGaussiansKernel(list(terms), weights=list(terms.values())) for terms in (*smooth, wide | own)]


def with_kernel(solver: Solver, kernel: SumOfGaussiansKernel, full_step_width: float = math.inf) -> Solver:
    return replace(solver, model=replace(solver.model, root=kernel.root, full_step_width=full_step_width))


def lengthened(stage: Stage, pyramid: Pyramid) -> Stage:
    """A smooth map is found slowly, since a region that lags must drag its neighbours along."""
    voxels = pyramid.level(stage.shrink).values.numel()
    factor = min(max(constants.AFFORDABLE_VOXELS / voxels, 1), constants.MOST_LENGTHENING)
    return replace(stage, iterations=math.floor(factor * stage.iterations))


def hurried(stages: Sequence[Stage], pyramid: Pyramid) -> list[Stage]:
    """What a detailed kernel has left to do is local, so it can take longer steps, and fewer.

    Those are less steady, so only an image that is costly gets them.
    """
    if pyramid.level(stages[-1].shrink).values.numel() <= constants.AFFORDABLE_VOXELS:
        return list(stages)

    def shortened(stage: Stage) -> Stage:
        if stage is stages[-1] and stage.iterations <= constants.SHORT_LEVEL:
            count, size = min(stage.iterations, constants.NARROWEST_ITERATIONS), constants.NARROWEST_STEP
            return replace(stage, iterations=count, step_size=size, brisk=True, narrowest_only=True)
        count = min(stage.iterations, max(round(constants.HURRIED_SHARE * stage.iterations), constants.BRIEF_TRIAL))
        return replace(stage, iterations=count, step_size=constants.HURRIED_STEP, brisk=True)

    return list(map(shortened, stages))
