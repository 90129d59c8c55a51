"""The fitted model of a map's error: its size, its shape across the subject, and the odds that it is gross.

Each is a product of powers. scripts/fit_error_model refits them, and docs/error-map.md gives the method.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from lddmm_torch.images.results.verdict import ExpectedError
from lddmm_torch.images.uncertainty.figures import Figures, Survey

_Values = TypeVar("_Values", bound=Any)


@dataclass(frozen=True)
class PowerLaw:
    """scale · ∏ (x + floor)^power. Below its floor a predictor is within its own noise."""

    scale: float
    powers_and_floors: Mapping[str, tuple[float, float]]

    def bases(self, predictors: Mapping[str, Any]) -> list[Any]:
        return [(x := predictors[name]) * (x > 0) + floor for name, (_, floor) in self.powers_and_floors.items()]

    def __call__(self, predictors: Mapping[str, Any]) -> Any:
        terms = zip(self.bases(predictors), self.powers_and_floors.values(), strict=True)
        return math.prod((base**power for base, (power, _) in terms), start=self.scale)


SIZE = PowerLaw(1.31, {"best_agreement": (-1.55, 0.02), "change": (1.35, 0.1)})
"""In voxels: the distance within which the true counterpart of a typical point lies nine times in ten."""

MEDIAN_SHARE = 0.47
"""The median error over that distance."""

SHAPE = PowerLaw(
    1.0,
    {
        "unshared_edges": (0.21, 0.05),
        "unshared_edges_nearby": (0.46, 0.05),
        "unshared_coarse_edges": (0.40, 0.05),
        "unexplained": (-0.30, 0.05),
        "left_out": (0.08, 0.02),
        "freedom": (0.20, 0.05),
    },
)

ODDS = PowerLaw(392, {"odds_of_mismatch": (1.59, 0.0), "motion": (0.8, 0.01), "reverse_disagreement": (1.11, 0.003)})
"""That the map is grossly wrong."""

_RADIAL_SHARE = 0.55  # the 90% quantile of one component of a Gaussian, over that of its length: 0.60 in 2D, 0.51 in 3D


def with_odds(figures: Mapping[str, float]) -> dict[str, float]:
    """As odds, an agreement near 1 outweighs any amount of motion."""
    agreement = max(figures["best_agreement"], 0)
    return {**figures, "odds_of_mismatch": (1.02 - agreement) / (0.02 + agreement)}


def risk(figures: Figures) -> float:
    """The probability that the map is grossly wrong, among pairs of which about two in five are."""
    odds = ODDS(with_odds(vars(figures)))
    return float(odds / (1 + odds))


def widened(bound: _Values, gap: _Values) -> _Values:
    """The bound on a Gaussian error, as seen from a point that lies `gap` away from its centre."""
    return _RADIAL_SHARE * bound + (((1 - _RADIAL_SHARE) * bound) ** 2 + gap**2) ** 0.5


def expected_error(size: float, survey: Survey, gap: Tensor) -> ExpectedError:
    """Of a map that lies `gap` from one whose error has that size."""
    usual, far = survey.quantiles(gap, (0.5, 0.9))
    median = MEDIAN_SHARE * size
    return ExpectedError(math.hypot(median, usual), max(widened(size, usual), math.hypot(median, far)))


def shape(predictors: Mapping[str, Tensor], survey: Survey) -> Tensor:
    """The factor on the size at each voxel. It is 1 where each predictor is at its mean over the subject."""
    factor: Tensor = SHAPE(predictors) / SHAPE({name: survey.mean(values) for name, values in predictors.items()})
    return levelled(factor)


def levelled(factor: _Values) -> _Values:
    """Two anatomies differ, and a landmark is misplaced, however well the images match there."""
    return (factor + 1) / 2
