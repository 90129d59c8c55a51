"""From the sums of a round to the next template, the mean string and the variability."""

from __future__ import annotations

import numpy as np
import torch

from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lower_grid
from lddmm_torch.images.results.transform import FlowTransform
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.studies.atlas.sums import Share
from lddmm_torch.transforms.base import AffineTransform

STRING_TIMES = 0, 0.25, 0.5, 0.75, 1
_RIM = 8  # voxels
_AGREEING = 0.5  # the mean of rotations that point every way has singular values near 0


def mean_flow(sums: Share) -> DiscreteFlow:
    """The flow of the subjects' mean velocity, which unlike their mean map is invertible."""
    increments = torch.from_numpy((sums["increments"] / sums["count"]).astype(np.float32))
    return DiscreteFlow(increments, Grid(increments.shape[2:5], sums["nodes"]))


def mean_affine(sums: Share, grid: Grid, of_all: bool = True) -> np.ndarray:
    """The rotation nearest to the subjects' mean one, after their log-Euclidean mean stretch.

    The grid was laid around the mean place of all subjects. That of only some may lie off it, and is not taken.
    """
    left, agreement, right = np.linalg.svd(sums["rotation"] / sums["count"])
    turn = left @ right
    turn = turn if agreement.min() > _AGREEING and np.linalg.det(turn) > 0 else np.eye(grid.ndim)
    logs, axes = np.linalg.eigh(sums["log_stretch"] / sums["count"])
    linear = turn @ (axes * np.exp(logs)) @ axes.T
    return homogeneous(linear, (sums["centre"] / sums["count"] if of_all else grid.centre) - linear @ grid.centre)


def next_template(sums: Share, grid: Grid, subjects: int) -> Image:
    """Σ w·(I∘T) / Σ w, carried by the subjects' mean transform, so that the mean of the next ones is the identity.

    Its background and its bright end are the medians of the subjects'.
    """
    mean = Image((sums["image"] / np.maximum(sums["weight"], 1e-6)).astype(np.float32), grid)
    if "increments" in sums:
        affine = mean_affine(sums, grid, of_all=bool(sums["count"] == subjects))
        mean = FlowTransform(mean_flow(sums), affine).inverse().resample(mean.continued(_RIM), grid)
    low, high = np.median(sums["ends"], 0).astype(np.float32)
    values = low + (high - low) * mean.array
    return Image(values[..., 0] if len(low) == 1 else values, grid, "template")


def mean_string(sums: Share, template: Image) -> Image:
    """The template, in grey, carried by the flow of the mean velocity: a series over `STRING_TIMES`."""
    flow, grid = mean_flow(sums), template.grid
    grey, still = Image(template.channels_first[:3].mean(0), grid).continued(_RIM), np.eye(grid.ndim + 1)
    frames = [FlowTransform(flow.until(time), still).resample(grey, grid).array for time in STRING_TIMES]
    return Image(np.stack(frames, -1), grid, "mean string")


def variability(sums: Share, grid: Grid) -> Image:
    """√(mean |φ⁻¹(x) − mean φ⁻¹(x)|²) over the subjects, in world units. Their affines are left out."""
    count, nodes = sums["count"], lower_grid(mean_flow(sums).grid, grid)
    variance = sums["square"] / count - np.square(sums["shift"] / count).sum(-1)
    deviation = Image(np.sqrt(variance.clip(min=0)).astype(np.float32).reshape(nodes.shape), nodes, "variability")
    return AffineTransform(np.eye(grid.ndim + 1)).resample(deviation, grid)
