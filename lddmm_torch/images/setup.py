"""From a prepared pair and its settings to a solver, with its affine start and its kernel, and on to its descent."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import Module

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.orientation import Orientation, lift_points
from lddmm_torch.images import model
from lddmm_torch.images.candidates import DETAILED, KernelChoice, ladder, with_kernel
from lddmm_torch.images.components import Components
from lddmm_torch.images.kernel_choice import choose_kernel
from lddmm_torch.images.prepare.normalise import Prepared
from lddmm_torch.images.results.outcome import History
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.start.affine import Poses
from lddmm_torch.images.start.affine_fit import Kind
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.given import doubts_of_points, given_affine, given_map
from lddmm_torch.images.start.refining import refined
from lddmm_torch.images.start.search import find_start, mask_missing
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.extras import Extra
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.following import PointMap, follow
from lddmm_torch.matching.guides import Guides
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.pyramid import Pyramid, voxel_size
from lddmm_torch.matching.solution import Blocks
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn import LNCC, MutualInformation, Similarity, SumOfGaussiansKernel
from lddmm_torch.nn.similarity import is_plain


def _for_labels(usual: KernelChoice, plan: Plan, scale: float) -> KernelChoice:
    """Trials judge a kernel by the images alone. Labels have no noise, so they get the softest."""
    assert isinstance(usual.kernel, SumOfGaussiansKernel)
    kernel = ladder(usual.kernel, scale)[DETAILED]
    solver = with_kernel(usual.solver, kernel, constants.FULL_STEP_WIDTH)
    return KernelChoice(kernel, solver, plan, reason="The detailed kernel was chosen, since labels steer the match.")


class Path(NamedTuple):
    """A flow, and how it was found. That of a linear transform had no descent."""

    flow: DiscreteFlow
    history: History = History.of(np.zeros((0, 3)))
    convergence: Convergence | None = None


class Setup:
    """Making one finds the affine start.

    Attributes:
        target: a map that was given as the start, which the descent first follows.
        scalars: the pyramid of the images, or of the invariants of tensors.
        choices: what was used where the settings left it open, in words.
        notes: what the user should be warned of.
    """

    start: Start

    def __init__(
        self, fixed: Prepared, moving: Prepared, settings: Settings, components: Components, device: torch.device
    ) -> None:
        self.fixed, self.moving, self.settings, self.components = fixed, moving, settings, components
        self.choices: dict[str, str] = {}
        self.notes = [*fixed.subject.notes, *moving.subject.notes]
        self.target: PointMap | None = None
        self.solver, self.kernel = self._solver(Volume.on(device, fixed), Volume.on(device, moving))

    def _solver(self, fixed: Volume, moving: Volume) -> tuple[Solver, Module]:
        settings, given, device = self.settings, self.components, fixed.values.device
        unit = voxel_size(fixed.grid)
        similarity = model.default_similarity(settings, unit) if given.similarity is None else given.similarity
        if settings.tensors:
            from lddmm_torch.matching.features import invariants, weighted_tensors

            pyramid, scalars = (Pyramid(make(fixed), make(moving)) for make in (weighted_tensors, invariants))
        else:
            pyramid = scalars = Pyramid(fixed, moving, reach=model.window_radius(similarity, unit))
        self.scalars = scalars
        kernel = model.default_kernel(settings, unit, pyramid.extent) if given.kernel is None else given.kernel
        self.choices["similarity"] = repr(similarity)
        guides, points = None, (self.fixed.subject.points, self.moving.subject.points)
        if points[0] is not None and points[1] is not None:
            guides = Guides(lift_points(points[0]), lift_points(points[1]), settings.point_error or unit / 4)
        similarity = copy.deepcopy(similarity).to(device)
        energy = model.model_of(settings, kernel, similarity, pyramid)
        energy = replace(energy, axis=model.free_axis(settings, self.fixed.subject.image))
        extras = model.extras_of(settings, self.fixed, self.moving, pyramid, energy)
        return Solver(pyramid, energy, self._start(scalars, guides, similarity, extras), guides, extras), kernel

    def _start(self, pyramid: Pyramid, guides: Guides | None, own: Module, extras: Sequence[Extra]) -> np.ndarray:
        init, transform = self.settings.init, self.settings.transform
        kind: Kind = transform if transform != "deformable" else "rigid" if init == "rigid" else "affine"
        searched: Kind = "rigid" if init == "rigid" and kind != "translation" else kind
        similarity = MutualInformation() if isinstance(own, MutualInformation) else LNCC(floor=constants.VARIANCE_FLOOR)
        unfinished = self.settings.is_linear
        if unfinished and guides:
            if (fitted := guides.least_squares(kind, pyramid.ndim)) is None:
                raise InputError(f"the points are too few, or lie too flat, to decide a transform that is {kind}")
            self.start, unfinished = Start(fitted, f"{kind}, fitted to the given points"), False
        elif self.components.init is not None:
            world, self.target = given_map(self.components.init, self.fixed.subject.image.grid, pyramid)
            self.start = Start(world, "a given map")
        elif not isinstance(init, str):
            self.start = Start(given_affine(init, pyramid.ndim), "a given matrix")
        elif init == "none":
            self.start = Start(np.eye(4), "the placement in the headers")
        elif init == "centre":
            self.start = Start(Poses(pyramid, "translation", similarity).centred, "the centres of mass, joined")
        elif guides and (fitted := guides.least_squares(kind, pyramid.ndim)) is not None:
            self.start = Start(fitted, f"{kind}, fitted to the given points")
        else:
            is_own = type(own) is type(similarity) and self.components.similarity is None
            final = unfinished and searched == kind and is_own and not extras
            self.start = find_start(pyramid, searched, similarity, final)
            unfinished &= not final
        if unfinished:
            if not isinstance(own, Similarity):
                raise InputError(f"transform {kind} needs an nn.Similarity, not a {type(own).__name__}")
            self.start, self.target = refined(self.start, pyramid, kind, own, extras), None
        elif self.start.score is None and not self.settings.is_linear and self.components.init is None:
            self.start = mask_missing(pyramid, self.start) or self.start
        self.choices["start"] = self.start.account
        self.notes += [*self.start.notes, *doubts_of_points(guides, pyramid.ndim)]
        return self.start.matrix

    def choose_kernel(self) -> KernelChoice:
        settings, pyramid = self.settings, self.solver.pyramid
        axes = Orientation.standard(self.fixed.subject.image.grid)
        choice = KernelChoice(self.kernel, self.solver, model.plan_of(settings, pyramid, axes))
        if settings.is_linear:
            return choice
        kernel, similarity = self.components.kernel, self.components.similarity
        is_usual = kernel is None and (similarity is None or is_plain(similarity, LNCC))
        if settings.chooses_kernel and is_usual and not self.target:
            scale = model.kernel_scale(settings, pyramid)
            plan = model.plan_of(settings, pyramid, axes, deeper=True)
            if settings.label_weight:
                choice = _for_labels(choice, plan, scale)
            else:
                choice = choose_kernel(choice, plan.stages, scale, getattr(similarity, "radius", None) is None)
        self.choices |= {"kernel": repr(choice.kernel)} | ({"stiffness": choice.reason} if choice.reason else {})
        return choice

    def descend(self, choice: KernelChoice, report: Callable[[float], None]) -> tuple[Blocks, Path]:
        solver, plan, trial, start = choice.solver, choice.remaining, choice.trial, None
        if self.settings.is_linear:
            rest = (problem := solver.problem(plan.stages[0])).at_rest()
            return problem.root.coefficients(rest), Path(problem.flow(rest))
        if self.target:
            start = follow(solver, plan.through(plan.stages[:-1] or plan.stages), self.target)
            plan = plan.through(plan.stages[-2:])
        costs = [1 / stage.shrink ** (solver.pyramid.ndim - 1) for stage in plan.stages]
        done = iter(np.cumsum(shares := np.repeat(costs, [stage.iterations for stage in plan.stages])) / shares.sum())

        def progress() -> None:
            report(next(done))

        found = solver.resume(trial, plan, progress) if trial else solver.solve(plan, start, progress=progress)
        if not self.target and not found.beats_its_start(self.moving.subject.image.name):
            for tensor in found.last.state, *found.blocks:
                tensor.zero_()
            self.notes.append("no deformation matched the images better than the start, so none was added")
        return found.blocks, Path(found.problem.flow(found.last.state), History.of(found.logs[0]), found.convergence[0])
