"""The objective of stochastic EM: one velocity, judged under many noise paths by importance sampling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.ops.precision import product
from lddmm_torch.strings.problem import Evaluation, Problem

Proposal = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From one state and M Brownian paths to M likelier paths, and the (M,) logarithms of their Girsanov weights."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How EM draws and weighs its paths.

    Attributes:
        chunk: how many paths are evaluated at once; None for all. Their gradients are kept until all are weighed.
        least_share: weights are tempered to keep the effective sample size above 1 + least_share · (M − 1).
        proposal: steers the paths towards the target.
    """

    chunk: int | None = None
    least_share: float = 0.25
    proposal: Proposal | None = None


def effective_sample_size(weights: Tensor) -> Tensor:
    """1 / Σw² of weights that sum to one along the last axis."""
    return 1 / weights.square().sum(-1)


def tempering_for(log_weights: Tensor, least_size: float) -> Tensor:
    """The largest β ≤ 1, to 5%, at which softmax(β · log_weights) has the given effective sample size."""
    powers = 0.95 ** torch.arange(800, dtype=log_weights.dtype, device=log_weights.device)
    sizes = effective_sample_size(torch.softmax(powers[:, None] * (log_weights - log_weights.max()), dim=1))
    return torch.where(sizes >= least_size, powers, powers[-1]).max()


class MarginalObjective:
    """½∫|u|² − (1/β) log mean exp(−β D/λ²) over the paths of one draw. Its gradient is theirs, weighted.

    Attributes:
        weighings: (effective sample size, β) of each call so far.
    """

    def __init__(self, problem: Problem, strings: Sequence[int], draw: int, sampling: Sampling) -> None:
        self.problem, self.strings, self.draw, self.sampling = problem, strings, draw, sampling
        self.weighings: list[Tensor] = []

    def __call__(self, state: Tensor) -> Evaluation:
        count = len(self.strings)
        chunk = self.sampling.chunk or count
        parts, logs = [], []
        for first in range(0, count, chunk):
            noise = self.problem.draw_noise(self.strings[first : first + chunk], self.draw)
            noise, girsanov = self.sampling.proposal(state, noise) if self.sampling.proposal else (noise, 0)
            parts.append(self.problem.evaluate(state.expand(len(noise), *state.shape[1:]), noise))
            logs.append(girsanov - parts[-1].mismatch)
        log_weights = torch.cat(logs)
        power = tempering_for(log_weights, 1 + self.sampling.least_share * (count - 1))
        weights = torch.softmax(power * log_weights, dim=0)
        self.weighings.append(torch.stack([effective_sample_size(weights), power]))

        def average(values: list[Tensor]) -> Tensor:
            total = torch.zeros_like(values[0][0])
            for share, value in zip(weights.to(total.dtype).split(chunk), values, strict=True):
                total += product(share, value.reshape(len(value), -1)).view_as(total)
            return total[None]

        return Evaluation(
            kinetic=average([part.kinetic for part in parts]),
            mismatch=(math.log(count) - torch.logsumexp(power * log_weights, dim=0, keepdim=True)) / power,
            gradient=average([part.gradient for part in parts]),
            differential=None if parts[0].differential is None else average([part.covector for part in parts]),
        )
