"""How long the path of a solution is, and the momentum that it starts from. Both are in world units."""

import math
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.shooting import ShootingProblem
from lddmm_torch.nn.fields import item_sums

_PIECE = 1 << 17  # vectors; fresh memory for a whole copy would take longer than the sums


def squared_distance(state: Tensor, origin: Tensor | None = None) -> Tensor:
    """(B,): |state − origin|². From rest, that is ∫|u|² dt."""
    pieces: Iterable[Tensor] = state.split(_PIECE, 1)
    if origin is not None:
        pieces = map(torch.sub, pieces, origin.split(_PIECE, 1))
    return 2 * reduce(torch.add, (ops.kinetic(piece)[0] for piece in pieces))


def measured(problem: ImageProblem, state: Tensor) -> tuple[list[float], Tensor | None]:
    """For each string √∫|u|² dt, and with shooting the momenta (B, z, y, x, 4) that lead away from the fixed image."""
    if not isinstance(problem, ShootingProblem):
        return [problem.unit * math.sqrt(square) for square in squared_distance(state).tolist()], None
    momentum = -problem.unit * problem.momentum(state)
    return item_sums(momentum * problem.metric(momentum)).clamp(min=0).sqrt().tolist(), momentum
