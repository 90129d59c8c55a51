"""A descent in each direction, and the mean of their paths.

Run backwards in time, the velocities that carry the fixed image on to the moving one carry the moving one on to the
fixed. So on one lattice the two descents estimate the same unknown, and their mean favours neither image.
"""

from dataclasses import replace

from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.reverse import reversed_pyramid
from lddmm_torch.matching.side_by_side import together
from lddmm_torch.matching.solution import Blocks, Solution
from lddmm_torch.matching.solver import Solver


def solve_both_ways(
    solver: Solver, plan: Plan, earlier: Solution | None = None
) -> tuple[Solution, tuple[Blocks, Blocks]]:
    """The forward solution with the mean for its `blocks`, and each direction's own estimate."""
    shrink = plan.stages[-1].shrink
    reverse = Solver(reversed_pyramid(solver.pyramid, solver.world, shrink, margin=0), solver.model)
    start = _reversed(earlier.blocks) if earlier else None
    forward, backward = together(
        solver.pyramid.level(shrink),
        lambda: solver.resume(earlier, plan) if earlier else solver.solve(plan),
        lambda: reverse.solve(plan, start),
    )
    estimates = forward.blocks, _reversed(backward.blocks)
    return replace(forward, blocks=[(a + b) / 2 for a, b in zip(*estimates, strict=True)]), estimates


def _reversed(blocks: Blocks) -> Blocks:
    return [-block.flip(1) for block in blocks]
