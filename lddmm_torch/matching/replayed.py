"""A descent whose first iteration is recorded, and whose others replay it without Python. The bits are the same."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.nn.roots import SeparableRoot
from lddmm_torch.nn.similarity import CorrelationTerm
from lddmm_torch.ops.cpu.pool import threads_at_hand
from lddmm_torch.ops.cpu.tape import Tape, recording, totals
from lddmm_torch.ops.layout import sent
from lddmm_torch.strings.adam import Adam
from lddmm_torch.strings.evolve import Evolution
from lddmm_torch.strings.stepper import Schedule

_WORTH_SHARING, _MOST = 30_000, 1_000_000  # voxels; Ctrl-C has to wait for the end of a replay


def _is_recordable(mismatch: Mismatch) -> bool:
    """Whether it consists of the CPU's kernels alone, and would run on one thread anyway."""
    level = mismatch.level
    is_plain = (type(mismatch), type(mismatch.term)) == (Mismatch, CorrelationTerm) and mismatch.nodes.shape[2] > 1
    is_serial = level.ndim == 2 or level.voxels < _WORTH_SHARING or threads_at_hand() == 1
    return is_plain and is_serial and level.voxels < _MOST and ops.goes_to_cpu_kernels(level.values)


def can_replay(problem: ImageProblem, state: Tensor) -> bool:
    is_plain = (type(problem), type(problem.root)) == (ImageProblem, SeparableRoot) and problem.penalty.weight > 0
    is_plain &= (
        problem.guide is None and problem.direction is None and len(state) == 1 and ops.goes_to_cpu_kernels(state)
    )
    return is_plain and _is_recordable(problem.mismatch)


class SettledMismatch:
    """A mismatch whose weights stay as they are, for a caller on the host. A device is waited for once in a call."""

    _nodes: np.ndarray
    _force: np.ndarray

    def __init__(self, mismatch: Mismatch) -> None:
        self._mismatch = mismatch
        self._tape: Tape | None = None

    def __call__(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the force. Every call must have as many maps as the first, and overwrites the last force."""
        if self._tape is not None:
            self._nodes[...] = nodes
            self._tape.run()
            return (self._mismatch.scale * totals(self._tape.sums[0])).numpy(), self._force
        given = sent(nodes, self._mismatch.matrix)
        if _is_recordable(self._mismatch):
            with recording() as self._tape:
                value, force = self._mismatch(given)
            self._nodes, self._force = given.numpy(), force.numpy()
            return value.numpy(), self._force
        value, force = self._mismatch(given)
        both = torch.cat([value[:, None], force.flatten(1)], 1).cpu().numpy()
        return both[:, 0], both[:, 1:].reshape(force.shape)


def replayed(
    problem: ImageProblem, state: Tensor, stepper: Adam, iterations: int, progress: Callable[[], None] | None
) -> Evolution:
    """As `evolve` with the method "beg"."""
    from lddmm_torch.ops.cpu.replay import replay

    search = stepper.start(problem, Schedule(iterations, False, 0))
    with recording() as tape:
        first = search.step(state, partial(problem.evaluate, noise=None)).evaluation
    kinetic, correlation, distortion = replay(tape, search.table[1:], search.numbers)
    mismatch = torch.cat([first.mismatch[None], problem.mismatch.scale * correlation + distortion])
    if progress:
        for _ in range(iterations):
            progress()
    return Evolution(state, torch.cat([first.kinetic[None], kinetic]), mismatch, first.gradient, None, 0)
