"""The poses of all sections at once, from the rigid maps between pairs of them: a robust pose graph.

A chain of maps would pass each error on to all later sections. Here a wrong map is outvoted by the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lddmm_torch.geometry.grid import apply_matrix, homogeneous

_ITERATIONS = 40


class Link(NamedTuple):
    """A rigid `matrix` (3, 3) from the world of one section to that of another, and `probes` (N, 2) on the first."""

    first: int
    second: int
    matrix: np.ndarray
    probes: np.ndarray
    weight: float


def _support(links: Sequence[Link], tolerance: float) -> list[int]:
    """For each link, the number of triangles with it that close."""
    maps: dict[int, dict[int, np.ndarray]] = {}
    for link in links:
        maps.setdefault(link.first, {})[link.second] = link.matrix
        maps.setdefault(link.second, {})[link.first] = np.linalg.inv(link.matrix)

    def closes(link: Link, third: int) -> bool:
        around = maps[third][link.second] @ maps[link.first][third]
        return bool(
            np.abs(apply_matrix(around, link.probes) - apply_matrix(link.matrix, link.probes)).max() < tolerance
        )

    return [sum(closes(link, third) for third in maps[link.first].keys() & maps[link.second].keys()) for link in links]


def _along_tree(links: Sequence[Link], anchors: Mapping[int, np.ndarray], tolerance: float) -> dict[int, np.ndarray]:
    """Prim's tree of the best supported links."""
    poses, support = dict(anchors), _support(links, tolerance)
    ranked = [links[n] for n in sorted(range(len(links)), key=lambda n: (-min(support[n], 2), -links[n].weight))]
    while link := next((link for link in ranked if (link.first in poses) != (link.second in poses)), None):
        if link.first in poses:
            poses[link.second] = link.matrix @ poses[link.first]
        else:
            poses[link.first] = np.linalg.inv(link.matrix) @ poses[link.second]
    return poses


def fit_poses(links: Sequence[Link], anchors: Mapping[int, np.ndarray], pixel: float) -> dict[int, np.ndarray]:
    """The maps from the stack's world to each section that the links join to an anchor, whose own map is given.

    Gauss-Newton steps lower Cauchy's loss of the probes' gaps, whose scale falls from a wide one to a `pixel`.
    """
    wide = max((float(np.ptp(link.probes)) / 8 for link in links), default=pixel)
    poses = _along_tree(links, anchors, wide)
    if not (free := {node: 3 * n for n, node in enumerate(sorted(poses.keys() - anchors.keys()))}):
        return poses
    links = [link for link in links if link.first in poses]
    for scale in np.geomspace(max(wide, pixel), pixel, _ITERATIONS):
        entries: list[tuple[float, int, int]] = []
        gaps: list[float] = []
        backs = {node: np.linalg.inv(pose) for node, pose in poses.items()}
        for link in links:
            ends = (
                apply_matrix(backs[link.first], link.probes),
                apply_matrix(backs[link.second] @ link.matrix, link.probes),
            )
            gap, start = (ends[0] - ends[1]).ravel(), len(gaps)
            root = np.sqrt(link.weight / (1 + 2 * np.mean(gap**2) / scale**2))
            gaps += (root * gap).tolist()
            for node, points, sign in zip(link[:2], ends, (root, -root), strict=True):
                if node in free:  # how the probes follow a small turn and a shift
                    slopes = sign * np.c_[(points[:, ::-1] * [-1, 1]).ravel(), np.tile(np.eye(2), (len(points), 1))]
                    cells = itertools.product(range(start, len(gaps)), range(free[node], free[node] + 3))
                    entries += [(slope, *cell) for slope, cell in zip(slopes.ravel().tolist(), cells, strict=True)]
        values, rows, columns = zip(*entries, strict=True)
        jacobian = sparse.csc_array((values, (rows, columns)), (len(gaps), 3 * len(free)))
        step = spsolve((jacobian.T @ jacobian).tocsc(), -(jacobian.T @ np.array(gaps)))
        for node, first in free.items():
            cos, sin = np.cos(step[first]), np.sin(step[first])
            poses[node] = np.linalg.inv(
                homogeneous([[cos, -sin], [sin, cos]], step[first + 1 : first + 3]) @ backs[node]
            )
    return poses
