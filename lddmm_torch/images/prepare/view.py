"""The field of view: which voxels were measured, and which only fill the array around them. Free of torch."""

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch import constants

_SAMPLES = 100_000  # voxels that a first look takes


def thinned(values: np.ndarray) -> np.ndarray:
    """An even sample of an array whose last two or three axes are space, in which thin axes stay whole."""
    long = [n > 32 for n in values.shape[-3:]]
    stride = max(1, round((np.prod(values.shape[-3:]) / _SAMPLES) ** (1 / max(sum(long), 1))))
    steps = [1] * (values.ndim - len(long)) + [stride if is_long else 1 for is_long in long]
    return values[tuple(slice(None, None, step) for step in steps)]


def rim_of(values: np.ndarray) -> np.ndarray:
    """The voxels (..., N) on the faces of an array (..., Z, Y, X)."""
    faces = [values.take([0, -1], axis) for axis in (-3, -2, -1) if values.shape[axis] > 1]
    return np.concatenate([face.reshape(*values.shape[:-3], -1) for face in faces], -1)


def eroded(region: np.ndarray, steps: ArrayLike) -> np.ndarray:
    """Without the voxels within that many steps, along each axis, of the rest. The array's faces do not erode it."""
    region = region.copy()
    for axis, count in enumerate(np.broadcast_to(steps, region.ndim)):
        lines = np.moveaxis(region, axis, 0)
        for _ in range(count):
            lines[1:] &= lines[:-1]
            lines[:-1] &= lines[1:]
    return region


def _spanned(content: np.ndarray) -> np.ndarray:
    """The content, and what has content on both sides along two axes."""
    count = np.zeros(content.shape, np.uint8)
    for axis in np.flatnonzero(np.array(content.shape) > 1):
        at = np.arange(content.shape[axis], dtype=np.int32).reshape(-1, *[1] * (content.ndim - 1 - axis))
        first, from_end = (x.argmax(axis, keepdims=True).astype(np.int32) for x in (content, np.flip(content, axis)))
        count += (at >= first) & (at < len(at) - from_end) & content.any(axis, keepdims=True)
    return count >= 2


def outline(values: np.ndarray) -> np.ndarray:
    """The region (Z, Y, X) that a blank surround leaves of scaled values (C, Z, Y, X): all, if there is none."""
    ends = [np.arange(max(1, size // 20)) for size in values.shape[1:]]
    z, y, x = np.ix_(*(np.concatenate([end, -1 - end]) for end in ends))
    blank = np.median(values[:, z, y, x], axis=(1, 2, 3), keepdims=True)
    content = np.asarray((np.abs(values - blank) > constants.BLANK).any(0))
    # The subject may fill one corner in four, and noise a little of the others.
    return _spanned(content) if content[z, y, x].mean() <= 1 / 3 else np.ones_like(content)


def outline_within(rough: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The outline of noisy values, inside that of a coarse level. What lies outside tells how far the blank strays."""
    surround = thinned(values)[:, ~thinned(rough)]
    if not surround.size:
        return rough
    blank = np.median(surround, 1, keepdims=True)
    tolerance = max(constants.BLANK, np.quantile(np.abs(surround - blank).max(0), 0.999))
    return _spanned(rough & (np.abs(values - blank[..., None, None]) > tolerance).any(0))


def same_aperture(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two scaled images of one shape have one outline, around something more than a uniform patch.

    A subject moves or differs between two images. An outline that stays belongs to the instrument, if it is the very
    same stencil, or if it is nearly the same and as convex as only a made thing is.
    """
    regions = outline(first), outline(second)
    both = regions[0] & regions[1]
    if not 0 < both.mean() < 1 - constants.LEAST_SURROUND:
        return False
    difference = np.count_nonzero(regions[0] ^ regions[1]) / np.count_nonzero(both)
    if difference > constants.SAME_OUTLINE[1]:
        return False
    inner = eroded(both, 2)
    if not inner.any() or any(image[:, inner].std(1).max() <= constants.BLANK for image in (first, second)):
        return False
    if np.abs(first - second)[:, inner].max() <= constants.BLANK:  # nothing has changed, so nothing has stayed
        return False
    return bool(difference <= constants.SAME_OUTLINE[0]) or _is_convex(inner[inner.sum((1, 2)).argmax()])


def shared_marks(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """The brightest voxels (Z, Y, X) of two scaled images, if they are the very same ones although the rest differs."""
    tops = [(image > image.max() - 2 * constants.BLANK).all(0) for image in (first, second)]
    both = tops[0] & tops[1]
    is_same = np.count_nonzero(tops[0] ^ tops[1]) <= constants.SAME_OUTLINE[1] * np.count_nonzero(both)
    differs = np.abs(first - second).max() > 2 * constants.BLANK
    return both if is_same and differs and both.mean() > constants.LEAST_UNMATCHED else None


def _is_convex(plane: np.ndarray) -> bool:
    from scipy.spatial import ConvexHull

    centres = np.argwhere(plane & ~eroded(np.pad(plane, 1), 1)[1:-1, 1:-1])
    # The hull of the midpoints of the pixels' sides is never flat, and has about the area of a convex region.
    sides = centres[:, None] + np.concatenate([np.eye(2), -np.eye(2)]) / 2
    return ConvexHull(sides.reshape(-1, 2)).volume <= (1 + constants.HULL_EXCESS) * np.count_nonzero(plane)


def surrounds(value: float, channel: np.ndarray) -> bool:
    """Whether that value fills a fair part of the border of an image (Z, Y, X)."""
    return bool((rim_of(thinned(channel)) == value).mean() >= constants.LEAST_SURROUND)


def padding(channel: np.ndarray, zero_is_background: bool) -> np.ndarray | None:
    """The voxels (Z, Y, X) that hold a marker for "no data", if there are any.

    A marker is one value, far beyond all others, that reaches the border. The background of an object can be that too.
    What tells them apart is that the measured part has a background of its own, or that the marker is no intensity:
    it is not zero, and lies several times the range of the rest away.
    """
    sample = thinned(channel)
    for marker in sample.min(), sample.max():
        marked = sample == marker
        if marked.all() or not surrounds(marker, channel) or (marker == 0 and zero_is_background):
            continue
        rest = sample[~marked].astype(np.float64)
        low, high = np.percentile(rest, [1, 99])
        gap = max(low - marker, marker - high)
        if not gap > constants.PADDING_GAPS[0] * (high - low) > 0:
            continue
        steps = np.abs(np.diff(sample.astype(np.float64)))[~marked[..., 1:] & ~marked[..., :-1]]
        if not steps.size or high - low < constants.STRUCTURE_OVER_NOISE * np.median(steps):
            continue
        shore = sample[~marked & ~eroded(~marked, 1)]
        own_background = np.mean(shore < low + 0.1 * (high - low)) > 0.5
        if own_background or (marker != 0 and gap > constants.PADDING_GAPS[1] * (high - low)):
            return channel == marker
    return None
