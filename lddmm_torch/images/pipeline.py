"""A registration in its five steps: prepare, fit_affine, select, solve and assess."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import torch

from lddmm_torch.errors import RegistrationError, RegistrationWarning
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lower_matrix
from lddmm_torch.images.along import restricted
from lddmm_torch.images.assessment import Anchor, Assessment, assess, assess_given, failure_of_start
from lddmm_torch.images.components import Components
from lddmm_torch.images.descent import solve
from lddmm_torch.images.pair import Pair, prepare
from lddmm_torch.images.prepare.normalise import Prepared
from lddmm_torch.images.results.momenta import momentum_image
from lddmm_torch.images.results.result import RegistrationResult
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.images.selection import Selection, select
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.fit import fit_affine
from lddmm_torch.images.stopwatch import Stopwatch
from lddmm_torch.images.uncertainty.ensemble import Mapper
from lddmm_torch.images.uncertainty.predictors import error_level
from lddmm_torch.images.uncertainty.spread import on_image_grid
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.ops.layout import Placement


def register(
    fixed: Prepared,
    moving: Prepared,
    settings: Settings,
    components: Components,
    device: torch.device,
    watch: Stopwatch,
    mapper: Mapper = map,
) -> tuple[RegistrationResult, Assessment]:
    """A transform that is only to be checked has no `select` and no `solve`."""
    checked, selection = components.checked, None
    with watch.stage("start"):
        pair, start = _started(
            fixed, moving, settings, replace(components, init=checked) if checked else components, device
        )
    if checked:
        along, assessment = "", assess_given(pair, start, checked, watch)
    else:
        if (apart := failure_of_start(pair, start)) and not settings.keep_failed:
            raise _failure(moving.subject.image.name, apart)
        tried = {name: _solved(each, start, watch, mapper) for name, each in restricted(pair, start.matrix).items()}
        along, (pair, selection, assessment) = max(tried.items(), key=lambda each: _agreement(each[1][2]))
    if checked or (settings.is_linear and _wants_error_map(settings, assessment)):
        with watch.stage("error map"):
            anchor = _afresh(pair, assessment.found)
            assessment = replace(assessment, anchor=anchor, rival=anchor.found if anchor else None, survey=None)
    result = _result(pair, start, selection, assessment, watch)
    return replace(result, choices={**result.choices, "along": along}) if along else result, assessment


def _started(
    fixed: Prepared, moving: Prepared, settings: Settings, components: Components, device: torch.device
) -> tuple[Pair, Start]:
    start = fit_affine(pair := prepare(fixed, moving, settings, components, device))
    return pair.with_scalars(start.masked) if start.masked else pair, start


def _solved(pair: Pair, start: Start, watch: Stopwatch, mapper: Mapper) -> tuple[Pair, Selection, Assessment]:
    with watch.stage("kernel"):
        selection = select(pair, start, pair.components.softness)
    return pair, selection, assess(pair, start, selection, solve(pair, start, selection, watch, mapper), watch)


def _agreement(assessment: Assessment) -> float:
    return assessment.verdict.figures.get("edge_agreement", 0)


def chosen_softness(fixed: Prepared, moving: Prepared, settings: Settings, device: torch.device) -> float | None:
    """What the first three steps make of a pair, if it chooses its kernel."""
    pair, start = _started(fixed, moving, settings, Components(), device)
    pair = next(iter(restricted(pair, start.matrix).values()))
    return None if failure_of_start(pair, start) else select(pair, start).evidence.get("softness")


def _wants_error_map(settings: Settings, assessment: Assessment) -> bool:
    return settings.error_map and (assessment.verdict != "failed" or settings.keep_failed)


def _afresh(pair: Pair, found: NodeMap) -> Anchor | None:
    """The default's own answer, to hold a map against that no descent has found."""
    settings, tried = Settings(keep_failed=True, tensors=pair.settings.tensors), []
    # Only if the search fails is the map's own pose tried.
    for init in settings.init, tuple(map(tuple, lower_matrix(found.world, pair.scalars.ndim).tolist())):
        own = replace(settings, init=init)
        tried.append(register(pair.fixed, pair.moving, own, Components(), found.nodes.device, Stopwatch())[1])
        if tried[-1].verdict == "good":
            break
    return max(tried, key=_agreement).anchor


def _result(
    pair: Pair, start: Start, selection: Selection | None, assessment: Assessment, watch: Stopwatch
) -> RegistrationResult:
    fixed, moving, path, error = pair.fixed.subject, pair.moving.subject, assessment.path, None
    if _wants_error_map(pair.settings, assessment):
        with watch.stage("error map"):
            if (bound := assessment.bound()) is not None:
                error = on_image_grid(bound.cpu(), error_level(pair.scalars).grid, fixed.image.grid, "error")
    deforming = None if pair.settings.is_linear else selection
    return RegistrationResult(
        fixed=fixed.image,
        moving=moving.image,
        fixed_labels=fixed.labels,
        moving_labels=moving.labels,
        settings=pair.settings,
        history=path.history,
        convergence=path.convergence,
        spread=path.spread,
        timings=watch.timings,
        warnings=(*fixed.notes, *moving.notes, *start.notes, *path.notes),
        choices=_choices(pair, start, deforming, path.noise)
        if selection
        else {"transform": pair.components.checked_name},
        kernel=deforming.terms if deforming else None,
        evidence=deforming.evidence if deforming else {},
        verdict=assessment.verdict,
        expected_error=assessment.expected_error(),
        error=error,
        distance=path.distance if selection else None,
        metric=deforming.metric if deforming else None,
        momentum=None if path.momentum is None else momentum_image(path.momentum, path.flow.grid, fixed.image.grid),
        _transform=assessment.transform,
        _weights=_weights(selection.solver.pyramid if selection else pair.scalars, assessment.found),
        _strings=path.strings,
    )


def _weights(pyramid: Pyramid, found: NodeMap) -> Image:
    level = pyramid.affordable
    placement = Placement.spanning(level.grid.shape, found.grid.shape)
    weight = level.weight(found.nodes, placement, found.grid, found.world, everywhere=True)
    return Image(
        np.ones(level.grid.shape, "f4") if weight is None else weight[0, 0].cpu().numpy(), level.grid, "weights"
    )


def _choices(pair: Pair, start: Start, selection: Selection | None, noise: str | None) -> dict[str, str]:
    choices = {"similarity": repr(pair.similarity), "start": start.account}
    if selection:
        choices["kernel"] = repr(selection.kernel)
        if selection.searched:
            choices["start"] += "; then a search over displacements"
        if selection.evidence:
            choices["stiffness"] = (
                f"The coarse levels gave the kernel a softness of {selection.evidence['softness']:.2f}."
            )
    return choices | ({"noise": noise} if noise else {})


def _failure(name: str, verdict: Verdict) -> RegistrationError:
    return RegistrationError(f"registration failed for {name}. {verdict.reasons[0]} --keep-failed keeps it.")


def announced(result: RegistrationResult, warn: bool = True) -> RegistrationResult:
    """Raise or warn, as the verdict demands."""
    verdict = result.verdict
    if verdict is not None and verdict != "good":
        if verdict == "failed" and not result.settings.keep_failed:
            raise _failure(result.moving.name, verdict)
        state = "has failed" if verdict == "failed" else "is doubtful"
        if warn:
            message = f"the registration of {result.moving.name} {state}. {verdict.reasons[0]}"
            warnings.warn(message, RegistrationWarning, stacklevel=2)
    return result
