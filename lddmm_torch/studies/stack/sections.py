"""Small grey copies of the sections, the rigid map between two of them, and the tissue that one lacks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lower_matrix
from lddmm_torch.images.components import Components
from lddmm_torch.images.pair import prepare
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.normalise import prepare_pair
from lddmm_torch.images.prepare.view import rim_of
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.start.fit import fit_affine
from lddmm_torch.io.images.files import ImageFile
from lddmm_torch.io.images.levels import Level, level_near
from lddmm_torch.io.images.slides import is_slide
from lddmm_torch.io.refusals import naming
from lddmm_torch.transforms.base import AffineTransform

_RIGID = Settings(transform="rigid")
_EMPTY, _FILLED = 0.1, 0.3  # of a section's contrast with its background


def levels_of(file: ImageFile) -> tuple[Level, ...]:
    return file.levels if is_slide(file) else (Level.of(file.read()),)


@dataclass(frozen=True)
class Section:
    """A section at the resolution of the stack's search, and the value of its background."""

    image: Image
    background: float

    @classmethod
    def of(cls, image: Image) -> Section:
        grey = np.nan_to_num(image.channels_first.mean(0, dtype=np.float32), posinf=0, neginf=0)
        return cls(Image(grey, image.grid, image.name), float(np.median(rim_of(grey[None]))))

    @classmethod
    def read(cls, file: ImageFile, spacing: float) -> Section:
        with naming(file.name, "an image"):
            small = level_near(levels_of(file), spacing).read()
        return cls.of(Image(small.array, small.grid, file.name))

    @cached_property
    def density(self) -> Image:
        """How far each pixel is from the background, where nearly the farthest is 1."""
        distance = np.abs(self.image.array - self.background)
        return Image(distance / (np.percentile(distance, 99.5) or distance.max() or 1), self.image.grid)

    @cached_property
    def probes(self) -> np.ndarray:
        """Four points (4, 2) about the centre of the tissue, at its root mean square distance."""
        points, mass = self.image.grid.points().reshape(-1, 2), (self.density.array.ravel() > _FILLED) + 1e-9
        centre = np.average(points, 0, mass)
        radius = np.sqrt(np.average(((points - centre) ** 2).sum(1), 0, mass)) + self.image.grid.spacing.max()
        return centre + radius * np.concatenate([np.eye(2), -np.eye(2)])

    def placed(self, pose: np.ndarray, grid: Grid) -> np.ndarray:
        """Its density on the stack's grid, and NaN beyond its own."""
        return AffineTransform(pose).resample(self.density, grid, fill=np.nan).array

    def lost_share(self, placed: np.ndarray, grid: Grid) -> float:
        """Of its tissue, that which lies outside the grid on which it was `placed`."""
        inside = np.count_nonzero(placed > _FILLED) * grid.voxel_volume
        return 1 - inside / max(np.count_nonzero(self.density.array > _FILLED) * self.image.grid.voxel_volume, 1e-30)


def rigid_map(first: Section, second: Section, device: torch.device) -> np.ndarray | None:
    """From the first's world to the second's. None if either is constant, or if they agree only as chance might."""
    try:
        prepared = prepare_pair(Subject(first.image), Subject(second.image), _RIGID, aperture=False)
    except InputError:
        return None
    start = fit_affine(prepare(*prepared, _RIGID, Components(), device))
    return lower_matrix(start.matrix, 2) if (start.score or 0) > constants.LUCKY_SCORE else None


def missing_share(own: np.ndarray, neighbours: Sequence[np.ndarray]) -> float:
    """Of the tissue that all the neighbours have, that where a section has none. All are `placed`."""
    shared = np.min(neighbours, 0) > _FILLED
    return float(np.mean(own[shared] < _EMPTY)) if shared.any() else 0.0
