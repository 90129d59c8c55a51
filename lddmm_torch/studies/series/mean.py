"""The mean of a series: sharp, although its frames move, and in their mean position."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm, logm

from lddmm_torch.geometry.image import Image
from lddmm_torch.studies.entry import correlation_ratio, noted_warnings
from lddmm_torch.studies.series.tracking import Tracker
from lddmm_torch.transforms.base import AffineTransform, DisplacementTransform, Transform

_NAME = "the mean of the frames"
_SAMPLED = 7  # frames, whose median stands for them all: a spoilt one would leave its mark on a mean


class _Average:
    """Of the values that are finite. It is NaN where there are none."""

    def __init__(self) -> None:
        self._total, self._count = np.zeros(()), np.zeros((), np.int32)

    def add(self, values: np.ndarray) -> None:
        known = np.isfinite(values)
        self._total, self._count = self._total + np.where(known, values, 0), self._count + known

    @property
    def value(self) -> np.ndarray:
        return self._total / np.where(self._count > 0, self._count, np.nan)


def mean_frame(tracker: Tracker, progress: Callable[[float], None]) -> tuple[int, Image]:
    """The most typical frame, and the mean: the frames are averaged on that one, and moved by their mean transform.

    Their plain mean would be a poor target, since a frame that is matched to its blur swells.
    """
    grid, numbers = tracker.series.header.grid, range(tracker.series.header.channels)
    aligned, motion = _Average(), _Average()
    some = np.unique(np.linspace(0, numbers[-1], _SAMPLED).round().astype(int)).tolist()
    blurred = Image(np.ma.median(np.ma.masked_invalid([tracker.frame(n).array for n in some]), 0).filled(np.nan), grid)
    typical = max(numbers, key=lambda number: correlation_ratio(blurred, tracker.frame(number), tracker.mask))
    for done, found in enumerate(tracker.follow(typical), 1):
        if found.verdict == "good":
            with noted_warnings():  # the pass that follows notes them
                aligned.add(found.transform.resample(found.image, grid, "cubic", fill=np.nan).array)
            # The mean of the logarithms of rigid maps is that of a rigid map, and likewise for the other kinds.
            if tracker.is_linear and isinstance(found.transform, AffineTransform):
                motion.add(logm(found.transform.matrix).real)
            else:
                motion.add(found.transform.displacement(grid).array)
        progress(done / len(numbers))
    mean: Transform = (
        AffineTransform(expm(motion.value))
        if tracker.is_linear
        else DisplacementTransform(Image(motion.value, grid, _NAME), beyond=AffineTransform(np.eye(grid.ndim + 1)))
    )
    moved = mean.inverse().resample(Image(aligned.value, grid, _NAME), grid, "cubic", fill=np.nan).array
    return typical, Image(np.where(np.isnan(moved), blurred.array, moved).astype(np.float32), grid, _NAME)
