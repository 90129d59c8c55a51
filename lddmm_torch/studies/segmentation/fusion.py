"""Locally weighted voting: an atlas counts at a voxel by 1 / ((1 − |ρ|) · e).

ρ is its local correlation with the target, and e the bound on the error of its registration.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from scipy.ndimage import find_objects, gaussian_filter

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.normalise import intensity_range
from lddmm_torch.matching.evidence import LocalCorrelation
from lddmm_torch.nn.fields import in_3d

_RADIUS = 3  # voxels, of the correlation's window
_BLUR = 0.5  # voxels: the standard deviation of the place of a vote
_CLOSEST = 0.01  # of 1 − |ρ|, and of the error in voxels, so that no atlas counts infinitely

Box = tuple[slice, ...]


def _grey(image: Image) -> torch.Tensor:
    values = image.channels_first.mean(0, dtype=np.float32)
    low, high = intensity_range(values)
    values = np.nan_to_num((values - low) / ((high - low) or 1), nan=0, posinf=0, neginf=0)
    return torch.from_numpy(np.ascontiguousarray(values)).view(1, 1, *in_3d(values.shape))


class Votes:
    """The weight of each label, kept only in the box that the label has reached."""

    def __init__(self, target: Image) -> None:
        self._grid, self._voxel = target.grid, target.grid.spacing.min()
        radius = [0] * (3 - target.grid.ndim) + [round(_RADIUS * self._voxel / step) for step in target.grid.spacing]
        self._correlation = LocalCorrelation(_grey(target), radius, constants.VARIANCE_FLOOR)
        self._total = np.zeros(target.grid.shape, np.float32)
        self._sums: dict[int, tuple[Box, np.ndarray]] = {}

    def _weight(self, warped: Image, error: Image) -> np.ndarray:
        """An atlas has no vote where it has no voxels, which are NaN."""
        correlation = self._correlation(_grey(warped))[0].abs().numpy().reshape(self._grid.shape)
        doubt = (np.maximum(1 - correlation, 0) + _CLOSEST) * (error.array / self._voxel + _CLOSEST)
        return np.where(np.isfinite(warped.channels_first[0] + doubt), 1 / doubt, 0).astype(np.float32)

    def add(self, warped: Image, labels: Image, error: Image) -> None:
        values = np.unique(labels.array)
        if not np.array_equal(values, np.rint(values)):
            raise InputError("its labels are not whole numbers")
        self._total += (weight := self._weight(warped, error))
        numbers = np.searchsorted(values, labels.array)
        for number, box in enumerate(find_objects(numbers + 1)):
            whole, sums = self._reaching(int(values[number]), box)
            sums[_within(box, whole)] += weight[box] * (numbers[box] == number)

    def _reaching(self, label: int, box: Box) -> tuple[Box, np.ndarray]:
        """The label's sums, widened to hold a box with room to blur it."""
        held, sums = self._sums.get(label, (box, None))
        ends = zip(box, held, self._grid.shape, strict=True)
        whole = tuple(slice(max(min(a.start - 2, b.start), 0), min(max(a.stop + 2, b.stop), n)) for a, b, n in ends)
        if sums is None or whole != held:
            self._sums[label] = whole, np.zeros([part.stop - part.start for part in whole], np.float32)
            self._sums[label][1][_within(held, whole)] = 0 if sums is None else sums
        return self._sums[label]

    @property
    def labels(self) -> list[int]:
        return sorted(self._sums)

    def decided(self) -> tuple[Image, Image]:
        """The winning label, and its share of the weight. Both are 0 where no atlas reaches."""
        blur, is_reached = partial(gaussian_filter, sigma=_BLUR * self._voxel / self._grid.spacing), self._total > 0
        dtype = np.result_type(*map(np.min_scalar_type, [0, *self.labels]))
        winner, share = np.zeros(self._grid.shape, dtype), np.zeros_like(self._total)
        for label in self.labels:
            box, sums = self._sums[label]
            own = blur(sums / np.where(is_reached[box], self._total[box], 1)) * is_reached[box]
            winner[box][own > share[box]] = label
            np.maximum(share[box], own, out=share[box])
        share /= np.where(is_reached, blur(is_reached.astype(np.float32)), 1)
        return Image(winner, self._grid, "labels"), Image(share.clip(0, 1), self._grid, "confidence")


def _within(box: Box, whole: Box) -> Box:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, whole, strict=True))
