"""The parts of a subject in which its error map is highest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lddmm_torch.io.images.length_units import is_picture, is_plain_array
from lddmm_torch.report.planes import probes, sample, sample_labels
from lddmm_torch.report.shading import Painter, mapped
from lddmm_torch.report.subject import Registered

_LISTED = 5
_BODY = ("left", "", "right"), ("posterior", "", "anterior"), ("inferior", "", "superior")


@dataclass(frozen=True)
class Region:
    """A label or a part of the subject, with the median and the 95th percentile of the bound in it."""

    name: str
    typical: float
    high: float


def worst_regions(result: Registered) -> list[Region]:
    """Of the labels if there are any, and else of the thirds of the subject along each axis."""
    if result.error is None:
        return []
    points = probes(result.fixed.grid)
    parts = {}
    if labels := result.fixed_labels or result.moving_labels:
        found = sample_labels(labels, points if result.fixed_labels else mapped(result.transform, points))
        parts = {f"Label {label:.10g}": found == label for label in np.unique(found[found != 0]).tolist()}
    parts = parts or _thirds(result, points)
    bounds = sample(result.error, points)[..., 0]
    values = {name: bounds[part & np.isfinite(bounds)] for name, part in parts.items()}
    regions = [Region(name, *np.percentile(some, [50, 95])) for name, some in values.items() if some.size]
    return sorted(regions, key=lambda region: -region.typical)[:_LISTED]


def _thirds(result: Registered, points: np.ndarray) -> dict[str, np.ndarray]:
    fixed = result.fixed
    subject = Painter(fixed, tensors=result.settings.tensors).subject(points)
    subject = subject if subject.any() else np.ones_like(subject)
    words: list[tuple[str, ...]] = list(_BODY)
    if fixed.grid.ndim == 2 and (is_picture(fixed) or is_plain_array(fixed)):
        points = fixed.grid.to_index(points)[..., :: -1 if is_picture(fixed) else 1]
        words = [("top", "", "bottom"), ("left", "", "right")]
    elif fixed.grid.plane is not None:
        points = points @ fixed.grid.plane[:3, :2].T
        spans = np.ptp(points[subject], axis=0)
        words[spans.argmin()] = ("",) * 3
    low, span = points[subject].min(0), np.ptp(points[subject], axis=0)
    thirds = (3 * (points - low) / np.where(span > 0, span, 1)).astype(int).clip(0, 2)
    parts: dict[str, np.ndarray] = {}
    for place in np.unique(thirds[subject], axis=0):
        name = " ".join(filter(None, (own[third] for own, third in zip(words, place, strict=False)))) or "centre"
        parts[name.capitalize()] = parts.get(name.capitalize(), False) | (subject & (thirds == place).all(-1))
    return parts
