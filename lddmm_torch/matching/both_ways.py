"""A descent in each direction, and the mean of their paths.

Run backwards in time, the velocities that carry the fixed image on to the moving one carry the moving one on to the
fixed. So on one lattice the two descents estimate the same unknown, and their mean favours neither image.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.reverse import reversed_pyramid
from lddmm_torch.matching.side_by_side import together
from lddmm_torch.matching.solution import Blocks, Solution
from lddmm_torch.matching.solver import Solver


class MeanMap(NamedTuple):
    """The map of the mean path, and that of each direction. All lead from the fixed image to the moving one."""

    map: NodeMap
    directions: tuple[NodeMap, NodeMap]


@dataclass(frozen=True)
class BothWays:
    """The forward solution with the `mean` for its blocks, and each direction's own estimate of them."""

    mean: Solution
    estimates: tuple[Blocks, Blocks]

    @cached_property
    def maps(self) -> MeanMap:
        mean, forward, backward = map(self.mean.map_of, (self.mean.blocks, *self.estimates))
        return MeanMap(mean, (forward, backward))


def solve_both_ways(solver: Solver, plan: Plan, earlier: Solution | None = None) -> BothWays:
    shrink = plan.stages[-1].shrink
    reverse = Solver(reversed_pyramid(solver.pyramid, solver.world, shrink), solver.model)
    start = _reversed(earlier.blocks) if earlier else None
    forward, backward = together(
        solver.pyramid.level(shrink),
        lambda: solver.resume(earlier, plan) if earlier else solver.solve(plan),
        lambda: reverse.solve(plan, start),
    )
    estimates = forward.blocks, _reversed(backward.blocks)
    return BothWays(replace(forward, blocks=[(a + b) / 2 for a, b in zip(*estimates, strict=True)]), estimates)


def _reversed(blocks: Blocks) -> Blocks:
    return [-block.flip(1) for block in blocks]
