"""The planes of a volume that a section may have been cut from: every depth, tilt, turn and shift is scored."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.images.start.affine_fit import turns
from lddmm_torch.images.start.agreement import coverage, deviations, directions, strength
from lddmm_torch.images.start.poses import mass_moments
from lddmm_torch.matching.volume import Volume, resampled

_TURNS = 36
_TILT = math.radians(11)  # six planes so tilted, and the upright one, come within 6° of any up to 15°
_CUTS_AT_ONCE = 6


def outlines(values: Tensor, known: Tensor) -> Tensor:
    """cos 2θ and sin 2θ of the edges of pictures (B, 1, 1, Y, X), which fade where an edge is weaker than most.

    Unlike `agreement.directions` these keep long edges, which alone still agree while a plane is degrees off.
    """
    down, across = torch.gradient(values, dim=(3, 4))
    size = down.square() + across.square()
    typical = size.sum((3, 4), keepdim=True) / size.sqrt().sum((3, 4), keepdim=True).clamp(min=1e-9)
    tensors = torch.cat([across.square() - down.square(), 2 * across * down], 1)
    return tensors * ((known > 0.99) / (size + typical.square() + 1e-8))


class Features(NamedTuple):
    """What is compared, on a canvas of so many pixels, `across` of which span the volume's longest side."""

    of: Callable[[Tensor, Tensor], Tensor]
    side: int
    across: int


OUTLINES, DETAIL = Features(outlines, 40, 32), Features(directions, 64, 52)
"""Its outline finds a whole section, whatever lies inside. A part of one has a false outline, and needs its detail."""


def frames_about(normal: np.ndarray) -> np.ndarray:
    """Rotations (7, 3, 3) whose last columns are that direction and six around it."""
    first = np.cross(np.eye(3)[np.abs(normal).argmin()], normal)
    frame = np.stack([first, np.cross(normal, first), normal], 1)
    angles = np.arange(6) * math.pi / 3
    tilts = turns(_TILT * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1))
    return frame / np.linalg.norm(frame, axis=0) @ np.concatenate([np.eye(3)[None], tilts])


class PlaneSearch:
    """Sections and cuts are laid on one square canvas, on which a product of spectra scores all shifts at once."""

    def __init__(self, volume: Volume, features: Features) -> None:
        self.features, sizes, side = features, volume.grid.spacing, features.side
        self.spacing = float(max((sizes * volume.grid.shape).max() / features.across, sizes.min()))
        self.volume = volume.coarsened(self.spacing)
        self.centre, self.radius = mass_moments(self.volume)
        linear = self.spacing * np.eye(3)[::-1]
        self.canvas = Grid((1, side, side), homogeneous(linear, linear @ [0, 1, 1] * (1 - side) / 2))

    def cuts(self, frame: np.ndarray, step: float = 1.0) -> np.ndarray:
        """Matrices (N, 4, 4) from the canvas to parallel planes, `step` of its pixels apart, through all the volume."""
        depths = (self.volume.grid.corners().reshape(-1, 3) - self.centre) @ frame[:, 2]
        steps = np.arange(depths.min(), depths.max(), step * self.spacing)
        return np.array([homogeneous(frame, self.centre + depth * frame[:, 2]) for depth in steps])

    def spectra(self, image: Volume, matrices: np.ndarray) -> tuple[Tensor, Tensor]:
        """Of the directions of the edges, and of their strength, where the matrices take the canvas."""
        values = resampled(image.values, image.grid, matrices, self.canvas)
        tensors = self.features.of(values, coverage(image, matrices, self.canvas))
        return torch.fft.rfft2(tensors[:, :, 0]), torch.fft.rfft2(strength(tensors)[:, :, 0])

    def scores(self, views: tuple[Tensor, Tensor], cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best score (cuts, views) of each cut with each view of a section, and its shift (cuts, views, 3)."""
        found, side = [], self.features.side
        for batch in np.array_split(cuts, -(-len(cuts) // _CUTS_AT_ONCE)):
            sums = []
            for view, cut in zip(views, self.spectra(self.volume, batch), strict=True):
                product = cut[:, None, 0] * view[:, 0].conj()
                for channel in range(1, view.shape[1]):
                    product.addcmul_(cut[:, None, channel], view[:, channel].conj())
                sums.append(torch.fft.irfft2(product))
            found.append(deviations(sums[0], sums[1], 2).flatten(2).max(2))
        heights, places = (torch.cat(each).numpy() for each in zip(*found, strict=True))
        rows, columns = ((index + side // 2) % side - side // 2 for index in np.divmod(places, side))
        return heights, self.spacing * np.stack([columns, rows, 0 * rows], -1)

    def poses(self, section: Volume, zoom: float, normals: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Matrices (N, 4, 4) from the section's world to the volume's, and their scores: each cut's, from each side."""
        section = section.coarsened(self.spacing / zoom)
        rotations = turns(np.outer(np.arange(_TURNS) * 2 * math.pi / _TURNS, [0, 0, 1])) / zoom
        centre = mass_moments(section)[0]
        views = np.array([homogeneous(turn * [side, 1, 1], centre) for side in (1, -1) for turn in rotations])
        cuts = np.concatenate([self.cuts(frame) for normal in normals for frame in frames_about(normal)])
        scores, shifts = self.scores(self.spectra(section, views), cuts)
        best = scores.reshape(len(cuts), 2, _TURNS).argmax(2) + _TURNS * np.arange(2)
        pairs = [(cut, view) for cut, both in enumerate(best) for view in both]
        back = np.linalg.inv(views)
        matrices = [cuts[cut] @ homogeneous(np.eye(3), shifts[cut, view]) @ back[view] for cut, view in pairs]
        return np.array(matrices), np.array([scores[pair] for pair in pairs])
