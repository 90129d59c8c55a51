"""Pairs of landmarks that guide an image registration."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.geometry.grid import Grid, apply_matrix, homogeneous
from lddmm_torch.geometry.orientation import lift_matrix
from lddmm_torch.nn.fields import item_sums
from lddmm_torch.ops.layout import LANES
from lddmm_torch.transforms.rotations import best_rotation


@dataclass(frozen=True)
class Guides:
    """World points (N, 3) that should meet to within about `error`."""

    fixed: np.ndarray
    moving: np.ndarray
    error: float

    def _centred(self, ndim: int, rank: int | None = None) -> tuple[np.ndarray, np.ndarray] | None:
        """The two sets about their means; None unless the fixed one spreads along `rank` axes, by default all."""
        fixed, moving = (points[:, :ndim] - points[:, :ndim].mean(0) for points in (self.fixed, self.moving))
        spread = np.linalg.svd(fixed, compute_uv=False)
        return (fixed, moving) if np.count_nonzero(spread > 0.05 * spread[0]) >= (rank or ndim) else None

    def least_squares(self, kind: str, ndim: int, *, is_final: bool = False) -> np.ndarray | None:
        """The 4×4 matrix that best maps the fixed points to the moving ones; None if they do not decide it.

        `kind` is "translation", "rigid", "similarity" or "affine". The matrix never mirrors. Unless it `is_final`, it
        is only a start, and is not stretched to fit a few points.
        """
        if kind == "translation":
            linear = np.eye(ndim)
        elif (centred := self._centred(ndim, 2 if is_final and kind != "affine" else ndim)) is None:
            return None
        else:
            linear = np.linalg.lstsq(*centred)[0].T
            if kind != "affine" or (len(self.fixed) < 3 * ndim and not is_final) or np.linalg.det(linear) <= 0:
                linear = best_rotation(*centred)
            if kind == "similarity":
                linear = linear * (np.linalg.norm(centred[1]) / np.linalg.norm(centred[0]) or 1)
        return lift_matrix(homogeneous(linear, self.moving[:, :ndim].mean(0) - linear @ self.fixed[:, :ndim].mean(0)))

    def are_mirrored(self, ndim: int) -> bool:
        """Whether a mirror image of the fixed points, turned, fits the moving ones twice as well as any turn does."""
        if (centred := self._centred(ndim)) is None:
            return False
        fixed, moving = (points / (np.linalg.norm(points) or 1) for points in centred)
        plain, mirrored = (np.linalg.norm(x @ best_rotation(x, moving).T - moving) for x in (fixed, fixed[:, ::-1]))
        return bool(2 * mirrored < plain)


class GuideTerm:
    """½ Σ |T(fixed) − moving|²/error², as a function of the nodes of the map."""

    def __init__(self, guides: Guides, nodes: Grid, world: np.ndarray, like: Tensor) -> None:
        index, last = nodes.to_index(guides.fixed), np.array(nodes.shape) - 1
        inside = index.clip(0, last)
        corners = np.floor(inside)[:, None] + np.array(list(itertools.product((0, 1), repeat=3)))
        self.shares = torch.from_numpy(np.maximum(1 - np.abs(corners - inside[:, None]), 0).prod(-1)[..., None]).to(
            like
        )
        flat = np.ravel_multi_index(tuple(np.moveaxis(corners.astype(int), -1, 0)), nodes.shape, mode="clip")
        self.corners = torch.from_numpy(flat).to(like.device)
        # Beyond the grid the displacement is that of its edge.
        targets = apply_matrix(np.linalg.inv(world @ nodes.affine), guides.moving) - (index - inside)
        self.targets = torch.from_numpy(np.pad(targets, [(0, 0), (0, 1)])).to(like)
        to_error = np.pad((world @ nodes.affine)[:3, :3], (0, 1)) / guides.error
        self.metric = torch.from_numpy(to_error.T @ to_error).to(like)

    def __call__(self, nodes: Tensor, force: Tensor) -> Tensor:
        """The values (B,). Their derivative is added to `force`."""
        miss = (nodes.flatten(1, -2)[:, self.corners] * self.shares).sum(2) - self.targets
        pull = (miss[..., None] * self.metric).sum(-2)
        shared = (pull[:, :, None] * self.shares).flatten(1, 2)
        force.view(len(force), -1, LANES).index_add_(1, self.corners.flatten(), shared)
        return item_sums(miss * pull) / 2
