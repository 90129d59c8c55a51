"""The strings of a stochastic registration: run one at a time, and summed up without being kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.images._k import K
from lddmm_torch.images.basis import Basis, Scale, spline_root
from lddmm_torch.images.flow import Flow
from lddmm_torch.images.problem import ImageProblem, Noise
from lddmm_torch.images.pyramid import Stage
from lddmm_torch.images.solver import Solver
from lddmm_torch.ops.layout import Placement
from lddmm_torch.strings.evolve import Evolution
from lddmm_torch.strings.tube import Tube

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Like `map`: results in order. One from an executor runs the strings elsewhere."""

_SMALL_IMAGE = 300_000  # voxels; strings on a larger one run at half resolution


@dataclass(frozen=True)
class String:
    """One finished string, on the CPU.

    Attributes:
        flow: its velocities and its noise together.
        drift: the increments that go into the mean string.
        energy: (iterations,).
        weighing: for EM, the last effective sample size and tempering.
    """

    flow: Flow
    drift: Tensor
    energy: np.ndarray
    weighing: tuple[float, float] | None = None


@dataclass
class StringRunner:
    """Runs string number j. It can be pickled, and its result depends on j alone."""

    solver: Solver
    stages: Sequence[Stage]
    start: Tensor | None
    noise: Sequence[Scale]
    _problems: dict[Stage, ImageProblem] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_problems": {}}

    def _problem(self, stage: Stage) -> ImageProblem:
        if stage not in self._problems:
            problem = self.solver.problem(stage)
            basis = Basis(self.solver.pyramid.box, problem.basis.nodes, self.noise, problem.steps, spline_root)
            problem.noise = Noise(basis, self.solver.settings.seed)
            self._problems[stage] = problem
        return self._problems[stage]

    def _evolved(self, strings: Sequence[int]) -> tuple[ImageProblem, Evolution, np.ndarray]:
        """With no strings, the same descent without noise."""
        state, draw, energies = self.start, 0, []
        for stage in self.stages:
            problem = self._problem(stage)
            method = self.solver.settings.chosen_method if strings else "beg"
            found = self.solver.descend(problem, stage, state, method, strings or (0,), draw)
            state, draw = found.state, found.next_draw
            energies.append(found.energy[:, 0].cpu().numpy())
        return problem, found, np.concatenate(energies)

    def __call__(self, number: int) -> String:
        with torch.no_grad():
            problem, found, energy = self._evolved([number])
            flow = problem.flow(found.state, problem.draw_noise([number], found.next_draw))
            # At zero temperature the velocity undoes part of its own noise, so the two are averaged together.
            fixed_noise = self.solver.settings.chosen_method == "zero-temperature"
            return String(flow, (flow if fixed_noise else problem.flow(found.state)).increments, energy)

    def without_noise(self) -> Flow:
        problem, found, _ = self._evolved([])
        return problem.flow(found.state)

    def by_em(self, count: int) -> Iterable[String]:
        """One velocity for all strings, each under a fresh path."""
        problem, found, energy = self._evolved(range(count))
        assert found.effective_sample_size is not None and found.tempering is not None
        drift, weighing = (
            problem.flow(found.state),
            (float(found.effective_sample_size[-1]), float(found.tempering[-1])),
        )
        for number in range(count):
            flow = problem.flow(found.state, problem.draw_noise([number], found.next_draw))
            yield String(flow, drift.increments, energy, weighing)


@dataclass(frozen=True)
class Ensemble:
    """What is kept of M strings.

    Attributes:
        mean: the flow of their mean velocity.
        covariance: (T, z, y, x, 3, 3) in world units, of the map at the end of each time step, on `tube`'s grid.
        tube: a flow on the grid that the strings ran on.
        energies: (iterations, M).
        noise: its standard deviation in world units.
    """

    mean: Flow
    covariance: Tensor
    tube: Flow
    energies: np.ndarray
    noise: float
    weighing: tuple[float, float] | None


def noise_scales(solver: Solver, problem: ImageProblem | None, state: Tensor | None) -> list[Scale]:
    """The settings' noise, or noise in proportion to the detail of the deformation that was found."""
    unit, settings = solver.pyramid.unit, solver.settings
    widths = [settings.noise_spacing] if settings.noise_spacing else [w * unit for w in K.nwidths]
    size = (K.noise * unit if settings.noise is None else settings.noise) / unit
    return [Scale(width, size / math.sqrt(len(widths))) for width in widths]


def run_strings(
    solver: Solver,
    stages: Sequence[Stage],
    start: tuple[Tensor, Flow] | None,
    noise: Sequence[Scale],
    mapper: Mapper,
    on_string: Callable[[Flow, Tensor], None],
) -> Ensemble:
    """Run all strings, from rest through every stage, or on from the state and flow of the noise-free solution.

    From a solution, strings run at half resolution. What that alone would change is measured by a run without noise
    and taken off, so each string is the full-resolution solution plus what its noise did.

    Args:
        on_string: called with a flow that has the grid of the result, and a string's `Flow.shift` on that grid.
    """
    settings, pyramid = solver.settings, solver.pyramid
    if start is not None:
        coarse = len(stages) > 1 and math.prod(pyramid.box.shape) > _SMALL_IMAGE
        stages = [replace(stages[-1 - coarse], iterations=settings.string_iterations or 1, eagerness=K.eager)]
    runner = StringRunner(solver, stages, start and start[0], noise)
    count = settings.chosen_strings
    strings = runner.by_em(count) if settings.chosen_method == "em" else mapper(runner, range(count))

    drift, tube, energies = torch.zeros(()), Tube(), []
    if start is not None:
        base, plain = start[1], runner.without_noise()
        base_shift, plain_shift = base.shift(), plain.shift()
    for string in strings:
        flow, steps = string.flow, string.flow.increments.shape[1]
        shifts = torch.stack([flow.until(step / steps).shift() for step in range(1, steps + 1)])
        tube.add((shifts[..., :3] @ torch.from_numpy((solver.world @ flow.grid.affine)[:3, :3].T).float())[None])
        drift = drift + string.drift / count
        energies.append(string.energy)
        if start is None:
            on_string(flow, shifts[-1])
        else:
            on_string(base, base_shift + _refined((shifts[-1] - plain_shift)[None], flow, base)[0])
    if start is None:
        mean = replace(flow, increments=drift)
    else:
        mean = replace(base, increments=base.increments + _refined((drift - plain.increments)[0], flow, base))
    longest = max(map(len, energies))
    histories = np.stack([np.pad(energy, (0, longest - len(energy)), "edge") for energy in energies], 1)
    size = math.hypot(*(scale.amplitude for scale in noise)) * pyramid.unit
    return Ensemble(mean, tube.covariance, flow, histories, size, string.weighing)


def _refined(fields: Tensor, coarse: Flow, fine: Flow) -> Tensor:
    """Vectors (N, z, y, x, 4) from the grid and indices of one flow to those of another."""
    ratio = torch.tensor([*(coarse.grid.spacing / fine.grid.spacing), 0], dtype=fields.dtype)
    return ops.separable(fields * ratio, Placement.spanning(fine.grid.shape, coarse.grid.shape).bands)
