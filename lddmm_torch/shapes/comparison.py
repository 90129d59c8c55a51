"""How two objects are compared: point by point, as varifolds, or as measures."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.shapes.clouds import channels
from lddmm_torch.shapes.distances import (
    Distance,
    LandmarkDistance,
    Measure,
    MeasureDistance,
    SumOfDistances,
    VarifoldDistance,
    cell_geometry,
)
from lddmm_torch.shapes.inputs import Shape, check_correspondence
from lddmm_torch.shapes.model import as_tensor, default_lambda, size_of

Kind = Literal["landmarks", "varifolds", "measures"]

_DETAIL, _OUTLINE = 0.1, 0.5  # of the size: the default width, and that which first brings two shapes into sight
_NEIGHBOURS = 4  # A measure's width holds at least so many, or it would see single points, which have no counterparts.
_MOTION = 0.15  # of the size: how far the points of a cloud are expected to move
_MOST_BINS = 4000  # by default; a finer width that a user asks for gets more
_MOST_CHANNELS = 18  # of the features' principal components


@dataclass(frozen=True)
class Comparison:
    """An object of the source with that of the target."""

    source: Shape
    target: Shape
    kind: Kind

    @classmethod
    def of(cls, source: Shape, target: Shape, landmarks: bool = False) -> Comparison:
        is_cloud = source.weights is not None or target.weights is not None
        if landmarks and is_cloud:
            raise InputError(f"{source.name}: the points of a cloud have no order, so they cannot be landmarks")
        if len(source.cells) and len(target.cells) and not landmarks:
            _check_cells(source, target)
            return cls(source, target, "varifolds")
        if not landmarks and (is_cloud or len(source.points) != len(target.points)):
            return cls(source, target, "measures")
        check_correspondence(source, target)
        return cls(source, target, "landmarks")

    @property
    def default_width(self) -> float:
        """A small share of the size, yet wide enough to blur single cells or points."""
        shapes, width = (self.source, self.target), _DETAIL * size_of(self.target.points)
        if self.kind == "varifolds":
            return max(width, *map(_cell_size, shapes))
        width = max(width, *(float(np.median(_neighbours(shape.points)[:, -1])) for shape in shapes))
        while min(len(self.target.points), len(_bins(self.target.points, width)[0])) > _MOST_BINS:
            width *= 1.15
        return width

    def distance(self, width: float, device: torch.device) -> tuple[Tensor, Distance]:
        """The points (N, d) that stand for the source, and their distance from the target."""
        source, target = self.source, self.target
        if self.kind == "measures":
            measures, variance = self._measures(width)
            (x, f), (y, g) = ([as_tensor(array, device) for array in each] for each in measures)
            # D/λ² is then a χ², beside a prior under which points move by that share of the size.
            trust = (default_lambda(len(source.points)) * _MOTION * size_of(target.points)) ** 2 / max(variance, 1e-30)
            return x, MeasureDistance(f[None], Measure(y[None], g[None], width), len(source.points), trust)
        x, y = as_tensor(source.points, device), as_tensor(target.points, device)
        if self.kind == "landmarks":
            return x, LandmarkDistance(y)
        cells = [torch.tensor(shape.cells, device=device) for shape in (source, target)]
        return x, VarifoldDistance(cells[0], y, cells[1], width)

    def _measures(self, width: float) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
        """Each cloud's points and masses (N, C), and the |μ − ν|² that chance alone would leave between them.

        If both are denser than the width, they are gathered into bins.
        """
        from scipy import sparse

        shapes, points, masses, variance = (self.source, self.target), [], [], 0.0
        features: list[Any] = [np.ones((len(shape.points), 1)) for shape in shapes]
        if any(shape.features is not None for shape in shapes):
            features = channels(self.source.features, self.target.features, [shape.name for shape in shapes])
        bins = [_bins(shape.points, width) for shape in shapes]
        is_dense = all(len(nodes) < len(shape.points) for (nodes, _), shape in zip(bins, shapes, strict=True))
        for shape, rows, (nodes, shares) in zip(shapes, features, bins, strict=True):
            weights = np.full(len(shape.points), 1 / len(shape.points)) if shape.weights is None else shape.weights
            weighted = sparse.diags_array(weights) @ rows
            variance += _randomness(shape.points) * float((weighted**2).sum())
            points.append(nodes if is_dense else shape.points)
            masses.append(sparse.csr_array(shares @ weighted if is_dense else weighted).toarray())
        if masses[0].shape[1] > _MOST_CHANNELS:
            axes = np.linalg.svd(np.concatenate(masses), full_matrices=False)[2][:_MOST_CHANNELS]
            masses = [mass @ axes.T for mass in masses]
        return list(zip(points, masses, strict=True)), variance

    def misses(self, matched: np.ndarray) -> np.ndarray:
        """The distance of each matched point from its target, or else from the nearest."""
        if self.kind == "landmarks":
            return np.linalg.norm(matched - self.target.points, axis=1)
        from scipy.spatial import KDTree

        return KDTree(self.target.points).query(matched)[0]


def widths_in_turn(comparisons: Sequence[Comparison], width: float, size: float) -> list[float]:
    """The wider ones that bring the shapes within the last one's sight. A cloud needs each octave between."""
    widest = max(width, _OUTLINE * size)
    octaves = round(np.log2(widest / width)) if any(each.kind == "measures" for each in comparisons) else 1
    return np.geomspace(widest, width, octaves + 1)[:-1].tolist()


