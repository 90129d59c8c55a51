"""The kernel that suits a pair of images, found by trying a few on the coarse levels, where they are cheap.

docs/model.md gives the rules and their reasons.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from lddmm_torch import constants
from lddmm_torch.images.candidates import (
    DETAILED,
    NAMES,
    SMOOTH,
    STIFF,
    VERY_STIFF,
    KernelChoice,
    hurried,
    ladder,
    lengthened,
    with_kernel,
)
from lddmm_torch.matching.displacements import searched_map
from lddmm_torch.matching.evidence import FineDetail, explained_share
from lddmm_torch.matching.following import follow
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.plan import Stage
from lddmm_torch.matching.side_by_side import room_side_by_side, together
from lddmm_torch.matching.solution import Solution
from lddmm_torch.matching.volume import spanning_grid
from lddmm_torch.nn import SumOfGaussiansKernel
from lddmm_torch.nn.fields import in_3d
from lddmm_torch.ops.layout import index_grid


def choose_kernel(usual: KernelChoice, stages: Sequence[Stage], scale: float, may_widen: bool) -> KernelChoice:
    """Try as few candidates as decide the matter. The `usual` one stays if there is no level to try them on.

    Args:
        may_widen: whether the radius of the windows of correlation was left open too.
    """
    if len(stages) < 2 or not isinstance(usual.kernel, SumOfGaussiansKernel):
        return usual
    trials = _Trials(usual, usual.kernel, stages, scale)
    if trials.share < constants.MISLED_SHARE and trials.are_misled():
        return trials.from_the_start()
    stiffest = sum(trials.share >= least for least in constants.SHARES_FOR_SOFTER)
    if stiffest == DETAILED and trials.is_astray(trials.trial(DETAILED)):
        return trials.chosen(SMOOTH, trials.later)
    if stiffest == DETAILED:
        trials.reasons.append("There is too little noise to need a stiffer kernel.")
        return trials.chosen(DETAILED, hurried(trials.later, trials.pyramid))
    if trials.pyramid.ndim == 2 and trials.share < constants.SHARE_FOR_TRIALS:
        return trials.flat(may_widen)
    if stiffest == 0 and not trials.softer_pays():  # more iterations would only fit what has no counterpart
        rung, later = trials.stiffest_of_best(range(SMOOTH)), trials.later
    elif detailed := trials.detailed():
        return detailed
    else:
        rung = trials.stiffest_of_best(range(max(stiffest, STIFF), DETAILED))
        later = [lengthened(stage, trials.pyramid) for stage in trials.later]
    searched = trials.searched(max(rung, STIFF)) if stiffest < SMOOTH else None
    return searched or trials.chosen(rung, later)


class _Trials:
    """Runs candidates through the coarse stages when first asked, and keeps the `reasons` that it finds.

    Attributes:
        share: `explained_share` under the smooth kernel.
    """

    def __init__(
        self, usual: KernelChoice, kernel: SumOfGaussiansKernel, stages: Sequence[Stage], scale: float
    ) -> None:
        self.usual, self.own_kernel, self.pyramid = usual, kernel, usual.solver.pyramid
        self.plan = usual.plan.through
        self.coarse = [stage for stage in stages if stage.shrink >= 4 * stages[-1].shrink] or [stages[0]]
        self.later = list(stages[len(self.coarse) :])
        # The brief trial has every Gaussian, since the narrowest are what it is about.
        self.brief = [
            replace(stage, iterations=constants.BRIEF_TRIAL, lattice=replace(stage.lattice, narrowest=0.0))
            for stage in self.later[:-1][:1]
        ]
        self.kernels = ladder(kernel, scale)
        self.solvers = [with_kernel(usual.solver, each, constants.FULL_STEP_WIDTH) for each in self.kernels]
        self._trials: dict[int, Solution] = {}
        self._scores: dict[int, float] = {}
        self._plain = [stage for stage in usual.plan.stages if stage.shrink >= self.coarse[-1].shrink] or self.coarse
        self._level = self.pyramid.level(self.coarse[-1].shrink)
        if room_side_by_side(self._level) > 1:  # most pairs need all three, and a second core would be idle
            together(self._level, lambda: self._score(SMOOTH), lambda: (self._at_start, self._usual_trial))
        self.share = self._share(self.trial(SMOOTH))
        self.reasons = [f"On a coarse level one image explains {self.share:.0%} of the other's local variance."]

    @cached_property
    def _usual_trial(self) -> Solution:
        return self.usual.solver.solve(self.plan(self._plain))

    @cached_property
    def _at_start(self) -> float:
        nodes = spanning_grid(self.pyramid.box, in_3d(self.coarse[-1].lattice.nodes))
        return self._agreement(NodeMap(index_grid(nodes.shape, self._level.values), nodes, self.usual.solver.world))

    def trial(self, rung: int) -> Solution:
        if rung not in self._trials:
            self._trials[rung] = self.solvers[rung].solve(self.plan(self.coarse))
        return self._trials[rung]

    def _share(self, descent: Solution) -> float:
        return explained_share(self._level, descent.map)

    @cached_property
    def _agreement(self) -> Callable[[NodeMap], float]:
        return FineDetail(self.pyramid.level(self.later[-1].shrink)).agreement

    def _reason(self, name: str) -> str:
        return " ".join([f"The {name} kernel was chosen.", *self.reasons])

    def chosen(self, rung: int, later: Sequence[Stage]) -> KernelChoice:
        stages, reason = [*self.coarse, *later], self._reason(NAMES[rung])
        return KernelChoice(self.kernels[rung], self.solvers[rung], self.plan(stages), self.trial(rung), reason)

    def _score(self, rung: int) -> float:
        if rung not in self._scores:
            self._scores[rung] = self._agreement(self.trial(rung).map)
        return self._scores[rung]

    def _ties(self, rung: int, best: float) -> bool:
        return self._score(rung) >= best - constants.TIE * abs(best)

    def softer_pays(self) -> bool:
        """What a stiff map leaves unexplained may be anatomy that it could not follow, and not noise."""
        return self._score(STIFF) < (1 - 2 * constants.TIE) * self._score(SMOOTH)

    def stiffest_of_best(self, rungs: range) -> int:
        """Go from soft to stiff for as long as that loses nothing."""
        chosen = rungs[-1]
        if len(rungs) == 1:
            return chosen
        while chosen > rungs[0] and self._ties(chosen - 1, max(map(self._score, range(chosen, rungs.stop)))):
            chosen -= 1
        listed = ", ".join(f"{NAMES[rung]} {self._scores[rung]:.3f}" for rung in rungs if rung in self._scores)
        self.reasons.append(f"No softer kernel lines up the finest detail clearly better ({listed}).")
        return chosen

    def is_astray(self, detailed: Solution) -> bool:
        """Whether a detailed kernel has fitted a difference of contrast, and so lines up far less than a smooth one."""
        found = max(self._agreement(detailed.map), constants.LEAST_AGREEMENT)
        if astray := self._score(SMOOTH) > constants.MISLED * found:
            self.reasons.append("The detailed kernel lines up the finest detail far worse.")
        return astray

    def detailed(self) -> KernelChoice | None:
        """The usual kernel, if it follows the large motion as the smooth one does and then gains clearly on it."""
        trial = self._usual_trial
        if (share := self._share(trial)) >= constants.SHARES_FOR_SOFTER[-1]:
            if self.is_astray(trial):
                return None
            self.reasons.append("The detailed kernel leaves too little noise to need a stiffer one.")
            return self._usual_after(trial)
        somewhat_more, far_more = (1 - share > factor * (1 - self.share) for factor in constants.LOST_MOTION)
        if far_more or (somewhat_more and self._agreement(trial.map) < self._score(SMOOTH)):
            self.reasons.append("The detailed kernel did not follow the motion as well.")
            return None
        # Its narrow Gaussians have nothing to hold on to until the next level.
        (_, smooth), (trial, found) = self._compared(
            partial(self.solvers[SMOOTH].resume, self.trial(SMOOTH), self.plan(self.brief)),
            partial(self.usual.solver.resume, trial, self.plan(self.brief)),
        )
        gain = found / max(smooth, 1e-9) - 1
        self.reasons.append(f"The detailed kernel changes the agreement of the finest detail by {gain:+.0%}.")
        some, clear = constants.GAINS_FOR_DETAIL
        if gain < some or (gain < clear and self._ties(STIFF, self._score(SMOOTH))):
            return None
        return self._usual_after(trial)

    def _compared(
        self, one: Callable[[], Solution], other: Callable[[], Solution]
    ) -> tuple[tuple[Solution, float], ...]:
        """Solutions to the level after the coarse ones, each with its agreement."""

        def scored(run: Callable[[], Solution]) -> tuple[Solution, float]:
            descent = run()
            return descent, self._agreement(descent.map)

        return together(self.pyramid.level(self.later[0].shrink), partial(scored, one), partial(scored, other))

    def _usual_after(self, trial: Solution) -> KernelChoice:
        stages = [*self._plain, *hurried(self.later, self.pyramid)]
        return replace(self.usual, plan=self.plan(stages), trial=trial, reason=self._reason(NAMES[DETAILED]))

    def searched(self, rung: int) -> KernelChoice | None:
        """A search over displacements in place of the coarse levels, if it leads to clearly better matches."""
        solver = self.solvers[rung]
        if not self.brief or solver.model.axis is not None:
            return None
        shrink = min(self.pyramid.shrink_for(constants.SEARCHED_VOXELS), self.coarse[0].shrink)
        replaced = [stage for stage in self.coarse if stage.shrink >= shrink]
        start = searched_map(self.pyramid.level(replaced[-1].shrink), solver.world)
        if self._agreement(start) < constants.SEARCH_CONTENDS * self._score(rung):
            self.reasons.append("A search over displacements matches far worse.")
            return None
        rest = self.plan([*self.coarse[len(replaced) :], self.later[0]])
        (trial, found), (self._trials[rung], usual) = self._compared(
            lambda: solver.solve(rest, follow(solver, self.plan(replaced), start)),
            partial(solver.resume, self.trial(rung), self.plan(self.later[:1])),
        )
        if found <= max(constants.SEARCH_LEAD * usual, constants.LEAST_AGREEMENT):
            self.reasons.append(f"A search over displacements does no better ({found:.3f} against {usual:.3f}).")
            return None
        self.reasons.append(f"A search over displacements finds a better start ({found:.3f} against {usual:.3f}).")
        self._trials[rung] = trial
        return self.chosen(rung, self.later)

    def flat(self, may_widen: bool) -> KernelChoice:
        widths = self.own_kernel.kernel_widths
        kernel = SumOfGaussiansKernel(widths, weights=[constants.UNRELATED_AMPLITUDE**2] * len(widths))
        self.reasons.append("That is too little for a trial to decide.")
        solver = with_kernel(self.usual.solver, kernel)
        if may_widen:
            self.reasons.append(f"Windows of correlation have a radius of {constants.WIDE_WINDOW} pixels.")
            solver = replace(solver, pyramid=self.pyramid.with_reach(constants.WIDE_WINDOW))
        stages = self.usual.plan.stages[-4:]  # coarser levels would only mislead
        return KernelChoice(kernel, solver, self.plan(stages), reason=self._reason("flat"))

    def are_misled(self) -> bool:
        """Whether the coarse levels undo a good start, as they do if the two outlines differ by modality."""
        return self._at_start > constants.MISLED * max(self._score(SMOOTH), constants.LEAST_AGREEMENT)

    def from_the_start(self) -> KernelChoice:
        """Without the coarse levels; and without the next, and stiffer still, if that misleads as well."""
        self.reasons.append("The start lines up the finest detail better than the coarse levels, so they are left out.")
        rung, stages = VERY_STIFF, self.later[-1:]
        if self.brief:
            found = self.solvers[STIFF].solve(self.plan(self.brief)).map
            if self._agreement(found) >= self._agreement(found.at_rest()):
                rung, stages = STIFF, self.later
        return KernelChoice(self.kernels[rung], self.solvers[rung], self.plan(stages), reason=self._reason(NAMES[rung]))
