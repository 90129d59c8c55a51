"""A pose from matched SIFT features, which need no guess of the scale, the turn or the overlap of two pictures."""

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.orientation import lift_points
from lddmm_torch.images.start.affine_fit import Kind
from lddmm_torch.matching.guides import Guides
from lddmm_torch.matching.volume import Volume

_DISTINCTIVE = 0.85  # a match's distance is at most this share of the next best one's
_MOST_MATCHES = 150  # all pairs of them are tried
_SMALLEST = 24  # pixels: SIFT's first octave needs about this many


_Features = tuple[np.ndarray, np.ndarray, float]
"""World points (N, 2), their descriptors, and the size of the pixels in which they were found."""


def _features(volume: Volume) -> _Features | None:
    from scipy.ndimage import gaussian_filter
    from skimage.feature import SIFT

    spacing = volume.grid.spacing[1:]
    volume = volume.coarsened(max(spacing.max(), (spacing * volume.grid.shape[1:]).max() / constants.FEATURE_PIXELS))
    grey = volume.values[0, :, 0].mean(0).cpu().numpy()
    if min(grey.shape) < _SMALLEST:
        return None
    # With the local contrast made even, one threshold finds features in faint and in strong pictures.
    width = constants.FEATURE_PIXELS / 40
    grey = grey - gaussian_filter(grey, width)
    grey /= 8 * np.sqrt(gaussian_filter(grey**2, width) + constants.VARIANCE_FLOOR)
    sift = SIFT(upsampling=2 if max(grey.shape) <= constants.FEATURE_PIXELS / 2 else 1)
    try:
        sift.detect_and_extract(grey)
    except RuntimeError:  # its way of saying that there are none
        return None
    kept = np.ones(len(sift.positions), bool)
    if volume.mask is not None:
        kept = volume.mask[0, 0, 0].cpu().numpy()[*np.floor(sift.positions).astype(int).T] > 0.99
    points = volume.grid.to_world(np.pad(sift.positions[kept], [(0, 0), (1, 0)]))[:, :2]
    return (
        (points, sift.descriptors[kept].astype(np.float32), volume.grid.spacing[1:].max()) if kept.sum() > 1 else None
    )


def _of_negative(features: _Features) -> _Features:
    """A negative has the same points, with opposite slopes. So each grid of 4×4 histograms makes a half turn."""
    points, descriptors, pixel = features
    return points, descriptors.reshape(-1, 16, 8)[:, ::-1].reshape(descriptors.shape), pixel


def _matches(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of descriptors that are each other's nearest, the most distinctive first."""
    squares = (first**2).sum(1)[:, None] + (second**2).sum(1) - 2 * first @ second.T
    nearest, (best, following) = squares.argmin(1), np.partition(squares, 1, axis=1)[:, :2].T
    ratios = np.sqrt((best + 1) / (following + 1))
    own = np.flatnonzero((squares.argmin(0)[nearest] == np.arange(len(first))) & (ratios < _DISTINCTIVE))
    own = own[np.argsort(ratios[own], kind="stable")[:_MOST_MATCHES]]
    return own, nearest[own]


def matched_pose(fixed: Volume, moving: Volume, kind: Kind) -> np.ndarray | None:
    """The matrix on which the most matches agree, if enough do. The contrast may be reversed."""
    if (first := _features(fixed)) is None or (second := _features(moving)) is None:
        return None
    inliers = max(_consensus(first, second), _consensus(first, _of_negative(second)), key=len)
    if len(inliers) < constants.LEAST_INLIERS:
        return None
    guides = Guides(lift_points(inliers[:, :2]), lift_points(inliers[:, 2:]), 1.0)
    return guides.least_squares("similarity" if kind == "affine" else kind, 2)


def _consensus(first: _Features, second: _Features) -> np.ndarray:
    """The most matches (N, 4) that agree. Every two propose a turn, a zoom and a shift, so none is left to chance."""
    own, other = _matches(first[1], second[1])
    pairs = np.unique(np.c_[first[0][own], second[0][other]], axis=0)  # a point may have several orientations
    z, w = pairs[:, :2] @ [1, 1j], pairs[:, 2:] @ [1, 1j]
    i, j = np.nonzero(np.triu((z[:, None] != z) & (w[:, None] != w)))
    if not len(i):
        return pairs
    factors = ((w[j] - w[i]) / (z[j] - z[i]))[:, None]
    misses = np.abs(factors * (z - z[i, None]) - (w - w[i, None]))
    # The miss must be small in both pictures, or a map that shrinks everything to a point would win.
    agree = misses < constants.FEATURE_MISS * np.minimum(second[2], first[2] * np.abs(factors))
    return np.asarray(pairs[agree[agree.sum(1).argmax()]])
