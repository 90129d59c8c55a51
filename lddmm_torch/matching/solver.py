"""Descent through the stages of a pyramid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import RegistrationError
from lddmm_torch.matching.extras import Extra, with_extras
from lddmm_torch.matching.guides import Guides, GuideTerm
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import Mismatch, NodeMap
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.pyramid import Pyramid, Stage
from lddmm_torch.matching.volume import spanning_grid
from lddmm_torch.nn.fields import in_3d
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.roots import Root
from lddmm_torch.nn.terms import Term
from lddmm_torch.ops.layout import LANES
from lddmm_torch.strings.adam import Adam
from lddmm_torch.strings.em import Sampling
from lddmm_torch.strings.evolve import Evolution, evolve
from lddmm_torch.strings.gradient import GradientSteps
from lddmm_torch.strings.lbfgs import LBFGS
from lddmm_torch.strings.methods import Method
from lddmm_torch.strings.stepper import Stepper

_LEAST_GAIN = 1e-5  # of the mismatch; less may be rounding

Blocks = Sequence[Tensor]
"""A state as `Root.coefficients` gives it, which is how it passes from one stage to another."""


@dataclass(frozen=True, kw_only=True)
class Model:
    """The energy, with the seams at which its parts are bound to a level.

    Attributes:
        root: a kernel's `root`.
        bind: a similarity's `bind`.
        describe: replaces a level's images by features, given the affine start.
        stiffness: a factor on λ².
        penalty: the weight, for each voxel, of the penalty on distortion.
        unit: the world length in which velocities are measured.
        full_step_width: in voxels of a level. Adam's steps for wider scales of the kernel are shorter.
        axis: the only axis of the fixed box along which the map may move, if it is restricted.
    """

    root: Callable[[Lattice, int], Root]
    bind: Callable[[Level], Term]
    time_steps: int
    stiffness: float = 1.0
    penalty: float = 0.0
    unit: float = 1.0
    full_step_width: float = math.inf
    axis: int | None = None
    describe: Callable[[Level, np.ndarray], Level] | None = None
    mismatch: type[Mismatch] = Mismatch
    problem: type[ImageProblem] = ImageProblem


@dataclass(frozen=True)
class Descent:
    """Where a run through some stages has ended, with the last stage's problem and evolution."""

    problem: ImageProblem
    last: Evolution
    blocks: Blocks
    stages: Sequence[tuple[int, Tensor, Tensor]]

    @cached_property
    def map(self) -> NodeMap:
        """φ⁻¹ at the nodes that matter."""
        mismatch = self.problem.mismatch
        return NodeMap(self.problem.nodes(self.last.state).clone(), mismatch.nodes, mismatch.world)

    def beats_its_start(self, name: str) -> bool:
        """Whether the mismatch is clearly lower than with no deformation. An energy that is not finite is an error."""
        problem, final = self.problem, float(self.last.mismatch[-1])
        if not math.isfinite(final + float(self.last.kinetic[-1])):
            raise RegistrationError(f"registration failed: the energy of {name} is not finite")
        start = float(problem.mismatch.value(problem.start))
        if problem.guide is not None:
            start += float(problem.guide(problem.start, torch.zeros_like(problem.start)))
        return final < start - _LEAST_GAIN * abs(start)

    @property
    def logs(self) -> np.ndarray:
        """(strings, iterations, 3): the kinetic energy, the mismatch and the level's shrink, for `History`."""
        rows = [torch.stack([k, m, torch.full_like(k, shrink)], -1) for shrink, k, m in self.stages]
        return torch.cat(rows).transpose(0, 1).cpu().numpy().astype(float)


