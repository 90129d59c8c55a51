"""The choice among starts for the fine levels. The detail of the last level, which none has seen, judges them."""

from collections.abc import Sequence
from dataclasses import replace

from lddmm_torch import constants
from lddmm_torch.matching.displacements import searched_map
from lddmm_torch.matching.evidence import FineDetail
from lddmm_torch.matching.following import follow
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.side_by_side import Room, side_by_side
from lddmm_torch.matching.solution import Solution
from lddmm_torch.matching.solver import Solver


def best_proposal(
    solver: Solver, plan: Plan, mean: Solution, directions: Sequence[Solution], detail: FineDetail
) -> tuple[Solution, bool]:
    """The best descent to the last level but one, and whether it began with the search over displacements.

    Two directions that disagree have slid into different matches, and their mean may be neither. So the mean, the
    better direction and that search each propose a start.
    """
    pyramid, done = solver.pyramid, len(mean.stages)
    coarse, following = plan.through(plan.stages[:done]), plan.through(plan.stages[done:-1])
    proposals = [mean, max(directions, key=lambda each: detail.agreement(each.map_of(each.blocks)))]
    if solver.model.direction is None:
        shrinks = coarse.stages[-1].shrink, pyramid.shrink_for(constants.SEARCHED_VOXELS), coarse.stages[0].shrink
        target = searched_map(pyramid.level(sorted(shrinks)[1]), solver.world)
        proposals.append(replace(mean, blocks=follow(solver, coarse, target)))
    room = Room.on(pyramid.level(following.stages[-1].shrink))
    solutions = side_by_side(lambda proposal: solver.resume(proposal, following), proposals, room)
    number, best = max(enumerate(solutions), key=lambda each: detail.agreement(each[1].map))
    return best, number == 2


def start_is_better(detail: FineDetail, coarse: NodeMap, later: Solution) -> bool:
    """Whether the coarse levels have undone a good affine start, and the next have not made up for it.

    They are drawn to the outlines, which two modalities may show in different places.
    """
    lead, chance = constants.LEAD_OF_START
    start, first = (detail.agreement(coarse.at_rest()) - chance) / lead, detail.agreement(coarse)
    return start > first and start > (first + detail.agreement(later.map_of(later.blocks))) / 2
