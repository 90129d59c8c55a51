"""Images made ready for the solver: axes in a standard order, cropped, the background at 0 and the bright end near 1.

Free of torch, so that this can run while torch loads.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from lddmm_torch import constants
from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.futures import both
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.orientation import Orientation, lift_points
from lddmm_torch.images.prepare.extras import channel_pairs, label_pair
from lddmm_torch.images.prepare.inputs import Subject, check_pair
from lddmm_torch.images.prepare.levelling import levelled
from lddmm_torch.images.prepare.view import (
    eroded,
    outline,
    padding,
    rim_of,
    same_aperture,
    shared_marks,
    surrounds,
    thinned,
)
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.levels import grid_of
from lddmm_torch.io.memory import set_aside

_MARGIN = 8  # voxels of background that stay around the foreground, at least


@dataclass(frozen=True)
class Prepared:
    """A subject's voxels (C, Z, Y, X) and mask (Z, Y, X), if any, on a grid that is 3D also for a 2D image.

    Attributes:
        channels, codes: its further images, and its labels if they steer. The fixed subject's share its grid.
    """

    subject: Subject
    values: np.ndarray
    grid: Grid
    mask: np.ndarray | None
    channels: tuple[Prepared, ...] = ()
    codes: Prepared | None = None


@dataclass(frozen=True)
class _Oriented:
    """As `Prepared`, but whole and with the intensities that it came with."""

    subject: Subject
    values: np.ndarray
    grid: Grid
    mask: np.ndarray | None
    ranges: list[tuple[np.floating, np.floating]]

    def scaled(self, part: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        scaled = np.empty(part.shape, np.float32) if out is None else out
        for planes, channel, (low, high) in zip(scaled, part, self.ranges, strict=True):
            for target, plane in zip(planes, channel, strict=True):  # a plane stays in the cache
                np.divide(plane - low, high - low or 1, out=target, casting="unsafe")
                target.clip(-constants.INTENSITY_LIMIT, constants.INTENSITY_LIMIT, out=target)
        return scaled


def prepare_pair(
    fixed: Subject, moving: Subject, settings: Settings, aperture: bool = True
) -> tuple[Prepared, Prepared]:
    """With `aperture`, an outline that both images share is taken for the instrument's, and masked."""
    fixed, moving = check_pair(fixed, moving)
    pairs = [
        _oriented_pair(*pair, settings, aperture) for pair in [(fixed, moving), *channel_pairs(fixed, moving, settings)]
    ]
    if settings.label_weight:
        pairs.append([_as_it_is(subject) for subject in label_pair(fixed, moving)])
    firsts, seconds = zip(*pairs, strict=True)

    def on_one_box() -> Prepared:
        box = _box(firsts, within_mask=True)
        return _gathered([_cropped(image, box) for image in firsts], settings)

    def on_own_boxes() -> Prepared:
        return _gathered([_cropped(image, _box([image])) for image in seconds], settings)

    return both(on_one_box, on_own_boxes, fixed.image.array.size)


def prepare_alone(subject: Subject) -> Prepared:
    """An image that has no partner of its own dimension."""
    image = _oriented(subject, grey=False, tensors=False, on_zero=True)
    return _cropped(image, _box([image]))


def _gathered(images: list[Prepared], settings: Settings) -> Prepared:
    main, *more = images
    notes = (note for image in images for note in image.subject.notes)
    codes = more.pop() if settings.label_weight else None
    subject, image = replace(main.subject, notes=tuple(notes)), main.subject.image
    if image.array.size > constants.HUGE:  # only the result looks at these voxels again
        subject = replace(subject, image=replace(image, array=set_aside(image.array)))
    return replace(main, subject=subject, channels=tuple(more), codes=codes)


def _as_it_is(subject: Subject) -> _Oriented:
    orientation = Orientation.standard(subject.image.grid)
    values = orientation.apply(subject.image.channels_first)
    mask = None if subject.mask is None else orientation.apply(subject.mask.channels_first)[0] > 0
    return _Oriented(subject, values, orientation.grid, mask, [(np.float32(0), np.float32(1))] * len(values))


