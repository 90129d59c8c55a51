"""The rigid motion that is nearest to what a transform does to a subject."""

from __future__ import annotations

from math import prod

import numpy as np

from lddmm_torch.geometry.image import Image

_PROBES = 20_000
_FOREGROUND = 0.1  # of the range of intensities, above the background


def subject_points(image: Image, mask: Image | None) -> np.ndarray:
    """World points (N, d) spread over the mask, or else over the bright part of the image."""
    low, high = np.nanpercentile(image.array.astype(np.float32), [0.5, 99.5])
    inside = image.array > low + _FOREGROUND * (high - low) if mask is None else mask.array > 0
    flat = np.flatnonzero(inside) if inside.any() else np.arange(prod(inside.shape))
    chosen = flat[np.unique(np.linspace(0, len(flat) - 1, _PROBES).astype(int))]
    return image.grid.to_world(np.stack(np.unravel_index(chosen, inside.shape), -1))


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """In Frobenius' norm. For Σ yxᵀ over pairs of centred points, it is Kabsch's rotation from x to y."""
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def best_rotation(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Between two sets of points (N, d), about their means."""
    return nearest_rotation((after - after.mean(0)).T @ (before - before.mean(0)))
