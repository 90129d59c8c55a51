"""The strings of a stochastic registration: run a few at a time, and summed up without being kept."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.uncertainty.noise import StringNoise
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.lengths import measured
from lddmm_torch.matching.plan import Plan, Stage
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.side_by_side import Room, side_by_side
from lddmm_torch.matching.solution import Blocks, Solution
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import coarser_grid
from lddmm_torch.nn.noise import NoiseField
from lddmm_torch.ops.layout import sent
from lddmm_torch.strings.tube import Tube

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Like `map`: results in order. One from an executor runs the strings elsewhere."""


@dataclass(frozen=True)
class String:
    """One finished string.

    Attributes:
        flow: its velocities and its noise together.
        drift: the increments that go into the mean string.
        own: its velocities alone, if strings are kept.
        distance, momentum: as `measured` gives them.
        log: of its descent; see `Solution.logs`.
        weighing: for EM, the last effective sample size and tempering.
    """

    flow: DiscreteFlow
    drift: Tensor
    own: Tensor | None
    distance: float
    momentum: Tensor | None
    log: np.ndarray
    convergence: Convergence
    weighing: tuple[float, float] | None = None


@dataclass
class StringRunner:
    """Runs numbered strings, from the noise-free solution `start` or from rest. Each depends on its number alone.

    It can be pickled; the buffers stay behind.

    Attributes:
        paired: whether the noise has a field along the velocity of `start` as well; see `StringNoise`.
    """

    solver: Solver
    settings: Settings
    plan: Plan
    start: Blocks | None
    noise: NoiseField
    paired: bool
    _problems: dict[tuple[int, Stage], ImageProblem] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_problems": {}}

    def _problem(self, stage: Stage) -> ImageProblem:
        key = threading.get_ident(), stage  # each thread has its own buffers
        if key not in self._problems:
            problem, found = self.solver.problem(stage), None
            if self.start is not None:
                problem.mismatch.calibrate(problem.nodes(state := problem.root.prolonged(self.start)))
                found = problem.increments(state, None) if self.paired else None
            problem.draw_noise = StringNoise(self.noise, problem, self.settings.seed, found)
            self._problems[key] = problem
        return self._problems[key]

    @property
    def at_once(self) -> int:
        """How many strings share the kernels' launches. From rest each calibrates the data term for itself."""
        level = self.solver.pyramid.level(self.plan.stages[-1].shrink)
        if self.start is None or self.plan.optimiser != "adam" or self.solver.model.problem is not ImageProblem:
            return 1
        room = constants.VOXELS_AT_ONCE[level.values.device.type != "cpu"]
        return max(room // max(level.values.numel(), 8 * math.prod(self.plan.stages[-1].lattice.nodes)), 1)

    def _descent(self, strings: Sequence[int], rows: int) -> Solution:
        method = self.settings.chosen_method
        start = self.start and [block.expand(rows, *block.shape[1:]) for block in self.start]
        return self.solver.solve(
            self.plan, start, problem_of=self._problem, calibrate=start is None, method=method, strings=strings
        )

    def __call__(self, numbers: Sequence[int]) -> list[String]:
        with torch.no_grad():
            return list(self._finished(self._descent(numbers, len(numbers)), numbers))

    def by_em(self, count: int) -> Iterable[String]:
        """One velocity for all strings, each under a fresh path."""
        descent = self._descent(range(count), 1)
        found = descent.last
        assert found.effective_sample_size is not None and found.tempering is not None
        weighing = float(found.effective_sample_size[-1]), float(found.tempering[-1])
        strings = (string for number in range(count) for string in self._finished(descent, [number]))
        return (replace(string, weighing=weighing) for string in strings)

    def _finished(self, descent: Solution, numbers: Sequence[int]) -> Iterator[String]:
        problem, last = descent.problem, descent.last
        noise = problem.draw_noise(numbers, last.next_draw) if last.noise is None else last.noise
        flows = problem.flow(last.state, noise)
        # At zero temperature the velocity undoes part of its own noise, so the two are averaged together.
        drifts = flows if self.settings.chosen_method == "zero-temperature" else problem.flow(last.state)
        own = None
        if self.settings.keep_strings:
            own = problem.flow_of(problem.increments(last.state, noise) - problem.restricted(noise.clone())).increments
        distances, momenta = measured(problem, last.state)
        for row, ended in enumerate(zip(descent.logs, descent.convergence, strict=True)):
            flow, drift, velocities, momentum = (
                None if x is None else x[row : row + 1] for x in (flows.increments, drifts.increments, own, momenta)
            )
            assert flow is not None and drift is not None
            yield String(replace(flows, increments=flow), drift, velocities, distances[row], momentum, *ended)


@dataclass(frozen=True)
class Ensemble:
    """What is kept of M strings.

    Attributes:
        mean: the flow of their mean velocity.
        covariance: (T, z, y, x, 3, 3) in world units, of the map at the end of each time step.
        grid: of the covariance.
        logs: (iterations, M, 3); see `Solution.logs`.
        convergence: of the string that is farthest from it.
    """

    mean: DiscreteFlow
    covariance: Tensor
    grid: Grid
    logs: np.ndarray
    convergence: Convergence
    weighing: tuple[float, float] | None


def run_strings(
    runner: StringRunner, mapper: Mapper, on_string: Callable[[String], None], built_in: bool = False
) -> Ensemble:
    """Strings get threads of their own only if all modules are `built_in`: a user's may not be safe to share."""
    solver, settings, count = runner.solver, runner.settings, runner.settings.chosen_strings
    grid = coarser_grid(solver.pyramid.box, 2 * min(runner.plan.stages[-1].lattice.node_spacing))
    drift, tube, logs, ends = None, Tube(), [], []
    size = runner.at_once if mapper is map else 1  # a cluster shares out the strings itself
    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    if mapper is map and built_in:
        mapper = partial(side_by_side, room=Room.on(solver.pyramid.level(runner.plan.stages[-1].shrink)))
    is_em = settings.chosen_method == "em"
    for string in runner.by_em(count) if is_em else itertools.chain.from_iterable(mapper(runner, groups)):
        to_world = sent((solver.world @ string.flow.grid.affine)[:3, :3], string.drift)
        tube.add((string.flow.shifts_in_time(grid.shape)[..., None, :3] * to_world).sum(-1)[None])
        drift = string.drift.clone() if drift is None else drift.add_(string.drift)
        logs.append(string.log)
        ends.append(string.convergence)
        on_string(string)
    assert drift is not None
    longest = max(map(len, logs))
    histories = np.stack([np.pad(log, [(0, longest - len(log)), (0, 0)], "edge") for log in logs], 1)
    mean = replace(string.flow, increments=drift / count)
    worst = max(ends, key=lambda end: (end.status != "converged", end.residual))
    return Ensemble(mean, tube.covariance, grid, histories, worst, string.weighing)


def brief_plan(solver: Solver, plan: Plan, iterations: int, size: float) -> Plan:
    """The stages that undoing noise of that world size needs, with steps in proportion to it.

    The solution's finest detail must survive the coarse ones. So they keep every scale of the kernel, and only a kernel
    whose root is `nested` has them.
    """
    stages = plan.stages
    last, noise = stages[-1], size / solver.pyramid.unit
    nested = solver.model.root(stages[0].lattice, 1).nested
    small = math.prod(last.lattice.shape) < constants.SMALL_IMAGE
    brief = [
        replace(stage, iterations=iterations, lattice=replace(stage.lattice, narrowest=last.lattice.narrowest))
        for stage in stages[:-1]
        if nested and stage.shrink <= max(2, 3 * noise)
    ]
    brief.append(replace(last, iterations=2 * iterations if small or not nested else math.ceil(iterations / 3)))
    step = min(1, 2 * noise)
    return plan.through([replace(s, stiffness=1, step_size=step, short_run=True, narrowest_only=False) for s in brief])