def _oriented_pair(fixed: Subject, moving: Subject, settings: Settings, aperture: bool) -> list[_Oriented]:
    grey = len(fixed.image.channels_first) != len(moving.image.channels_first)
    on_zero = _lies_on_zero(fixed) and _lies_on_zero(moving)
    first, second = (partial(_oriented, subject, grey, settings.tensors, on_zero) for subject in (fixed, moving))
    pair = list(both(first, second, fixed.image.array.size))
    may_share = aperture and not settings.tensors and pair[0].grid.shape == pair[1].grid.shape
    if may_share and shared_marks(*(x.scaled(thinned(x.values)) for x in pair)) is not None:
        pair = _without_marks(pair)
    if may_share and same_aperture(*(x.scaled(thinned(x.values)) for x in pair)):
        pair = [_within_aperture(image) for image in pair]
    return pair


def _lies_on_zero(subject: Subject) -> bool:
    """If both do, they are objects whose outlines are to be matched, however uniform their outer layers are."""
    sample = np.nan_to_num(thinned(subject.image.channels_first[:1]).astype(float), posinf=0, neginf=0)
    return surrounds(0, levelled(sample))


def _without_marks(pair: list[_Oriented]) -> list[_Oriented]:
    """Lines and lettering that are burnt into both images match each other, so no weight could find them."""
    marks = shared_marks(*(image.scaled(image.values) for image in pair))
    if marks is None or eroded(marks, 3).any():  # what is thick may be a part of the subject that keeps still
        return pair
    clear, unmarked = eroded(~marks, 1), []
    for image in pair:
        values, mask = _from_nearest(image.values, ~clear), clear if image.mask is None else clear & image.mask
        ranges = intensity_ranges(values, tensors=False)
        if not mask.any() or all(low == high for low, high in ranges):  # the lines are the subject
            return pair
        unmarked.append(replace(image, values=values, mask=mask, ranges=ranges))
    return unmarked


def _within_aperture(image: _Oriented) -> _Oriented:
    rim = np.ceil(constants.APERTURE_RIM * np.array(image.grid.shape)).astype(int)
    inside = eroded(outline(image.scaled(image.values)), rim)
    if image.mask is not None:
        inside &= image.mask
    return replace(image, mask=inside) if inside.any() else image


def _oriented(subject: Subject, grey: bool, tensors: bool, on_zero: bool) -> _Oriented:
    name, orientation = subject.image.name, Orientation.standard(subject.image.grid)
    values = orientation.apply(subject.image.channels_first)
    if grey and len(values) > 1:
        values = values[:3].mean(0, keepdims=True)
    mask = None if subject.mask is None else orientation.apply(subject.mask.channels_first)[0] > 0
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        finite = finite.all(0)
        count = finite.size - np.count_nonzero(finite)
        mask = finite if mask is None else mask & finite
        if not mask.any():
            raise InputError(f"{name}: every voxel that counts is NaN or infinite")
        subject = replace(
            subject, notes=(*subject.notes, f"{name}: {count} voxels are NaN or infinite, and are masked")
        )
        warnings.warn(subject.notes[-1], InputWarning, stacklevel=1)
        values = _filled(values, finite)
    if values.dtype.kind == "f" and not tensors:
        values = levelled(values)
    padded = padding(values[0], on_zero) if len(values) == 1 else None
    if padded is not None and (mask is None or (mask & ~padded).any()):
        mask = ~padded if mask is None else mask & ~padded
        values = np.where(padded, intensity_range(values[:, ~padded][None])[0], values)
    ranges = intensity_ranges(values, tensors)
    if all(low == high for low, high in ranges):
        raise InputError(f"{name}: the image is constant, so there is nothing to register")
    return _Oriented(subject, values, orientation.grid, mask, ranges)


def _foreground(image: _Oriented) -> np.ndarray:
    channels = zip(image.values, image.ranges, strict=True)
    return reduce(np.logical_or, (channel != low for channel, (low, _) in channels))


