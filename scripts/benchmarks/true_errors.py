"""The errors that a case's landmarks and labels reveal, and how well a bound describes them."""

from typing import NamedTuple

import numpy as np
from cases import Case
from scipy import ndimage, stats
from scoring import overlap

from lddmm_torch import Image, read_image
from lddmm_torch.transforms.base import Transform

CONFIDENCE = 0.9
MISPLACED = 1.5  # voxels; rounding both label images can account for less
MOST_SAMPLES = 5000


class Truth(NamedTuple):
    """At world `points`: the landmarks' errors in world units, or else whether the labels' boundary is misplaced."""

    points: np.ndarray
    values: np.ndarray


def landmark_errors(case: Case, transform: Transform) -> Truth:
    starts, ends = (read_landmarks(case, role) for role in ("fixed", "moving"))
    return Truth(starts, np.linalg.norm(transform.map_points(starts) - ends, axis=1))


def accuracy(case: Case, transform: Transform) -> float:
    """The mean Dice if the case has labels, and else the mean error of its landmarks."""
    if "fixed_labels" in case:
        fixed, moving = (read_image(case[f"{role}_labels"]) for role in ("fixed", "moving"))
        return overlap(fixed.array, transform.resample(moving, fixed.grid, "label").array, moving.array)
    return float(landmark_errors(case, transform).values.mean())


def read_landmarks(case: Case, role: str) -> np.ndarray:
    points = np.loadtxt(case[f"{role}_points"], skiprows=2)  # in ITK's frame
    points[:, :2] *= -1
    return points


def misplaced_boundaries(case: Case, transform: Transform) -> Truth:
    fixed = read_image(case["fixed_labels"])
    own = np.rint(fixed.array).astype(int)
    other = np.rint(transform.resample(read_image(case["moving_labels"]), fixed.grid, "label").array)
    steps, gaps = fixed.grid.spacing / stats.gmean(fixed.grid.spacing), np.full(own.shape, np.nan)
    for label in set(np.unique(own)) & set(np.unique(other)) - {0}:
        (box,) = ndimage.find_objects(((own == label) | (other == label)).view(np.uint8))
        rim, other_rim = ((part := x[box] == label) ^ ndimage.binary_erosion(part) for x in (own, other))
        gaps[box][rim] = ndimage.distance_transform_edt(~other_rim, steps)[rim]
    index = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(gaps)))[:MOST_SAMPLES]
    return Truth(fixed.grid.to_world(index), gaps[tuple(index.T)] > MISPLACED)


def sampled(image: Image, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image.array, image.grid.to_index(points).T, order=1, mode="nearest")


def pinball(excess: np.ndarray) -> np.ndarray:
    """The loss of errors that exceed their bounds by so much. The true quantile minimises its mean."""
    return np.where(excess > 0, CONFIDENCE * excess, (CONFIDENCE - 1) * excess)


def auroc(bound: np.ndarray, is_bad: np.ndarray) -> float:
    return float(stats.mannwhitneyu(bound[is_bad], bound[~is_bad]).statistic / (is_bad.sum() * (~is_bad).sum()))


def landmark_figures(bound: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    """Skill is the share of the best constant bound's loss that is saved."""
    constant = pinball(errors - np.quantile(errors, CONFIDENCE)).mean()
    return {
        "rank": float(stats.spearmanr(bound, errors).statistic),
        "coverage": float(np.mean(errors <= bound)),
        "skill": float(1 - pinball(errors - bound).mean() / constant),
    }
