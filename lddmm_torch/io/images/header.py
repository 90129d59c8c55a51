"""What is known of an image file before its voxels are read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Literal, NamedTuple

import numpy as np

from lddmm_torch.geometry.grid import Grid

ChannelKind = Literal["scalar", "series", "colour", "vector", "tensor"]


class Intent(NamedTuple):
    """What a NIfTI header says that the values mean."""

    code: int = 0
    name: bytes = b""
    parameters: tuple[float, ...] = (0.0, 0.0, 0.0)


NO_INTENT = Intent()


@dataclass(frozen=True)
class Header:
    """An image without its voxels.

    Attributes:
        grid: where the voxels lie.
        channels: values in each voxel.
        dtype: the type that reading gives.
        kind: what the channels are.
        intent: what the values mean, if the file is NIfTI.
        time_step: seconds between the volumes of a series.
        doubt: why other tools may place the image elsewhere.
        white_is_zero: whether viewers show low values as bright, as a TIFF can ask.
        channel_names: as an OME file states them. Red, green and blue may share one.
        to_lps: the matrix that turns the file's vectors into LPS millimetres, if it says that they are not.
    """

    grid: Grid
    channels: int
    dtype: np.dtype
    kind: ChannelKind = "scalar"
    intent: Intent = NO_INTENT
    time_step: float = 1.0
    doubt: str | None = None
    white_is_zero: bool = False
    channel_names: tuple[str, ...] = ()
    to_lps: np.ndarray | None = None

    @property
    def is_rgb(self) -> bool:
        """Three channels are colours, unless they are named otherwise."""
        names = [name.lower() for name in self.channel_names]
        is_named = len(names) == 3 and names not in (["r", "g", "b"], ["red", "green", "blue"])
        return self.channels == 3 and not self.is_series and not is_named

    @property
    def is_series(self) -> bool:
        return self.kind == "series"

    @property
    def nbytes(self) -> int:
        return prod(self.grid.shape) * self.channels * self.dtype.itemsize


# Reads one channel, or all for None, with the spatial axes first. Axes of length 1 may remain.
VoxelReader = Callable[[int | None], np.ndarray]


def flip_lps(ndim: int) -> np.ndarray:
    """The signs that turn RAS coordinates into LPS, and LPS into RAS."""
    return np.array([-1.0, -1.0, 1.0][:ndim])


def flip_lps_matrix(ndim: int) -> np.ndarray:
    return np.diag([*flip_lps(ndim), 1.0])
