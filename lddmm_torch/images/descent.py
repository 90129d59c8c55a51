"""The fourth step of a registration: the rest of the descent, and the strings if the settings ask for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lddmm_torch import constants
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.path import Path
from lddmm_torch.images.results.outcome import History
from lddmm_torch.images.selection import Selection
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.stopwatch import Stopwatch
from lddmm_torch.images.uncertainty.ensemble import Mapper
from lddmm_torch.images.uncertainty.strings import mean_string
from lddmm_torch.matching.following import follow
from lddmm_torch.matching.lengths import measured
from lddmm_torch.matching.shooting import ShootingProblem


def solve(pair: Pair, start: Start, selection: Selection, watch: Stopwatch, mapper: Mapper = map) -> Path:
    settings, path = pair.settings, None
    stochastic = settings.chosen_method != "beg"
    from_rest = stochastic and settings.string_iterations is None and not start.target
    if not from_rest:
        with watch.stage("descent"):
            path = _descend(pair, start, selection, partial(watch.progress, "descent"))
        if not stochastic:
            return path
    with watch.stage("strings"):
        report = partial(watch.progress, "strings")
        mean = mean_string(pair, selection, path.noise_free if path else None, mapper, report)
    if path is None:
        return mean
    # Each string is also as long as the noise that it undoes.
    return replace(mean, history=path.history, notes=(*path.notes, *mean.notes), distance=path.distance)


def _descend(pair: Pair, start: Start, selection: Selection, report: Callable[[float], None]) -> Path:
    solver, plan, begun, blocks = selection.solver, selection.remaining, selection.begun, None
    if pair.settings.is_linear:
        problem = solver.problem(plan.stages[0])
        return Path(problem.flow(problem.at_rest()))
    if start.target:
        blocks = follow(solver, plan.through(plan.stages[:-1] or plan.stages), start.target)
        plan = plan.through(plan.stages[-2:])
    costs = [1 / stage.shrink ** (solver.pyramid.ndim - 1) for stage in plan.stages]
    done = iter(np.cumsum(shares := np.repeat(costs, [stage.iterations for stage in plan.stages])) / shares.sum())

    def progress() -> None:
        report(next(done))

    found = solver.resume(begun, plan, progress) if begun else solver.solve(plan, blocks, progress=progress)
    notes = []
    if not start.target and not found.beats_its_start(pair.moving.subject.image.name):
        for tensor in found.last.state, *found.blocks:
            tensor.zero_()
        notes.append("no deformation matched the images better than the start, so none was added")
    problem, ((distance,), momentum) = found.problem, measured(found.problem, found.last.state)
    if isinstance(problem, ShootingProblem) and momentum is not None:
        flow, drift = problem.geodesic(momentum / -problem.unit, pair.settings.time_steps or constants.MOST_STEPS)
        if drift > constants.ENERGY_DRIFT:
            notes.append(f"the geodesic's energy drifts by {drift:.1%}; more time_steps or stiffness would keep it")
    else:
        flow = problem.flow(found.last.state)
    ended = History.of(found.logs[0]), found.convergence[0], (found.blocks, flow)
    return Path(flow, *ended, notes=tuple(notes), distance=distance, momentum=momentum)
