"""A problem whose evaluations are replayed from a CUDA graph."""

from typing import Any

import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.ops.cuda.graphs import Graph, can_capture
from lddmm_torch.strings.problem import Evaluation, Problem

_FEWEST_ITERATIONS = 4  # the first is launched and the second captured, which costs more


class _Captured:
    def __init__(self, problem: ImageProblem) -> None:
        def parts(state: Tensor, noise: Tensor | None = None) -> tuple[Tensor, ...]:
            found = problem.evaluate(state, noise)
            return found.kinetic, found.mismatch, found.gradient

        self._problem, self._graph = problem, Graph(parts)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        return Evaluation(*(self._graph(state) if noise is None else self._graph(state, noise)))


def captured(problem: ImageProblem, state: Tensor, iterations: int) -> Problem:
    """For one descent. It is the problem itself where a graph is impossible, or would gain nothing."""
    voxels = len(state) * problem.mismatch.level.values[0].numel()
    is_worth = iterations >= _FEWEST_ITERATIONS and voxels <= constants.MOST_CAPTURED and not torch.is_grad_enabled()
    is_possible = is_worth and problem.is_capturable and can_capture(state) and ops.goes_to_cuda_kernels(state)
    return _Captured(problem) if is_possible else problem
