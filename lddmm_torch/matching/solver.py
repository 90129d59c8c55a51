"""Descent through the stages of a pyramid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.matching.captured import captured
from lddmm_torch.matching.extras import Extra, with_extras
from lddmm_torch.matching.guides import Guides, GuideTerm
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.model import Model
from lddmm_torch.matching.plan import Plan, Stage
from lddmm_torch.matching.problem import ImageProblem, Penalty
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.replayed import can_replay, replayed
from lddmm_torch.matching.shooting import ShootingProblem
from lddmm_torch.matching.slabs import SlabbedMismatch
from lddmm_torch.matching.solution import Beginning, Blocks, Solution
from lddmm_torch.matching.volume import spanning_grid
from lddmm_torch.nn.fields import in_3d
from lddmm_torch.ops.layout import sent
from lddmm_torch.strings.adam import Adam
from lddmm_torch.strings.em import Sampling
from lddmm_torch.strings.evolve import Evolution, evolve
from lddmm_torch.strings.gradient import GradientSteps
from lddmm_torch.strings.lbfgs import LBFGS
from lddmm_torch.strings.methods import Method
from lddmm_torch.strings.nesterov import Nesterov
from lddmm_torch.strings.stepper import Stepper


@dataclass(frozen=True)
class Solver:
    """A model on a pair of images: what all stages and all strings of a registration share.

    Attributes:
        world: the affine start, from the fixed world to the moving one.
    """

    pyramid: Pyramid
    model: Model
    world: np.ndarray = field(default_factory=lambda: np.eye(4))
    guides: Guides | None = None
    extras: Sequence[Extra] = ()

    def problem(self, stage: Stage) -> ImageProblem:
        pyramid, model = self.pyramid, self.model
        level, nodes = pyramid.level(stage.shrink), spanning_grid(pyramid.box, in_3d(stage.lattice.nodes))
        level = model.describe(level, self.world) if model.describe else level
        term = model.bind(level)
        scale = pyramid.cell(level.grid) / (model.stiffness * stage.stiffness * term.lambda_squared)
        mismatch = SlabbedMismatch if model.mismatch is Mismatch and SlabbedMismatch.suits(term) else model.mismatch
        problem = model.problem(
            model.root(stage.lattice, model.problem.free_steps(model.time_steps)),
            model.time_steps,
            with_extras(mismatch(level, term, nodes, self.world, scale), self.extras, stage.shrink),
            model.unit,
            Penalty(model.penalty * pyramid.cell(nodes), model.barrier),
            GuideTerm(self.guides, nodes, self.world, level.values) if self.guides else None,
        )
        if model.direction is not None:
            problem.direction = sent([*model.direction, 0], problem.start)
        if isinstance(problem, ShootingProblem):
            problem.metric = (model.geodesics(stage.lattice, 1) if model.geodesics else problem.root).metric()
        return problem

    def solve(
        self,
        plan: Plan,
        start: Blocks | None = None,
        *,
        problem_of: Callable[[Stage], ImageProblem] | None = None,
        calibrate: bool = True,
        method: Method = "beg",
        strings: Sequence[int] = (0,),
        progress: Callable[[], None] | None = None,
    ) -> Solution:
        """Run the stages in turn, from the state that another descent reached or from rest."""
        logs, draw = [], 0
        for stage in plan.stages:
            problem = (problem_of or self.problem)(stage)
            state = problem.at_rest() if start is None else problem.root.prolonged(start)
            if calibrate:
                problem.mismatch.calibrate(problem.nodes(state))
            last = self._descend(plan, stage, problem, state, method, strings, draw, progress)
            start, draw = problem.root.coefficients(last.state, start), last.next_draw
            logs.append((stage.shrink, last.kinetic, last.mismatch))
        assert start is not None
        return Solution(start, logs, problem, last)

    def resume(self, earlier: Beginning, plan: Plan, progress: Callable[[], None] | None = None) -> Solution:
        later = self.solve(plan, earlier.blocks, progress=progress)
        return replace(later, stages=[*earlier.stages, *later.stages])

    def _descend(
        self,
        plan: Plan,
        stage: Stage,
        problem: ImageProblem,
        state: Tensor,
        method: Method,
        strings: Sequence[int],
        draw: int,
        progress: Callable[[], None] | None,
    ) -> Evolution:
        """`evolve`, by a shorter way where Adam has one."""
        stepper = self._stepper(plan, problem, stage, method)
        if isinstance(stepper, Adam) and any(stepper.rates) and method == "beg" and not plan.reparametrise_every:
            if stage.iterations > 1 and can_replay(problem, state):
                return replayed(problem, state, stepper, stage.iterations, progress)
            if set(stepper.rates[:-1]) == {0}:
                problem = problem.narrowed(state)
        last = evolve(
            captured(problem, state, stage.iterations),
            state,
            method=method,
            stepper=stepper,
            iterations=stage.iterations,
            strings=strings,
            tolerance=plan.tolerance,
            reparametrise_every=plan.reparametrise_every,
            first_draw=draw,
            sampling=Sampling(chunk=1),
            progress=progress and (lambda *_: progress()),
        )
        problem.root.complete(last.gradient)
        return last

    def _stepper(self, plan: Plan, problem: ImageProblem, stage: Stage, method: Method) -> Stepper:
        if plan.optimiser == "nesterov":
            return Nesterov(reach=problem.reach, friction=plan.friction)
        if plan.optimiser != "adam":
            return LBFGS() if plan.optimiser == "lbfgs" else GradientSteps()
        root, root_steps = problem.root, math.sqrt(problem.root.steps)
        # Whatever its amplitude, each scale can move the map by the same share of a voxel in one step.
        reach = constants.STEP * stage.step_size * problem.step_size * stage.shrink / root_steps
        if method == "beg" and problem.guide is None:
            reach *= min(1, problem.mismatch.largest_gap / constants.CLEAR_GAP) ** 2
        cells = [block.cell / self.pyramid.unit**self.pyramid.ndim for block in root.blocks]
        rates, floors, faint = [], [], constants.FAINT_GRADIENT / (self.model.stiffness * stage.stiffness)
        for block, cell in zip(root.blocks, cells, strict=True):
            settled = min(1, stage.full_step_width * stage.shrink / cell ** (1 / self.pyramid.ndim))
            settled *= cell == min(cells) or not stage.narrowest_only
            rates.append(block.merged * settled * min(reach / block.gain, constants.LONGEST_STEP * stage.shrink))
            # The gradient of a coefficient that stands for a wide cell gathers more voxels.
            floors.append(faint * block.merged * block.amplitude * math.sqrt(cell) / root_steps)
        return Adam(sizes=root.sizes, rates=rates, floors=floors, short_run=stage.short_run)
