"""Two made-up slices of a brain, with labels. Both come from one formula, so the true match is known."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter

from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image

_SHAPE, _SPACING = (208, 240), 0.8
_FINE = 2  # samples along each side of a voxel, for smooth edges
_FLUID, _CORTEX, _WHITE, _VENTRICLES, _CAUDATE, _PUTAMEN, _THALAMUS = range(1, 8)
_BRIGHTNESS = np.array([0, 0.14, 0.52, 0.92, 0.12, 0.62, 0.66, 0.74])  # of each label
_NUCLEI = {  # centre and half-axes in mm, and how far each leans from the midline
    _CAUDATE: ((14, 19), (5.5, 10), 0.3),
    _PUTAMEN: ((27, 4), (5.5, 15), -0.25),
    _THALAMUS: ((11, -12), (8.5, 14), -0.2),
}
# Centre and width in mm, and the logarithm of the complex factor by which the middle is scaled and turned.
_BENDS = (20j, 23, -0.65), (22 - 25j, 24, 0.7j), (-28 + 6j, 23, -0.7j), (-15 - 42j, 19, 0.45)


def _ellipse(
    x: np.ndarray, y: np.ndarray, centre: tuple[float, float], axes: tuple[float, float], lean: float
) -> np.ndarray:
    x, y = x - centre[0], y - centre[1]
    return np.hypot((x - lean * y) / axes[0], y / axes[1]) < 1


def _anatomy(points: np.ndarray) -> np.ndarray:
    """The label at RAS points (..., 2), in mm."""
    x, y = np.moveaxis(points, -1, 0)
    across = x / (66 - 0.08 * y)
    radius, angle = np.hypot(across, y / 83), np.arctan2(across, y / 83)
    depth = 74 * (1 - radius)

    # Sulci run inwards from the surface, each with its own depth, and wind as they go.
    winding = 0.05 * np.sin(depth / 4.5 + 7 * angle) + 0.04 * np.sin(5 * angle + 1) + 0.025 * np.sin(11 * angle)
    turns = (angle + winding) * 26 / (2 * np.pi)
    reach = 15 + 6 * np.sin(2.4 * (np.round(turns) % 26))
    to_sulcus = np.hypot(np.abs(turns - np.round(turns)) * 18 * radius, np.maximum(depth - reach, 0))
    to_fissure = np.hypot(x, np.maximum(40 - np.abs(y), 0))
    # A soft minimum rounds the crowns of the gyri.
    inside = -1.8 * np.log(sum(np.exp(-distance / 1.8) for distance in (depth - 1, to_sulcus, to_fissure)))

    labels = np.select([depth < 0, inside < 0.6, inside < 3.6], [0, _FLUID, _CORTEX], _WHITE)
    side = np.abs(x)
    for label, shape in _NUCLEI.items():
        labels[_ellipse(side, y, *shape)] = label
    horns = _ellipse(side, y, (7, 21), (4, 15), 0.35) | _ellipse(side, y, (19, -33), (4.5, 12), -0.5)
    labels[horns | _ellipse(side, y, (0, -8), (2, 13), 0)] = _VENTRICLES
    return labels


def true_match(points: np.ndarray) -> np.ndarray:
    """Where points (..., 2) of the moving subject lie in the fixed one: two swirls, and a swelling and a shrinking."""
    z = points[..., 0] + 1j * points[..., 1]
    for centre, width, change in _BENDS:
        z = centre + (z - centre) * np.exp(change * np.exp(-(np.abs((z - centre) / width) ** 2)))
    return np.stack([z.real, z.imag], -1)


def demo_subjects() -> tuple[tuple[Image, Image], tuple[Image, Image]]:
    """The image and the labels of the fixed subject, and of the moving one."""
    grid = Grid(_SHAPE, homogeneous(_SPACING * np.eye(2), -_SPACING * (np.array(_SHAPE) - 1) / 2), np.eye(4))
    fine = grid.resliced([_FINE * n for n in _SHAPE], 0, 1 / _FINE).points()
    random = np.random.default_rng(0)

    def subject(role: str, points: np.ndarray) -> tuple[Image, Image]:
        labels = _anatomy(points)
        values = gaussian_filter(_BRIGHTNESS[labels], 0.6 * _FINE)[::_FINE, ::_FINE]
        labels = labels[::_FINE, ::_FINE].astype(np.uint8)
        values += (labels > 0) * random.normal(0, 0.008, _SHAPE)
        return Image(values.astype(np.float32), grid, f"{role}.nii.gz"), Image(labels, grid, f"{role}_labels.nii.gz")

    return subject("fixed", fine), subject("moving", true_match(fine))