@dataclass(frozen=True)
class Solver:
    """What all stages and all strings of a registration share.

    Attributes:
        world: the affine start, from the fixed world to the moving one.
        tolerance: see `evolve`.
    """

    pyramid: Pyramid
    model: Model
    world: np.ndarray = field(default_factory=lambda: np.eye(4))
    guides: Guides | None = None
    optimiser: Literal["adam", "lbfgs", "gradient"] = "adam"
    tolerance: float = 0.0
    reparametrise_every: int = 0
    extras: Sequence[Extra] = ()

    def problem(self, stage: Stage) -> ImageProblem:
        pyramid, model = self.pyramid, self.model
        level, nodes = pyramid.level(stage.shrink), spanning_grid(pyramid.box, in_3d(stage.lattice.nodes))
        level = model.describe(level, self.world) if model.describe else level
        term = model.bind(level)
        scale = pyramid.cell(level.grid) / (model.stiffness * term.lambda_squared)
        problem = model.problem(
            model.root(stage.lattice, model.problem.free_steps(model.time_steps)),
            model.time_steps,
            with_extras(model.mismatch(level, term, nodes, self.world, scale), self.extras, stage.shrink),
            model.unit,
            model.penalty * pyramid.cell(nodes),
            GuideTerm(self.guides, nodes, self.world, level.values) if self.guides else None,
        )
        if model.axis is not None:
            problem.lanes = problem.start.new_tensor(np.arange(LANES) == model.axis)
        return problem

    def descend(
        self,
        stages: Sequence[Stage],
        start: Blocks | None = None,
        *,
        problem_of: Callable[[Stage], ImageProblem] | None = None,
        calibrate: bool = True,
        method: Method = "beg",
        strings: Sequence[int] = (0,),
        progress: Callable[[], None] | None = None,
    ) -> Descent:
        """Run the stages in turn, from the state that another descent reached or from rest."""
        logs, draw = [], 0
        for stage in stages:
            problem = (problem_of or self.problem)(stage)
            state = problem.at_rest() if start is None else problem.root.prolonged(start)
            if calibrate:
                problem.mismatch.calibrate(problem.nodes(state))
            last = evolve(
                problem,
                state,
                method=method,
                stepper=self._stepper(problem, stage, method),
                iterations=stage.iterations,
                strings=strings,
                tolerance=self.tolerance,
                reparametrise_every=self.reparametrise_every,
                first_draw=draw,
                sampling=Sampling(chunk=1),
                progress=progress and (lambda *_: progress()),
            )
            start, draw = problem.root.coefficients(last.state, start), last.next_draw
            logs.append((stage.shrink, last.kinetic, last.mismatch))
        assert start is not None
        return Descent(problem, last, start, logs)

    def resume(self, earlier: Descent, stages: Sequence[Stage], progress: Callable[[], None] | None = None) -> Descent:
        """Another descent, taken through more stages."""
        if not stages:
            return earlier
        earlier.problem.release()
        later = self.descend(stages, earlier.blocks, progress=progress)
        return replace(later, stages=[*earlier.stages, *later.stages])

    def _stepper(self, problem: ImageProblem, stage: Stage, method: Method) -> Stepper:
        if self.optimiser != "adam":
            return LBFGS() if self.optimiser == "lbfgs" else GradientSteps()
        root, root_steps = problem.root, math.sqrt(problem.root.steps)
        # Whatever its amplitude, each scale can move the map by the same share of a voxel in one step.
        reach = constants.STEP * stage.step_size * stage.shrink / root_steps
        if method == "beg" and problem.guide is None:
            reach *= min(1, problem.mismatch.largest_gap / constants.CLEAR_GAP) ** 2
        cells = [block.cell / self.pyramid.unit**self.pyramid.ndim for block in root.blocks]
        rates, floors = [], []
        for block, cell in zip(root.blocks, cells, strict=True):
            settled = min(1, self.model.full_step_width * stage.shrink / cell ** (1 / self.pyramid.ndim))
            settled *= cell == min(cells) or not stage.narrowest_only
            rates.append(block.merged * settled * min(reach / block.gain, constants.LONGEST_STEP * stage.shrink))
            # The gradient of a coefficient that stands for a wide cell gathers more voxels.
            floors.append(constants.FAINT_GRADIENT * block.merged * block.amplitude * math.sqrt(cell) / root_steps)
        return Adam(sizes=root.sizes, rates=rates, floors=floors, brisk=stage.brisk)
