"""The last step of a registration: the repair of any folds, the verdict, and the expected error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.orientation import lower_matrix
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.path import Path
from lddmm_torch.images.results.transform import FlowTransform, on_voxels, without_folds
from lddmm_torch.images.results.verdict import ExpectedError, Verdict
from lddmm_torch.images.selection import Selection, coarse_default
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.ranking import is_clearly_above
from lddmm_torch.images.start.search import find_start
from lddmm_torch.images.stopwatch import Stopwatch
from lddmm_torch.images.uncertainty import audit, error_model
from lddmm_torch.images.uncertainty.figures import (
    Figures,
    Survey,
    far_off,
    judged_shrink,
    measure,
    moving_voxel,
    overlap_of_boxes,
)
from lddmm_torch.images.uncertainty.predictors import error_level, predictors
from lddmm_torch.images.uncertainty.verdict import CHECK_ORDER, GIVE_POINTS, SEARCH, judge, missed_motion, no_overlap
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn import LNCC
from lddmm_torch.transforms.base import Transform


@dataclass(frozen=True)
class Anchor:
    """A map on which the error model's word holds, and the size of its error in the moving world.

    Attributes:
        pyramid: with the weights under which it was found.
    """

    pyramid: Pyramid
    found: NodeMap
    size: float


@dataclass(frozen=True)
class Assessment:
    """A map, and what is known of it. One that does not overlap has no anchor, and so no expected error.

    Attributes:
        transform, found: the map as users take it, and as the solver does.
        anchor: the map itself, or for one that no descent has found, a registration that knows nothing of it.
        rival: another map that widens the error wherever it matches as well.
        survey: of the map on the anchor's pyramid, if the verdict has made one.
    """

    path: Path
    transform: FlowTransform
    found: NodeMap
    verdict: Verdict
    anchor: Anchor | None = None
    rival: NodeMap | None = None
    survey: Survey | None = None

    def rival_gap(self, survey: Survey) -> Tensor:
        return torch.zeros_like(survey.contrast) if self.rival is None else survey.rival_gap(self.rival)

    def expected_error(self) -> ExpectedError | None:
        if self.anchor is None:
            return None
        survey = self.survey or _judged(self.anchor.pyramid, self.found)
        return error_model.expected_error(self.anchor.size, survey, self.rival_gap(survey))

    def bound(self) -> Tensor | None:
        """On the `error_level`: the distance within which the true counterpart lies nine times in ten."""
        if (anchor := self.anchor) is None:
            return None
        own = Survey(error_level(anchor.pyramid), self.found)
        anchored = own if anchor.found is self.found else Survey(own.level, anchor.found)
        shape = error_model.shape(predictors(anchor.pyramid, anchor.found), anchored)
        bound: Tensor = error_model.widened(anchor.size * shape, self.rival_gap(own))
        return bound


def failure_of_start(pair: Pair, start: Start) -> Verdict | None:
    return no_overlap(overlap_of_boxes(pair.scalars, start.matrix), _remedy(pair))


def _remedy(pair: Pair) -> str:
    if pair.components.checked:
        return CHECK_ORDER
    return GIVE_POINTS if pair.settings.init in ("rigid", "affine") else SEARCH


def _judged(pyramid: Pyramid, found: NodeMap) -> Survey:
    return Survey(pyramid.level(judged_shrink(pyramid)), found)


def _anchor(pyramid: Pyramid, found: NodeMap, figures: Figures) -> Anchor:
    return Anchor(pyramid, found, error_model.SIZE(vars(figures)) * moving_voxel(pyramid, found.world))


def assess(pair: Pair, start: Start, selection: Selection, path: Path, watch: Stopwatch) -> Assessment:
    with watch.stage("check"):
        path, transform = _unfolded(pair, start, path)
    with watch.stage("verdict"):
        found = NodeMap.of(transform.shift.to(path.flow.increments.device), path.flow.grid, start.matrix)
        if apart := failure_of_start(pair, start):
            return Assessment(path, transform, found, apart)
        pyramid = pair.scalars if pair.settings.tensors else selection.solver.pyramid
        stiff, survey = selection.coarse or coarse_default(pair, start), _judged(pyramid, found)
        figures = measure(pyramid, survey, stiff)
        findings = [*_better_pose(pair, start, survey, figures)]
        if not (pair.settings.is_linear or selection.coarse):  # the default has gone on from its own stiff map
            findings += missed_motion(figures, "Leave the kernel and the iterations to the default.")
        verdict = judge(figures, start, _remedy(pair), findings, _miss(pair, transform))
    rival = stiff.map if figures.trusts_stiff_map else None
    return Assessment(path, transform, found, verdict, _anchor(pyramid, found, figures), rival, survey)


def assess_given(pair: Pair, start: Start, transform: Transform, watch: Stopwatch) -> Assessment:
    """Judge a transform from elsewhere. It is kept exactly as it is."""
    with watch.stage("verdict"):
        grid, pyramid = pair.fixed.subject.image.grid, pair.scalars
        given = on_voxels(transform, grid, start.matrix)
        found = NodeMap.of(given.shift.to(pyramid.level(1).values.device), given.flow.grid, start.matrix)
        stiff, survey = coarse_default(pair, start), _judged(pyramid, found)
        figures = measure(pyramid, survey, stiff)
        verdict = judge(figures, start, _remedy(pair), [*audit.findings(given, grid, survey, figures, stiff.map)])
    return Assessment(Path(given.flow), given, found, verdict, _anchor(pyramid, found, figures))


def _unfolded(pair: Pair, start: Start, path: Path) -> tuple[Path, FlowTransform]:
    grid = pair.fixed.subject.image.grid
    transform, is_repaired = without_folds(path.flow, lower_matrix(start.matrix, grid.ndim), grid)
    if is_repaired and path.convergence:
        path = replace(path, convergence=path.convergence.repaired())
    return path, transform


def _better_pose(pair: Pair, start: Start, survey: Survey, figures: Figures) -> Iterator[str]:
    """A soft deformation can make two bodies alike from any pose. So a given pose under suspicion is searched for."""
    is_bare = start.score is None and not pair.guides and not start.target
    if is_bare and error_model.risk(figures) > constants.SUSPECT_RISK:
        searched = find_start(pair.scalars, "affine", LNCC(floor=constants.VARIANCE_FLOOR))
        gap = survey.mean(survey.gap(survey.found.at_rest()._replace(world=searched.matrix)))
        is_better = is_clearly_above(searched.score or 0, figures.start_edge_score)
        # A larger overlap alone raises the score, as it does for another cell of a repeating pattern.
        is_better &= (searched.correlation or 0) > constants.CLEAR_LEAD * figures.start_edge_agreement
        if is_better and gap > far_off(pair.scalars, start.matrix):
            yield f"A search finds a pose that matches better, far from this one. {SEARCH}"


def _miss(pair: Pair, transform: FlowTransform) -> float | None:
    """The median distance between guiding points, in multiples of the error that they were given."""
    if pair.guides is None or pair.fixed.subject.points is None:
        return None
    gaps = transform.map_points(pair.fixed.subject.points) - pair.moving.subject.points
    return float(np.median(np.linalg.norm(gaps, axis=1))) / pair.guides.error