def joint_distance(comparisons: Sequence[Comparison], width: float, device: torch.device) -> tuple[Tensor, Distance]:
    points, distances = zip(*(each.distance(width, device) for each in comparisons), strict=True)
    return torch.cat(points), SumOfDistances(distances, list(map(len, points))) if len(points) > 1 else distances[0]


def _check_cells(first: Shape, second: Shape) -> None:
    if first.cells.shape[1] != second.cells.shape[1]:
        raise InputError(f"of {first.name} and {second.name}, one is a curve and the other a surface")
    for shape in (first, second):
        if not _cell_size(shape) > 0:
            raise InputError(f"{shape.name}: its cells have no length or area")


def _cell_size(shape: Shape) -> float:
    measures = cell_geometry(as_tensor(shape.points[None]), torch.tensor(shape.cells))[1].norm(dim=2)
    return float(measures.mean()) ** (1 / (shape.cells.shape[1] - 1))


def _neighbours(points: np.ndarray) -> np.ndarray:
    """For some of the points, the distances of the nearest others."""
    from scipy.spatial import KDTree

    ranks = np.arange(2, 2 + _NEIGHBOURS).clip(max=len(points))
    return KDTree(points).query(points[:: 1 + len(points) // 1000], ranks.tolist())[0]


def _randomness(points: np.ndarray) -> float:
    """1 for points that fall at random, whose second neighbour is a third farther than the first; 0 for even ones."""
    first, second = _neighbours(points).T[:2]
    return min(4 * float(np.mean((second - first) / second.clip(min=1e-300))), 1) ** 4


def _bins(points: np.ndarray, spacing: float) -> tuple[np.ndarray, Any]:
    """The nodes of a lattice around points, and each point's linear shares (nodes, N) in them.

    They keep every centroid. Under a Gaussian as wide as the spacing, the lattice itself does not show.
    """
    from scipy import sparse

    origin = points.mean(0)
    cells, fractions = np.divmod((points - origin) / spacing, 1)
    corners = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))[:, None]
    shares, index = np.abs(1 - corners - fractions).prod(-1), (cells + corners).reshape(-1, points.shape[1])
    first, rows = distinct_rows(index)
    matrix = sparse.csr_array((shares.ravel(), (rows, np.tile(np.arange(len(points)), len(corners)))))
    return origin + index[first] * spacing, matrix


def distinct_rows(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and each row's number among them. `np.unique` on rows is far slower."""
    codes = np.zeros(len(index), np.int64)
    for column in index.T:
        ranks = np.unique(column, return_inverse=True)[1]
        _, first, codes = np.unique(codes * len(index) + ranks, return_index=True, return_inverse=True)
    return first, codes
