"""The third step of a registration: the kernel, the plan of the descent, and its beginning on the coarse levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace

from torch.nn import Module

from lddmm_torch import constants
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.images import model
from lddmm_torch.images.kernels import Terms, default_kernel, multiscale_terms, softened, terms_of
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.softness import Evidence
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.matching.both_ways import solve_both_ways
from lddmm_torch.matching.counterparts import without_unmatched
from lddmm_torch.matching.evidence import FineDetail
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.proposals import best_proposal, start_is_better
from lddmm_torch.matching.solution import Blocks, Solution
from lddmm_torch.matching.solver import Solver
from lddmm_torch.nn import LNCC
from lddmm_torch.nn.similarity import is_plain


@dataclass(frozen=True)
class Selection:
    """A kernel with its solver.

    Attributes:
        terms: the kernel as settings, unless it is a module of the user's.
        plan: with one stage for each level.
        begun: the descent so far.
        evidence: the figures that set the kernel's amplitudes, if the pair did.
        searched: whether the descent began with a search over displacements.
    """

    kernel: Module
    terms: Terms | None
    solver: Solver
    plan: Plan
    begun: Solution | None = None
    evidence: Mapping[str, float] = field(default_factory=dict)
    searched: bool = False

    @property
    def remaining(self) -> Plan:
        stages = self.plan.stages
        return self.plan.through([s for s in stages if self.begun is None or s.shrink < self.begun.stages[-1][0]])


def select(pair: Pair, start: Start) -> Selection:
    settings, pyramid, given = pair.settings, pair.pyramid, pair.components
    axes = Orientation.standard(pair.fixed.subject.image.grid)
    solver = Solver(pyramid, pair.model, start.matrix, pair.guides, pair.extras)
    is_usual = given.kernel is None and (given.similarity is None or is_plain(given.similarity, LNCC))
    plan = model.plan_of(settings, pyramid, axes, deeper=True)
    if settings.is_linear or start.target or not (is_usual and settings.is_multiscale) or len(plan.stages) < 2:
        terms = terms_of(settings) if given.kernel is None else None
        return Selection(pair.kernel, terms, solver, model.plan_of(settings, pyramid, axes))

    coarse = max(sum(stage.shrink >= 4 * plan.stages[-1].shrink for stage in plan.stages), 1)
    is_costly = pyramid.level(plan.stages[-1].shrink).values.numel() > constants.COSTLY
    plan = model.annealed(_paced(plan, coarse, is_costly) if settings.chooses_kernel else plan)
    terms = multiscale_terms(settings) if settings.chooses_kernel else terms_of(settings)
    selection = _under(terms, settings, solver, plan)
    if pair.guides or pair.extras:  # the images alone cannot say what these need
        return selection

    solver, begun, estimates = _on_counterparts(selection.solver, plan.through(plan.stages[:coarse]), is_costly)
    found, forward, backward = map(begun.map_of, (begun.blocks, *estimates))
    evidence = Evidence.of(begun.problem.mismatch.level, found, (forward, backward))
    softness = evidence.softness if settings.chooses_kernel else 1.0
    selection = _under(softened(terms, softness), settings, solver, plan)

    begun, *directions = (_carried_over(begun, blocks, selection.solver) for blocks in (begun.blocks, *estimates))
    following, searched = plan.through(plan.stages[coarse:-1]), False
    detail = FineDetail(solver.pyramid.level(plan.stages[-1].shrink))
    if following.stages and evidence.disagreement > 1:
        begun, searched = best_proposal(selection.solver, plan, begun, directions, detail)
    elif following.stages and not is_costly:
        begun = solve_both_ways(selection.solver, following, begun)[0]
    else:
        begun = selection.solver.resume(begun, following)
    selection = replace(selection, begun=begun, searched=searched)
    if not settings.chooses_kernel:
        return selection
    if following.stages and start_is_better(detail, found, begun):
        terms = softened(terms, softness := constants.SOFTNESS[0], constants.FROM_THE_START)
        selection = _under(terms, settings, replace(solver, pyramid=pyramid), plan.through(plan.stages[coarse:]))
    return replace(selection, evidence=asdict(evidence) | {"softness": softness})


def _under(terms: Terms, settings: Settings, solver: Solver, plan: Plan) -> Selection:
    kernel = default_kernel(replace(settings, **terms), solver.pyramid.unit, solver.pyramid.extent)
    return Selection(kernel, terms, replace(solver, model=replace(solver.model, root=kernel.root)), plan)


def _paced(plan: Plan, coarse: int, is_costly: bool) -> Plan:
    """More iterations where they are cheap. A costly image ends with fewer and longer steps, which are less steady."""
    stages = [
        replace(
            stage, iterations=max(round(stage.iterations / constants.PACE), 1), step_size=constants.PACE, short_run=True
        )
        if is_costly and number >= coarse
        else replace(stage, iterations=round(stage.iterations * constants.PACE))
        for number, stage in enumerate(plan.stages)
    ]
    if is_costly and plan.stages[-1].iterations <= Settings.iterations[-1]:
        stages[-1] = replace(stages[-1], step_size=constants.NARROWEST_STEP, narrowest_only=True)
    return plan.through(stages)


def _on_counterparts(solver: Solver, plan: Plan, is_costly: bool) -> tuple[Solver, Solution, tuple[Blocks, Blocks]]:
    """`solve_both_ways`, and once more without the voxels that it shows to have no counterpart."""
    begun, estimates = solve_both_ways(solver, plan)
    maps = begun.map_of(begun.blocks), begun.map_of(begun.blocks, backwards=False)
    reach = constants.WINDOW_RADIUS * begun.problem.mismatch.level.spacing
    if not (weighted := without_unmatched(solver.pyramid, 1 + is_costly, *maps, reach)):
        return solver, begun, estimates
    solver = replace(solver, pyramid=weighted)
    return solver, *solve_both_ways(solver, plan)


def _carried_over(begun: Solution, blocks: Blocks, solver: Solver) -> Solution:
    """With the velocities of those blocks, in the coefficients of a kernel with other amplitudes."""
    root = begun.problem.root
    scales = zip(blocks, root.blocks, solver.model.root(root.lattice, 1).blocks, strict=True)
    return replace(begun, blocks=[block * (old.amplitude / new.amplitude) for block, old, new in scales])
