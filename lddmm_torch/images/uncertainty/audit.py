"""The mistakes that befall a transform on its way from another tool: folds, the wrong direction, and a shift."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.orientation import lower_grid
from lddmm_torch.images.results.transform import FlowTransform, on_voxels
from lddmm_torch.images.uncertainty.figures import Figures, Survey
from lddmm_torch.images.uncertainty.verdict import CHECK_ORDER, missed_motion
from lddmm_torch.matching.mismatch import NodeMap


def findings(given: FlowTransform, fixed: Grid, survey: Survey, figures: Figures, stiff: NodeMap) -> Iterator[str]:
    """`stiff` is the default's map of the coarse levels, from the transform's own affine part."""
    world, own = survey.found.world, figures.edge_agreement
    inverse = on_voxels(given.inverse(), lower_grid(survey.level.grid, fixed), world)
    ((reversed_, _),) = survey.edges(NodeMap.of(inverse.shift.to(stiff.nodes.device), inverse.flow.grid, world))
    if _is_clearly_better(reversed_, own):
        yield "The inverse of this transform matches the images far better. Give the inverse warp, or swap the images."
    elif figures.motion > constants.CONVERGED and figures.trusts_stiff_map:
        offset = survey.offset(stiff)
        shift = float(np.linalg.norm([survey.mean(part) for part in offset.split(1, 1)]))
        if not _is_clearly_better(figures.reverse_edge_agreement, own):
            yield from missed_motion(figures, "Run the other tool with more levels.")
        elif shift > survey.mean(survey.gap(stiff)) / 2:
            yield f"The transform seems to be shifted by about {shift:.2g} world units. Check the origins in its files."
        else:
            yield f"Even a quick, stiff registration matches the images far better. {CHECK_ORDER}"
    if folded := given.folded_voxels(fixed):
        yield f"The map folds in {folded} voxels, where it has no inverse. Run the other tool with more smoothing."


def _is_clearly_better(agreement: float, other: float) -> bool:
    """By the odds of the correlations, so that a small gain counts where most of the subject matches anyway."""
    odds, other_odds = ((max(x, 0) + 0.05) / (1.05 - x) for x in (agreement, other))
    return odds > constants.CLEAR_LEAD * other_odds
