"""The last step of a registration: the repair of any folds, the verdict, and the bound on the error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from lddmm_torch.geometry.orientation import lower_matrix
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.path import Path
from lddmm_torch.images.results.transform import FlowTransform, on_voxels
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.images.selection import Selection
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.stopwatch import Stopwatch
from lddmm_torch.images.uncertainty.error_bound import error_bound, moving_voxel
from lddmm_torch.images.uncertainty.figures import judged_shrink, measure, overlap_of_boxes, reverse_map
from lddmm_torch.images.uncertainty.predictors import Predictors, predictors
from lddmm_torch.images.uncertainty.verdict import judge, no_overlap
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.side_by_side import together
from lddmm_torch.transforms.base import AffineTransform, Transform


@dataclass(frozen=True)
class Assessment:
    """A map, and what is known of it.

    Attributes:
        transform, found: the map as users take it, and as the solver does.
        predictors, bound: of its error, on `error_grid`.
    """

    path: Path
    transform: FlowTransform
    found: NodeMap
    verdict: Verdict
    predictors: Predictors | None = None
    bound: Tensor | None = None


def failure_of_start(pair: Pair, start: Start) -> Verdict | None:
    return no_overlap(overlap_of_boxes(pair.scalars, start.matrix), pair.settings.init in ("rigid", "affine"))


def assess(pair: Pair, start: Start, selection: Selection, path: Path, watch: Stopwatch) -> Assessment:
    settings, scalars, world, grid = pair.settings, pair.scalars, start.matrix, pair.fixed.subject.image.grid
    with watch.stage("check"):
        apart = failure_of_start(pair, start)
        tried: list[FlowTransform] = []

        def folds(flow: DiscreteFlow, shift: Tensor) -> bool:
            tried[:] = [FlowTransform(flow.cpu(), lower_matrix(world, grid.ndim), shift=shift.cpu())]
            return not tried[0].survey(grid, shift)[1].array.min() > 0

        # The verdict's own registration knows nothing of this one, so it need not wait.
        unfolded, reverse = together(
            scalars.level(judged_shrink(scalars)),
            partial(path.flow.unfolded, folds),
            lambda: None if apart else reverse_map(scalars, world),
        )
        flow, shift = unfolded
        if flow is not path.flow and path.convergence:
            path = replace(path, convergence=path.convergence.repaired())
    with watch.stage("verdict"):
        found = NodeMap.of(shift, flow.grid, world)
        verdict = apart or judge(
            measure(scalars, found, reverse), start, is_linear=settings.is_linear, point_miss=_miss(pair, tried[0])
        )
    assessment = Assessment(path, tried[0], found, verdict)
    if settings.error_map and path.noise_free and is_kept(pair, verdict):
        with watch.stage("error map"):
            known = predictors(scalars, selection, *path.noise_free, found, grid)
            return replace(assessment, predictors=known, bound=error_bound(known) * moving_voxel(scalars, world))
    return assessment


def assess_given(pair: Pair, start: Start, transform: Transform, watch: Stopwatch) -> Assessment:
    """Judge a transform from elsewhere. It is kept exactly as it is."""
    with watch.stage("verdict"):
        grid = pair.fixed.subject.image.grid
        given = on_voxels(transform, grid, start.matrix)
        found = NodeMap.of(given.shift.to(pair.scalars.level(1).values.device), given.flow.grid, start.matrix)
        folded = int(np.count_nonzero(given.jacobian(grid).array <= 0))
        is_linear = isinstance(transform, AffineTransform)
        verdict = judge(measure(pair.scalars, found), start, is_linear=is_linear, folded_voxels=folded)
    return Assessment(Path(given.flow), given, found, verdict)


def is_kept(pair: Pair, verdict: Verdict) -> bool:
    return verdict != "failed" or pair.settings.keep_failed


def _miss(pair: Pair, transform: FlowTransform) -> float | None:
    """The median distance between guiding points, in multiples of the error that they were given."""
    if pair.guides is None or pair.fixed.subject.points is None:
        return None
    gaps = transform.map_points(pair.fixed.subject.points) - pair.moving.subject.points
    return float(np.median(np.linalg.norm(gaps, axis=1))) / pair.guides.error
