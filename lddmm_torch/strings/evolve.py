"""The string methods, for every kind of shape. They differ only in the noise that each iteration sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.strings.em import MarginalObjective, Sampling
from lddmm_torch.strings.methods import FRESH_NOISE, METHODS, Method
from lddmm_torch.strings.problem import Problem
from lddmm_torch.strings.stepper import Objective, Schedule, Stepper, choose


@dataclass(frozen=True)
class Evolution:
    """Strings after I iterations.

    Attributes:
        state: (M, ...), or (1, ...) for EM.
        kinetic: (I, M), the history of ½∫|u|² dt.
        mismatch: (I, M), the history of D/λ².
        gradient: the last one that was evaluated, at that state or one step before it.
        converged: (M,), whether each string met the tolerance or could fall no further; None if there is no such test.
        next_draw: the first draw of noise that the run has not used up. With fixed noise, the one that it kept.
        effective_sample_size: (I,), for EM, of the weights as used.
        tempering: (I,), for EM, the power β of the weights. Below one, the answer is a tempered one.
        noise: the strings' own paths, if they kept them.
    """

    state: Tensor
    kinetic: Tensor
    mismatch: Tensor
    gradient: Tensor
    converged: Tensor | None
    next_draw: int
    effective_sample_size: Tensor | None = None
    tempering: Tensor | None = None
    noise: Tensor | None = None

    @property
    def energy(self) -> Tensor:
        return self.kinetic + self.mismatch


def evolve(
    problem: Problem,
    state: Tensor,
    *,
    method: Method,
    stepper: Stepper,
    iterations: int,
    strings: Sequence[int] = (0,),
    tolerance: float = 0.0,
    reparametrise_every: int = 0,
    first_draw: int = 0,
    sampling: Sampling | None = None,
    progress: Callable[[int, Tensor, Tensor], None] | None = None,
) -> Evolution:
    """Let strings descend their energy.

    Args:
        state: (M, ...), one row for each of `strings`; for EM one row, which `strings` paths judge together.
            A stepper may overwrite it.
        method: "beg" has no noise, "zero-temperature" keeps one path for each string, "finite-temperature" draws
            a new one at every iteration, and "em" weighs M new ones by how well they match.
        strings: the numbers that name the strings' noise.
        tolerance: stop once all energies are within this relative error. Zero runs every iteration and never waits
            for the device.
        reparametrise_every: iterations between resamplings to constant speed, each kept only if it lowers the energy.
        first_draw: the draw to start from; give `Evolution.next_draw` to continue a run.
        sampling: how EM draws and weighs.
        progress: called after each iteration with the number done, the state and the (M,) energies.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if iterations < 1 or not strings:
        raise InputError(f"at least one iteration and one string are needed, not {iterations} and {len(strings)}")
    rows = {"beg": len(state), "em": 1}.get(method, len(strings))
    if len(state) != rows:
        raise InputError(f"method {method} with {len(strings)} strings needs a state of {rows} rows, not {len(state)}")

    fresh = method in FRESH_NOISE
    search = stepper.start(problem, Schedule(iterations, fresh, tolerance))
    kept = problem.draw_noise(strings, first_draw) if method == "zero-temperature" else None
    kinetic, mismatch, weighings = [], [], []
    converged = None
    for done in range(iterations):
        objective: Objective
        if method == "em":
            objective = MarginalObjective(problem, strings, first_draw + done, sampling or Sampling())
        else:
            noise = problem.draw_noise(strings, first_draw + done) if fresh else kept
            objective = partial(problem.evaluate, noise=noise)
        if reparametrise_every and done and done % reparametrise_every == 0:
            state = _reparametrised(problem, state, objective, converged)
            search.forget()
        step = search.step(state, objective)
        state, converged = step.state, step.converged
        kinetic.append(step.evaluation.kinetic)
        mismatch.append(step.evaluation.mismatch)
        if isinstance(objective, MarginalObjective):
            weighings.append(objective.weighings[0])
        if progress:
            progress(done + 1, state, step.evaluation.energy)
        if tolerance > 0 and converged is not None and converged.all():
            break
    size, tempering = torch.stack(weighings).unbind(1) if weighings else (None, None)
    next_draw = first_draw + len(kinetic) * fresh
    histories = torch.stack(kinetic), torch.stack(mismatch)
    return Evolution(state, *histories, step.evaluation.gradient, converged, next_draw, size, tempering, kept)


def _reparametrised(problem: Problem, state: Tensor, objective: Objective, converged: Tensor | None) -> Tensor:
    # Resampling changes which increments of the noise meet which velocity, so it can do harm.
    even = problem.reparametrise(state)
    better = objective(even).energy < objective(state).energy
    return choose(better if converged is None else better & ~converged, even, state)
