"""How strings move downhill: the interface of the strategies, and the arithmetic that they share."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.strings.problem import Evaluation, Problem

Objective = Callable[[Tensor], Evaluation]
"""The energy of a state under the noise of the current iteration."""

_PATIENCE = 20  # iterations


@dataclass(frozen=True)
class Schedule:
    """What a stepper may know of the run ahead.

    Attributes:
        iterations: the most steps that will be asked for.
        fresh_noise: whether the objective changes between steps, so that their energies cannot be compared.
        tolerance: see `has_converged`.
    """

    iterations: int
    fresh_noise: bool
    tolerance: float


@dataclass(frozen=True)
class Step:
    """The outcome of one iteration.

    Attributes:
        state: where the strings now are. It may be the old state, updated in place.
        evaluation: the latest one accepted, of this state or the one before.
        converged: (M,), strings that will not move again; None if the stepper cannot tell.
    """

    state: Tensor
    evaluation: Evaluation
    converged: Tensor | None = None


class Search(Protocol):
    """One run of a stepper, with its memory. No string's steps depend on another's."""

    def step(self, state: Tensor, objective: Objective) -> Step:
        """Improve `state`, which is the last step's unless `forget` was called since."""

    def forget(self) -> None:
        """Drop what was learnt about the last state, because it has been replaced."""


class Stepper(Protocol):
    """A strategy: immutable settings, from which any number of searches start."""

    def start(self, problem: Problem, schedule: Schedule) -> Search: ...


def per_string(values: Tensor, like: Tensor) -> Tensor:
    """One value a string, (M,), shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def choose(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The strings of `a` where the (M,) mask holds, otherwise those of `b`."""
    return torch.where(per_string(mask, a), a, b)


def choose_evaluation(mask: Tensor, a: Evaluation, b: Evaluation) -> Evaluation:
    return Evaluation(
        choose(mask, a.kinetic, b.kinetic),
        choose(mask, a.mismatch, b.mismatch),
        choose(mask, a.gradient, b.gradient),
        None if a.differential is None else choose(mask, a.differential, b.covector),
    )


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(M,) Euclidean inner products."""
    return (a * b).flatten(1).sum(1)


def pairing(problem: Problem, state: Tensor, evaluation: Evaluation) -> Callable[[Tensor, Tensor], Tensor]:
    """The function that pairs a change of state with an `Evaluation.covector`, giving the change of energy."""
    return partial(problem.inner, state) if evaluation.differential is None else dot


def has_converged(evaluation: Evaluation, squared_gradient: Tensor, tolerance: float) -> Tensor:
    """(M,), whether ½|∇E|² ≤ tolerance · |E|.

    The kinetic term gives E a curvature of one in the kernel's metric, and near a match the mismatch adds to it.
    So ½|∇E|² estimates from above the energy still to be gained, and the tolerance is a relative error in E.
    """
    return squared_gradient <= 2 * tolerance * evaluation.energy.abs()


class RecentEnergies:
    """`has_converged` is far too strict for a stiff problem, so a string may also stop once its energy has settled."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self.energies = tolerance, deque[Tensor](maxlen=_PATIENCE + 1)

    def have_settled(self, energy: Tensor) -> Tensor:
        """(M,), whether with this energy it has long been changing by less than the tolerance in each iteration."""
        self.energies.append(energy.detach())
        least, most = torch.stack(tuple(self.energies)).aminmax(dim=0)
        return (most - least < _PATIENCE * self.tolerance * energy.abs()) & (len(self.energies) > _PATIENCE)
