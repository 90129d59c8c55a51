"""A registration from prepared images to its result: affine start, descent, strings, repair and verdict."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from lddmm_torch.errors import RegistrationError, RegistrationWarning
from lddmm_torch.geometry.orientation import lower_matrix
from lddmm_torch.images.components import Components
from lddmm_torch.images.prepare.normalise import Prepared
from lddmm_torch.images.results.result import RegistrationResult
from lddmm_torch.images.results.transform import FlowTransform, on_voxels
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.setup import Path, Setup
from lddmm_torch.images.uncertainty.ensemble import Mapper
from lddmm_torch.images.uncertainty.error_bound import bound_beside, error_bound, moving_voxel
from lddmm_torch.images.uncertainty.figures import judged_shrink, measure, overlap_of_boxes, reverse_map
from lddmm_torch.images.uncertainty.predictors import Predictors, error_grid, predictors
from lddmm_torch.images.uncertainty.spread import Spread, on_image_grid
from lddmm_torch.images.uncertainty.strings import shaken
from lddmm_torch.images.uncertainty.verdict import judge, no_overlap
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.side_by_side import together
from lddmm_torch.transforms.base import AffineTransform, Transform

Progress = Callable[[str, float], None]
"""Called with the name of the current stage, and the share of it that is done."""


def _failure(name: str, verdict: Verdict) -> RegistrationError:
    return RegistrationError(f"registration failed for {name}. {' '.join(verdict.reasons)} --keep-failed keeps it.")


def announced(result: RegistrationResult, warn: bool = True) -> RegistrationResult:
    """Raise or warn, as the verdict demands."""
    verdict = result.verdict
    if verdict is not None and verdict != "good":
        reasons = " ".join(verdict.reasons)
        if verdict == "failed" and not result.settings.keep_failed:
            raise _failure(result.moving.name, verdict)
        state = "has failed" if verdict == "failed" else "is doubtful"
        if warn:
            message = f"the registration of {result.moving.name} {state}. {reasons}"
            warnings.warn(message, RegistrationWarning, stacklevel=2)
    return result


class Pipeline:
    """Runs once.

    Attributes:
        found: the final map.
        predictors, bound: of its error, on `error_grid`.
    """

    setup: Setup
    found: NodeMap
    predictors: Predictors
    bound: torch.Tensor | None = None

    def __init__(
        self, fixed: Prepared, moving: Prepared, settings: Settings, components: Components, progress: Progress | None
    ) -> None:
        self.fixed, self.moving, self.settings, self.components = fixed, moving, settings, components
        self.progress: Progress = progress or (lambda *_: None)
        self.timings: dict[str, float] = {}

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self.progress(name, 0)
        started = time.perf_counter()
        yield
        self.timings[name] = time.perf_counter() - started

    def run(self, device: torch.device, mapper: Mapper = map, warn: bool = True) -> RegistrationResult:
        if self.components.checked is not None:
            return self._check(device, self.components.checked, warn)
        settings, grid = self.settings, self.fixed.subject.image.grid
        with self._stage("start"):
            setup = self.setup = Setup(self.fixed, self.moving, settings, self.components, device)
            world = setup.solver.world
            apart = no_overlap(overlap_of_boxes(setup.scalars, world), settings.init in ("rigid", "affine"))
            if apart and not settings.keep_failed:
                raise _failure(self.moving.subject.image.name, apart)

        with self._stage("kernel"):
            choice = setup.choose_kernel()

        stochastic, start, spread = settings.chosen_method != "beg", None, None
        from_rest = stochastic and settings.string_iterations is None and not setup.target
        if not from_rest or settings.error_map:
            with self._stage("descent"):
                state, path = setup.descend(choice, partial(self.progress, "descent"))
                start = state, path.flow
        if stochastic:
            with self._stage("strings"):
                report = partial(self.progress, "strings")
                mean, spread = shaken(setup, choice, None if from_rest else start, mapper, report)
                path = mean if from_rest else mean._replace(history=path.history)

        with self._stage("check"):
            tried: list[FlowTransform] = []

            def folds(flow: DiscreteFlow, shift: torch.Tensor) -> bool:
                tried[:] = [FlowTransform(flow.cpu(), lower_matrix(world, grid.ndim), shift=shift.cpu())]
                return not tried[0].survey(grid, shift)[1].array.min() > 0

            # The verdict's own registration knows nothing of this one, so it need not wait.
            unfolded, reverse = together(
                setup.scalars.level(judged_shrink(setup.scalars)),
                partial(path.flow.unfolded, folds),
                lambda: None if apart else reverse_map(setup.scalars, world),
            )
            flow, shift = unfolded
            if flow is not path.flow and path.convergence:
                path = path._replace(convergence=path.convergence.repaired())
        with self._stage("verdict"):
            self.found = NodeMap.of(shift, flow.grid, world)
            verdict = apart or self._judge(tried[0], reverse)
        if settings.error_map and start and (verdict != "failed" or settings.keep_failed):
            with self._stage("error map"):
                if settings.is_linear:
                    self.bound = self._audit(device)
                else:
                    self.predictors = predictors(setup.scalars, choice, *start, self.found, grid)
                    self.bound = error_bound(self.predictors) * moving_voxel(setup.scalars, world)
        return announced(self._result(tried[0], path, spread, verdict), warn)

    def _check(self, device: torch.device, transform: Transform, warn: bool) -> RegistrationResult:
        """Judge a transform from elsewhere, and bound its error. It is kept exactly as it is."""
        with self._stage("start"):
            components = replace(self.components, init=transform)
            self.setup = Setup(self.fixed, self.moving, self.settings, components, device)
            self.setup.choices = {}
            given = on_voxels(transform, self.fixed.subject.image.grid, self.setup.solver.world)
        with self._stage("verdict"):
            self.found = NodeMap.of(given.shift.to(device), given.flow.grid, self.setup.solver.world)
            folded = int(np.count_nonzero(given.jacobian(self.fixed.subject.image.grid).array <= 0))
            figures = measure(self.setup.scalars, self.found)
            is_linear = isinstance(transform, AffineTransform)
            verdict = judge(figures, self.setup.start, is_linear=is_linear, folded_voxels=folded)
        with self._stage("error map"):
            self.bound = self._audit(device)
        return announced(self._result(given, Path(given.flow), None, verdict), warn)

    def _audit(self, device: torch.device) -> torch.Tensor:
        """The bound of a map that was not found by a descent, from a registration that knows nothing of it."""
        settings, tried = Settings(keep_failed=True, error_map=True, tensors=self.settings.tensors), []
        # Only if the search fails is the map's own pose tried.
        for init in settings.init, tuple(map(tuple, lower_matrix(self.found.world, self.setup.scalars.ndim).tolist())):
            reference = Pipeline(self.fixed, self.moving, replace(settings, init=init), Components(), None)
            verdict = reference.run(device, warn=False).verdict
            assert verdict is not None and reference.bound is not None
            tried.append((verdict.figures.get("edge_agreement", 0), reference.found, reference.bound))
            if verdict == "good":
                break
        _, found, bound = max(tried, key=lambda attempt: attempt[0])
        return bound_beside(self.found, found, bound, self.setup.scalars)

    def _judge(self, transform: FlowTransform, reverse: NodeMap | None) -> Verdict:
        guides, miss = self.setup.solver.guides, None
        if guides is not None and self.fixed.subject.points is not None:
            gaps = transform.map_points(self.fixed.subject.points) - self.moving.subject.points
            miss = float(np.median(np.linalg.norm(gaps, axis=1))) / guides.error
        figures = measure(self.setup.scalars, self.found, reverse)
        return judge(figures, self.setup.start, is_linear=self.settings.is_linear, point_miss=miss)

    def _result(
        self, transform: FlowTransform, path: Path, spread: Spread | None, verdict: Verdict
    ) -> RegistrationResult:
        fixed, moving, error = self.fixed.subject, self.moving.subject, None
        if self.bound is not None:
            error = on_image_grid(self.bound.cpu(), error_grid(self.setup.scalars), fixed.image.grid, "error")
        return RegistrationResult(
            fixed=fixed.image,
            moving=moving.image,
            fixed_labels=fixed.labels,
            moving_labels=moving.labels,
            settings=self.settings,
            history=path.history,
            convergence=path.convergence,
            spread=spread,
            timings=self.timings,
            warnings=tuple(self.setup.notes),
            choices=self.setup.choices,
            verdict=verdict,
            error=error,
            _transform=transform,
        )
