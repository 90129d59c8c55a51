"""How long the path of a solution is, and the momentum that it starts from. Both are in world units."""

import math

from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.shooting import ShootingProblem
from lddmm_torch.nn.fields import item_sums


def measured(problem: ImageProblem, state: Tensor) -> tuple[list[float], Tensor | None]:
    """For each string √∫|u|² dt, and with shooting the momenta (B, z, y, x, 4) that lead away from the fixed image."""
    if not isinstance(problem, ShootingProblem):
        return [problem.unit * math.sqrt(2 * energy) for energy in ops.kinetic(state)[0].tolist()], None
    momentum = -problem.unit * problem.momentum(state)
    return item_sums(momentum * problem.metric(momentum)).clamp(min=0).sqrt().tolist(), momentum
