"""How far the subject has moved in each frame, in a few numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.transforms.base import Transform
from lddmm_torch.transforms.rotations import best_rotation, subject_points

_HEAD_RADIUS = 50.0  # mm, on which Power et al. (2012) turn angles into lengths


class MotionMeter:
    """Measures transforms at points spread over the mask, or else over the foreground of the reference."""

    def __init__(self, reference: Image, mask: Image | None) -> None:
        self.points = subject_points(reference, mask)
        self._steps: dict[int, float] = {}
        self._kept: dict[int, np.ndarray] = {}

    def measure(self, number: int, transform: Transform) -> dict[str, float]:
        """The displacement, and the rigid motion that is nearest to it. Each frame must come after a neighbour."""
        moved = transform.map_points(self.points)
        for other, there in self._kept.items():
            if abs(other - number) == 1:
                self._steps[max(other, number)] = float(np.linalg.norm(moved - there, axis=1).mean())
        self._kept = dict(list(self._kept.items())[:1]) | {number: moved}  # a second sweep starts from the first frame
        distances, shift = np.linalg.norm(moved - self.points, axis=1), (moved - self.points).mean(0)
        rotation = best_rotation(self.points, moved)
        turn = Rotation.from_matrix(rotation if len(shift) == 3 else homogeneous(rotation, 0)).as_rotvec(degrees=True)
        return {
            "mean_displacement": float(distances.mean()),
            "greatest_displacement": float(distances.max()),
            **{f"shift_{axis}": float(value) for axis, value in zip("xyz", shift, strict=False)},
            **{
                f"turn_{axis}": float(value)
                for axis, value in zip("xyz", turn, strict=True)
                if len(shift) == 3 or axis == "z"
            },
        }

    def step(self, number: int) -> float:
        """The mean distance from the frame before, once both have been measured. It is 0 for the first frame."""
        return self._steps[number] if number else 0.0


def confounds(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """The rigid parameters under fMRIPrep's names, in mm and radians, and Power's framewise displacement.

    That is Σ|Δ shift| + 50 mm · Σ|Δ angle| from the frame before, and 0 for the first.
    """
    shifts, turns = (
        np.array([[row.get(f"{kind}_{axis}", 0.0) for row in rows] for axis in "xyz"]) for kind in ("shift", "turn")
    )
    lengths = np.concatenate([shifts, _HEAD_RADIUS * np.radians(turns)])
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    framewise = np.abs(np.diff(lengths, prepend=lengths[:, :1])).sum(0)
    return dict(zip(names, [*shifts, *np.radians(turns)], strict=True)) | {"framewise_displacement": framewise}
