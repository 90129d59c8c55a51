"""The mean string and the transition tube, gathered without keeping the strings."""

import torch
from torch import Tensor

from lddmm_torch.ops.precision import product


class Tube:
    """Running mean and covariance of vectors (..., d), such as the points of a string at every time.

    Batches are merged by their own means and centred sums (Chan's update), which loses no digits far from the origin.
    """

    def __init__(self) -> None:
        self.count = 0
        self.mean = self._scatter = torch.zeros(())

    def add(self, strings: Tensor) -> None:
        """Take in M more strings, (M, ..., d)."""
        mean = strings.mean(0)
        shift = mean - self.mean
        share = len(strings) / (self.count + len(strings))
        self._scatter = self._scatter + (self.count * share * shift)[..., :, None] * shift[..., None, :]
        if len(strings) > 1:
            centred = strings - mean
            self._scatter += product(centred.movedim(0, -1), centred.movedim(0, -2))
        self.mean = self.mean + share * shift
        self.count += len(strings)

    @property
    def covariance(self) -> Tensor:
        """(..., d, d), unbiased; zero for a single string."""
        return self._scatter / max(self.count - 1, 1)
