"""The grid and the intensity scale of an atlas, from a first look at every subject."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.inputs import Subject, require_room
from lddmm_torch.images.prepare.normalise import intensity_range, prepare_pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import ImageFile, open_image
from lddmm_torch.studies.entry import noted_warnings


def read_member(source: Path | ImageFile) -> Image:
    file = open_image(source)
    if file.header.is_series and file.header.channels > 1:
        raise InputError(f"{file.name}: a series of {file.header.channels} volumes, where an atlas needs one")
    return file.read()


def normalised(image: Image, channels: int) -> tuple[Image, np.ndarray]:
    """The image with its background at 0 and its bright end near 1; and those two values, (2, channels)."""
    values = image.channels_first
    values = values if len(values) == channels else values[:3].mean(0, keepdims=True)
    ends = np.array([intensity_range(channel) for channel in values], np.float64)
    scaled = [
        ((channel - low) / (high - low or 1)).astype(np.float32)
        for channel, (low, high) in zip(values, ends, strict=True)
    ]
    return Image(np.stack(scaled, -1), image.grid, image.name), ends.T


@dataclass(frozen=True)
class Look:
    """What the choice of a space needs to know of a subject. `centre` and `radius` are those of its mass."""

    name: str
    grid: Grid
    channels: int
    centre: np.ndarray
    radius: float


@dataclass(frozen=True)
class LookAt:
    path: Path
    settings: Settings

    def __call__(self, device: str) -> Look | InputError:
        import torch

        from lddmm_torch.images.start.poses import mass_moments
        from lddmm_torch.matching.volume import Volume

        try:
            with noted_warnings():  # the last round notes them
                file = open_image(self.path)
                require_room(file, file, self.settings)
                image = read_member(file)
                prepared = prepare_pair(Subject(image), Subject(image), self.settings)[0]
        except InputError as error:
            return error
        volume = Volume.on(torch.device("cpu"), prepared)
        centre, radius = mass_moments(volume.coarsened(float((volume.grid.spacing * volume.grid.shape).max()) / 64))
        return Look(image.name, image.grid, len(image.channels_first), centre[: image.grid.ndim], radius)


def atlas_grid(grids: Sequence[Grid], shifts: np.ndarray) -> Grid:
    """The grid that all subjects share, if they do. Otherwise their median box at their median spacing.

    Args:
        shifts: (N, d), from the atlas's world to each subject's.
    """
    first = grids[0]
    if all(grid.matches(first) for grid in grids):
        return first
    directions = np.array([grid.affine[:-1, :-1] / grid.spacing for grid in grids])
    axes = directions[0] if np.allclose(directions, directions[0], atol=1e-3) else np.eye(first.ndim)
    to_axes = np.linalg.inv(axes)
    nearest = np.abs(to_axes @ directions).argmax(2)  # each subject's own axis along each of the atlas's
    spacing = np.median([grid.spacing[own] for grid, own in zip(grids, nearest, strict=True)], 0)
    corners = (np.array([grid.corners().reshape(-1, first.ndim) for grid in grids]) - shifts[:, None]) @ to_axes.T
    low, high = np.median(corners.min(1), 0), np.median(corners.max(1), 0)
    shape = np.round((high - low) / spacing).astype(int) + 1
    origin = (low + high - (shape - 1) * spacing) / 2
    return Grid(tuple(shape), homogeneous(axes * spacing, axes @ origin), first.plane)


def require_alike(looks: Sequence[Look]) -> None:
    by_dimension = {look.grid.ndim: look.name for look in looks}
    if len(by_dimension) > 1:
        raise InputError(f"{by_dimension[2]} is 2D, but {by_dimension[3]} is 3D")
