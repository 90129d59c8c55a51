"""Which steppers each string method takes for shapes, and in what batches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.shapes.bridge import GuidedBridge
from lddmm_torch.shapes.flow import StringFlow, Trace
from lddmm_torch.shapes.model import batches
from lddmm_torch.shapes.problem import ShapeProblem
from lddmm_torch.shapes.shooting import EPDiff
from lddmm_torch.strings.em import Sampling
from lddmm_torch.strings.evolve import Evolution, evolve
from lddmm_torch.strings.gradient import GradientSteps
from lddmm_torch.strings.lbfgs import LBFGS
from lddmm_torch.strings.methods import Method

TOLERANCE = 1e-4
QUASI_NEWTON = LBFGS(memory=12)
_ITERATIONS = {"beg": 500, "zero-temperature": 500, "finite-temperature": 100, "em": 60}
_MOST_UNKNOWNS = 2**19  # in one batch, of which L-BFGS keeps about forty copies


@dataclass(frozen=True)
class Solver:
    """Runs one string method on a problem.

    Attributes:
        coarse: smoother versions of the problem, to start from in turn.
    """

    problem: ShapeProblem
    method: Method
    iterations: int | None = None
    reparametrise_every: int = 0
    coarse: Sequence[ShapeProblem] = ()

    def batches(self, strings: int) -> list[range]:
        """Groups of strings that fit in memory. No string's result depends on its group."""
        return batches(range(strings), _MOST_UNKNOWNS // (self.problem.flow.time_steps * self.problem.source.numel()))

    def run(self, strings: int) -> list[Evolution]:
        """One evolution for each batch; a single one for Beg's method and for EM."""
        if self.method == "beg":
            return [self._minimise(self.problem, "beg", [0])]
        if self.method == "zero-temperature":
            return [self._minimise(self.problem, self.method, batch) for batch in self.batches(strings)]
        # Gradient steps would take thousands of iterations to get as near as L-BFGS does without noise.
        if self.method == "finite-temperature":
            start = self._minimise(self.problem, "beg", [0]).state
            return [self._wander(start.repeat(len(batch), 1, 1, 1), batch) for batch in self.batches(strings)]
        # To EM, noise explains a miss much as λ does.
        variance = float(torch.as_tensor(self.problem.flow.noise.amplitude).square().mean())
        lenient = replace(self.problem, lambda_=(self.problem.lambda_**2 + variance) ** 0.5)
        start = self._minimise(self.problem if self.problem.symmetric else lenient, "beg", [0]).state
        sampling = Sampling(chunk=len(self.batches(strings)[0]), proposal=GuidedBridge.for_problem(self.problem))
        return [self._wander(start, range(strings), sampling)]

    def _minimise(self, problem: ShapeProblem, method: Method, strings: Sequence[int]) -> Evolution:
        state = problem.zeros(len(strings))
        for coarse in self.coarse:
            state = evolve(coarse, state, method=method, strings=strings, stepper=QUASI_NEWTON, iterations=30).state
        return evolve(
            problem,
            state,
            method=method,
            strings=strings,
            stepper=QUASI_NEWTON,
            iterations=self.iterations or _ITERATIONS[method],
            tolerance=TOLERANCE * min(1, (10 * problem.lambda_) ** 2),  # so that the miss still shrinks as λ → 0
            reparametrise_every=self.reparametrise_every,
        )

    def _wander(self, state: Tensor, strings: Sequence[int], sampling: Sampling | None = None) -> Evolution:
        return evolve(
            self.problem,
            state,
            method=self.method,
            strings=strings,
            stepper=GradientSteps(anneal=self.method == "em"),
            iterations=self.iterations or _ITERATIONS[self.method],
            reparametrise_every=self.reparametrise_every,
            sampling=sampling,
        )


def initial_momenta(problem: ShapeProblem, state: Tensor, trace: Trace, increments: Tensor | None) -> Tensor:
    """An estimate (M, N, d) of p(0), from which EPDiff would regenerate converged strings under the same noise."""
    flow = problem.flow
    if not isinstance(flow, StringFlow):
        return state[:, 0]
    equation = EPDiff(flow.kernel, flow.noise, flow.time_steps)

    def change(t: int) -> Tensor:
        return equation.change(trace.centres[:, t], state[:, t], None if increments is None else increments[:, t])[1]

    # By the adjoint, the first step's momentum is p(0) carried over that step and back by half of the next.
    return state[:, 0] - change(0) + (change(1) / 2 if flow.time_steps > 1 else 0)