def _wanted(image: _Oriented, wanted: np.ndarray, within_mask: bool) -> np.ndarray:
    subject, grid, mask = image.subject, image.grid, image.mask
    if mask is not None and not (wanted & mask).any():
        raise InputError(f"{subject.image.name}: the image is constant inside its mask")
    if mask is not None and within_mask:
        wanted &= mask
    if subject.points is not None:
        index = grid.to_index(lift_points(subject.points)).round()
        wanted[*np.clip(index, 0, np.array(grid.shape) - 1).astype(int).T] = True
    return wanted


def _cropped(image: _Oriented, box: tuple[slice, ...]) -> Prepared:
    grid = grid_of(box, image.grid)
    within = tuple(slice(max(part.start, 0), part.stop) for part in box)
    beyond = [(max(-part.start, 0), max(part.stop - n, 0)) for part, n in zip(box, image.grid.shape, strict=True)]
    mask = None if image.mask is None else np.pad(image.mask[within], beyond, "edge").astype(np.float32, order="C")
    values = np.zeros((len(image.values), *grid.shape), np.float32)
    inner = (slice(before, n - after) for (before, after), n in zip(beyond, grid.shape, strict=True))
    image.scaled(image.values[:, *within], values[:, *inner])
    return Prepared(image.subject, values, grid, mask)


def _filled(values: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """Without false edges: holes take the nearest value, and what reaches the border is taken for background."""
    from scipy.ndimage import label

    parts = label(~finite)[0]
    holes = ~finite & ~np.isin(parts, rim_of(parts))
    filled = np.stack([np.where(finite, channel, intensity_range(channel)[0]) for channel in values])
    return np.where(holes, _from_nearest(values, ~finite), filled) if holes.any() else filled


def _from_nearest(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    return values[:, *distance_transform_edt(unknown, return_distances=False, return_indices=True)]


def intensity_range(values: np.ndarray) -> tuple[np.floating, np.floating]:
    """The background, or failing one a low percentile; and a high percentile of what lies above it."""
    kind = np.result_type(values.dtype, np.float32)
    for sample in thinned(values), values:
        sample = np.sort(sample[np.isfinite(sample)].astype(kind))
        if not sample.size or sample[0] == sample[-1]:
            continue
        low, common = sample[sample.size // 500], sample[sample.size // 10]
        low = sample[0] if low == sample[-1] else low
        # Resampling leaves a few voxels below a background that is otherwise exactly constant.
        if np.count_nonzero(sample == common) > sample.size // 10 and common < sample[-1]:
            low = common if common - low < 0.2 * (_high(sample, common) - common) else low
        return low, _high(sample, low)
    return kind.type(0), kind.type(0)


def _high(ordered: np.ndarray, low: np.floating) -> np.floating:
    above = ordered[np.searchsorted(ordered, low, "right") :]
    return above[len(above) * 99 // 100]


def intensity_ranges(values: np.ndarray, tensors: bool) -> list[tuple[np.floating, np.floating]]:
    """Of each channel. A tensor's six components get one scale and no offset, so that they remain a tensor."""
    if not tensors:
        return [intensity_range(channel) for channel in values]
    size = np.abs(values[[0, 2, 5]]).mean(0)
    sizes = size[np.isfinite(size) & (size > 0)]
    return [(np.float32(0), np.float32(2 * np.median(sizes) if sizes.size else 0))] * 6


def _box(images: Sequence[_Oriented], within_mask: bool = False) -> tuple[slice, ...]:
    """Around what is wanted of images on one grid.

    Its margin reaches beyond each face that shows only background, so that padding the array changes nothing.
    """
    foregrounds, box = [_foreground(image) for image in images], []
    is_open = [
        [not any(x[(slice(None),) * axis + (end,)].any() for x in foregrounds) for end in (0, -1)] for axis in range(3)
    ]
    wanted = reduce(np.logical_or, (_wanted(*each, within_mask) for each in zip(images, foregrounds, strict=True)))
    plane = np.asarray(wanted.any(0))
    for line, (before, after) in zip((wanted.any((1, 2)), plane.any(1), plane.any(0)), is_open, strict=True):
        first, last = np.flatnonzero(line)[[0, -1]].tolist()
        margin = max(_MARGIN, (last - first) // 20)
        start, stop = first - margin, last + margin + 1
        box.append(slice(start if before else max(start, 0), stop if after else min(stop, np.size(line))))
    return tuple(box)
