"""The third step of a registration: the kernel, the plan of the descent, and its beginning on the coarse levels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace

from torch.nn import Module

from lddmm_torch import constants
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.images import model
from lddmm_torch.images.kernels import (
    Metric,
    Terms,
    default_kernel,
    for_geodesics,
    metric_of,
    multiscale_terms,
    softened,
    terms_of,
)
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.softness import Evidence
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.matching.both_ways import BothWays, MeanMap, solve_both_ways
from lddmm_torch.matching.counterparts import without_unmatched
from lddmm_torch.matching.evidence import FineDetail
from lddmm_torch.matching.model import Model
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.proposals import best_proposal, start_is_better
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.solution import Beginning, Blocks, Solution
from lddmm_torch.matching.solver import Solver
from lddmm_torch.nn import LNCC, SumOfGaussiansKernel
from lddmm_torch.nn.similarity import is_plain


@dataclass(frozen=True)
class Selection:
    """A kernel with its solver.

    Attributes:
        terms: the kernel as settings, unless it is a module of the user's.
        plan: with one stage for each level.
        begun: the descent so far.
        coarse, evidence: the coarse levels' maps, and their figures, if those set the kernel's amplitudes.
        searched: whether the descent began with a search over displacements.
        geodesics: the kernel whose geodesics shooting follows, if that is another.
    """

    kernel: Module
    terms: Terms | None
    solver: Solver
    plan: Plan
    begun: Beginning | None = None
    coarse: MeanMap | None = None
    evidence: Mapping[str, float] = field(default_factory=dict)
    searched: bool = False
    geodesics: Module | None = None

    @property
    def metric(self) -> Metric | None:
        """In which the path is measured."""
        return metric_of(self.kernel if self.geodesics is None else self.geodesics, self.plan.stages[-1].lattice)

    @property
    def remaining(self) -> Plan:
        stages = self.plan.stages
        return self.plan.through([s for s in stages if self.begun is None or s.shrink < self.begun.stages[-1][0]])


def select(pair: Pair, start: Start, softness: float | None = None) -> Selection:
    """`softness` takes the place of the one that the evidence gives, so that several pairs can share one kernel."""
    settings, given = pair.settings, pair.components
    solver = Solver(pair.pyramid, pair.model, start.matrix, pair.guides, pair.extras)
    axes = Orientation.standard(pair.fixed.subject.image.grid)
    plan = model.plan_of(settings, pair.pyramid, axes, deeper=True)
    is_usual = given.kernel is None and (given.similarity is None or is_plain(given.similarity, LNCC))
    if settings.is_linear or start.target or not (is_usual and settings.is_multiscale) or len(plan.stages) < 2:
        terms = terms_of(settings) if given.kernel is None else None
        return Selection(pair.kernel, terms, solver, model.plan_of(settings, pair.pyramid, axes))
    if settings.shooting:
        steps = Settings().chosen_time_steps
        solver = replace(solver, model=replace(pair.model, problem=ImageProblem, time_steps=steps))
    selection = _multiscale(settings, solver, plan)
    if not (pair.guides or pair.extras):  # the images alone cannot say what points, channels or labels need
        selection = _from_evidence(selection, settings, softness)
    return _for_shooting(selection, pair.model, settings) if settings.shooting else selection


def coarse_default(pair: Pair, start: Start) -> MeanMap:
    """What the default finds on the coarse levels from that start, whatever the settings are."""
    settings, pyramid = Settings(), pair.scalars
    energy = model.model_of(settings, pair.kernel, model.default_similarity(settings, pyramid.unit), pyramid)
    solver = Solver(pyramid, replace(energy, direction=pair.model.direction), start.matrix)
    plan = model.plan_of(settings, pyramid, Orientation.standard(pyramid.box), deeper=True)
    selection = _multiscale(settings, solver, plan)
    return solve_both_ways(selection.solver, _coarse(selection.plan)).maps


def _multiscale(settings: Settings, solver: Solver, plan: Plan) -> Selection:
    if not settings.chooses_kernel:
        return _under(terms_of(settings), settings, solver, model.annealed(plan))
    return _under(multiscale_terms(settings), settings, solver, model.annealed(_paced(plan, solver.pyramid)))


def _from_evidence(neutral: Selection, settings: Settings, softness: float | None) -> Selection:
    """The coarse levels run under the neutral kernel. They set the softness, and the middle ones go on under that."""
    plan, terms = neutral.plan, neutral.terms
    assert terms is not None
    solver, coarse = _on_counterparts(neutral.solver, _coarse(plan))
    evidence = Evidence.of(coarse.mean.problem.mismatch.level, *coarse.maps)
    is_free = settings.chooses_kernel and softness is None
    softness = (softness or evidence.softness) if settings.chooses_kernel else 1.0
    selection = _under(softened(terms, softness), settings, solver, plan)
    begun, *directions = (
        _carried_over(coarse.mean, blocks, selection.solver) for blocks in (coarse.mean.blocks, *coarse.estimates)
    )
    selection = replace(selection, begun=Beginning(begun.blocks, begun.stages))
    if (middle := plan.through(selection.remaining.stages[:-1])).stages:
        detail, searched = FineDetail(solver.pyramid.level(plan.stages[-1].shrink)), False
        if evidence.disagreement > 1:
            begun, searched = best_proposal(selection.solver, plan, begun, directions, detail)
        elif _is_costly(plan, solver.pyramid):
            begun = selection.solver.resume(begun, middle)
        else:
            begun = solve_both_ways(selection.solver, middle, begun).mean
        if is_free and start_is_better(detail, coarse.maps.map, begun):
            terms = softened(terms, softness := constants.SOFTNESS[0], constants.FROM_THE_START)
            selection = _under(terms, settings, neutral.solver, selection.remaining)
        else:
            selection = replace(selection, begun=Beginning(begun.blocks, begun.stages), searched=searched)
    if not settings.chooses_kernel:
        return selection
    return replace(selection, coarse=coarse.maps, evidence=asdict(evidence) | {"softness": softness})


def _for_shooting(relaxed: Selection, shooting: Model, settings: Settings) -> Selection:
    """A geodesic takes over with the mean velocity of the path so far, and goes through the last two levels."""
    solver, begun, stages = relaxed.solver, relaxed.begun, relaxed.plan.stages
    assert relaxed.metric is not None
    kernel = SumOfGaussiansKernel(**for_geodesics(relaxed.metric, solver.pyramid.ndim))
    solver = replace(solver, model=replace(shooting, root=solver.model.root, geodesics=kernel.root))
    plan = relaxed.plan
    if stages[-1].narrowest_only:  # a costly image
        share, steps = constants.COSTLY_SHOOTING
        plan = plan.through([*stages[:-1], replace(stages[-1], iterations=math.ceil(share * stages[-1].iterations))])
        solver = replace(solver, model=replace(solver.model, time_steps=settings.time_steps or steps))
    if begun:
        earlier = [each for each in begun.stages if each[0] > stages[-2].shrink] or begun.stages
        blocks = [block.sum(1, keepdim=True) / block.shape[1] ** 0.5 for block in begun.blocks]
        begun = replace(begun, blocks=blocks, stages=earlier)
    return replace(relaxed, solver=solver, plan=plan, begun=begun, geodesics=kernel)


def _coarse(plan: Plan) -> Plan:
    return plan.through([s for s in plan.stages if s.shrink >= 4 * plan.stages[-1].shrink] or plan.stages[:1])


def _is_costly(plan: Plan, pyramid: Pyramid) -> bool:
    return pyramid.level(plan.stages[-1].shrink).values.numel() > constants.COSTLY


def _under(terms: Terms, settings: Settings, solver: Solver, plan: Plan) -> Selection:
    kernel = default_kernel(replace(settings, **terms), solver.pyramid.unit, solver.pyramid.extent)
    return Selection(kernel, terms, replace(solver, model=replace(solver.model, root=kernel.root)), plan)


def _paced(plan: Plan, pyramid: Pyramid) -> Plan:
    """More iterations where they are cheap. A costly image ends with fewer and longer steps, which are less steady."""
    coarse, is_costly = len(_coarse(plan).stages), _is_costly(plan, pyramid)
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


def _on_counterparts(solver: Solver, plan: Plan) -> tuple[Solver, BothWays]:
    """`solve_both_ways`, and once more without the voxels that it shows to have no counterpart."""
    both = solve_both_ways(solver, plan)
    inverse = both.mean.map_of(both.mean.blocks, backwards=False)
    reach = constants.WINDOW_RADIUS * both.mean.problem.mismatch.level.spacing
    if not (weighted := without_unmatched(solver.pyramid, both.maps.map, inverse, reach)):
        return solver, both
    solver = replace(solver, pyramid=weighted)
    return solver, solve_both_ways(solver, plan)


def _carried_over(begun: Solution, blocks: Blocks, solver: Solver) -> Solution:
    """With the velocities of those blocks, in the coefficients of a kernel with other amplitudes."""
    root = begun.problem.root
    scales = zip(blocks, root.blocks, solver.model.root(root.lattice, 1).blocks, strict=True)
    return replace(begun, blocks=[block * (old.amplitude / new.amplitude) for block, old, new in scales])
