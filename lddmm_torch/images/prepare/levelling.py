"""Backgrounds that are constant but for rounding, made exactly so. Free of torch.

The box, the scale of the intensities and the search for padding all ask which voxels equal the background. Without
this, a change in the last digits of an image would change their answers.
"""

import numpy as np

from lddmm_torch import constants
from lddmm_torch.images.prepare.view import thinned

_PLACES = 0, 0.002, 0.1, 1  # in the order of the intensities: where a marker or a background is looked for
_LEAST_SHARE = 1e-3


def levelled(values: np.ndarray) -> np.ndarray:
    """A copy of finite voxels (C, Z, Y, X), in which those within rounding of a common value have that value."""
    values = values.copy()
    for channel in values:
        _level(channel)
    return values


def _level(channel: np.ndarray) -> None:
    sample = np.sort(thinned(channel), axis=None).astype(np.float64)
    # A marker for "no data" may lie any distance away, and must not set the scale.
    between = sample[sample.searchsorted(sample[0], "right") : sample.searchsorted(sample[-1])]
    if not between.size:
        return
    ends = np.array([_LEAST_SHARE, 1 - _LEAST_SHARE]) * (len(between) - 1)
    tolerance = constants.ROUNDING * np.ptp(between[ends.round().astype(int)])
    places = (sample[int(place * (len(sample) - 1))] for place in _PLACES)
    plateaus = (
        sample[sample.searchsorted(x - tolerance) : sample.searchsorted(x + tolerance, "right")] for x in places
    )
    for level in {plateau[len(plateau) // 2] for plateau in plateaus if plateau.size > _LEAST_SHARE * sample.size}:
        low, high = np.array([level - tolerance, level + tolerance]).astype(channel.dtype)
        np.copyto(channel, level if abs(level) > tolerance else 0, where=(channel >= low) & (channel <= high))
