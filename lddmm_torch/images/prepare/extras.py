"""Further channels and steering labels as pairs of subjects, the fixed one on the fixed image's grid. Free of torch."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.inputs import Subject, on_grid
from lddmm_torch.images.settings import Settings
from lddmm_torch.transforms.base import AffineTransform


def channel_pairs(fixed: Subject, moving: Subject, settings: Settings) -> list[tuple[Subject, Subject]]:
    """Those of weight 0 are left out, so that they do not even widen the box."""
    weights, count = settings.channel_weights, len(fixed.channels)
    if len(moving.channels) != count:
        raise InputError(f"{count} fixed channel(s) cannot be paired with {len(moving.channels)} moving channel(s)")
    if weights is not None and len(weights) != count:
        raise InputError(f"{len(weights)} channel weight(s) were given for {count} channel(s); give one for each")
    if count and settings.tensors:
        raise InputError("tensors cannot be matched together with other channels")
    pairs = zip(weights or [1.0] * count, fixed.channels, moving.channels, strict=True)
    return [(_resampled(first, fixed), _beside(second, moving)) for weight, first, second in pairs if weight]


def _masked(image: Image, subject: Subject) -> Subject:
    return Subject(image, subject.mask and on_grid(subject.mask, image.grid))


def _apart(channel: Image, subject: Subject) -> InputError:
    return InputError(f"{channel.name}: nothing of it lies on {subject.image.name}; are they in the same space?")


def _beside(channel: Image, subject: Subject) -> Subject:
    """On its own grid, which has to reach the subject."""
    grid, masked = subject.image.grid, _masked(channel, subject)
    reaches = (
        channel.grid.matches(grid) or on_grid(Image(np.ones(channel.grid.shape, bool), channel.grid), grid).array.any()
    )
    if not reaches or (masked.mask is not None and not (masked.mask.array > 0).any()):
        raise _apart(channel, subject)
    return masked


def _resampled(channel: Image, subject: Subject) -> Subject:
    """On the subject's grid, and masked where it has no data."""
    grid = subject.image.grid
    if channel.grid.matches(grid):
        return _masked(replace(channel, grid=grid), subject)
    finite = np.isfinite(channel.channels_first).all(0)
    known = on_grid(Image(finite.astype(np.uint8), channel.grid), grid).array > 0
    if subject.mask is not None:
        known &= subject.mask.array > 0
    if not known.any():
        raise _apart(channel, subject)
    least = float(channel.channels_first[:, finite].min())
    image = AffineTransform(np.eye(grid.ndim + 1)).resample(channel, grid, fill=least)
    return Subject(image, None if known.all() else Image(known, grid))


def label_pair(fixed: Subject, moving: Subject) -> tuple[Subject, Subject]:
    """The labels that both subjects have as images of their `label_codes`. All else counts as background."""
    if fixed.labels is None or moving.labels is None:
        raise InputError("label_weight lets labels steer the match, so it needs both fixed labels and moving labels")
    maps = on_grid(fixed.labels, fixed.image.grid), moving.labels
    shared = np.intersect1d(np.unique(maps[0].array), np.unique(maps[1].array))
    if not (shared := shared[shared != 0]).size:
        raise InputError(f"{maps[0].name} and {maps[1].name} have no label in common, so they cannot steer the match")
    codes = np.pad(label_codes(len(shared)), [(0, 1), (0, 0)])

    def coded(labels: Image) -> Image:
        place = np.searchsorted(shared, labels.array).clip(max=len(shared) - 1)
        return replace(labels, array=codes[np.where(shared[place] == labels.array, place, -1)])

    return _masked(coded(maps[0]), fixed), _masked(coded(maps[1]), moving)


def label_codes(count: int) -> np.ndarray:
    """Distinct unit vectors (count, channels). On a sphere, no blend of two neighbours looks like a third label."""
    channels = max(min(count, constants.LABEL_CHANNELS), count.bit_length())
    subsets = (ones for size in range(channels) for ones in itertools.combinations(range(channels), size + 1))
    codes = np.zeros((count, channels), np.float32)
    for code, ones in zip(codes, subsets, strict=False):
        code[list(ones)] = len(ones) ** -0.5
    return codes
