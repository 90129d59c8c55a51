"""Taking pose, and perhaps size, out of a sample of shapes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch

from lddmm_torch.shapes.distances import cell_geometry
from lddmm_torch.shapes.inputs import Shape
from lddmm_torch.shapes.model import as_tensor, size_of

Alignment = Literal["none", "rigid", "similarity"]
_ROUNDS, _MOST_POINTS = 30, 1000
_LEAD = 0.8  # A turned start must leave under this share of the misses, so that a symmetric shape stays as it lies.


def aligned(shapes: Sequence[Shape], kind: Alignment, correspond: bool) -> list[Shape]:
    """At the shapes' mean place, turned as the first is, and for a similarity of their mean size."""
    if kind == "none":
        return list(shapes)
    frames = [(shape.points.mean(0), size_of(shape.points)) if correspond else _moments(shape) for shape in shapes]
    centres, sizes = map(np.array, zip(*frames, strict=True))
    scales = sizes.mean() / sizes if kind == "similarity" else np.ones(len(sizes))
    centred = [(shape.points - centre) * scale for shape, centre, scale in zip(shapes, centres, scales, strict=True)]
    if correspond:  # generalised Procrustes analysis
        reference = centred[0]
        for _ in range(3):
            centred = [points @ _rotation(points, reference) for points in centred]
            reference = np.mean(centred, 0)
    else:
        centred = [points @ _closest_rotation(points, centred[0]) for points in centred]
    return [shape.moved_to(points + centres.mean(0)) for shape, points in zip(shapes, centred, strict=True)]


def _moments(shape: Shape) -> tuple[np.ndarray, float]:
    """The centroid and the size by length or area, so that they do not depend on where the vertices crowd."""
    points, weights = shape.points, shape.weights
    if len(shape.cells):
        centres, vectors = cell_geometry(as_tensor(shape.points[None]), torch.tensor(shape.cells))
        points, weights = centres[0].numpy(), vectors[0].norm(dim=1).numpy()
    centre = np.average(points, 0, weights)
    return centre, float(np.average(np.square(points - centre).sum(1), weights=weights) ** 0.5) or 1.0


def _rotation(points: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """R with the least |points·R − partners|. It never mirrors."""
    left, _, right = np.linalg.svd(points.T @ partners)
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def _closest_rotation(points: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """By iterated closest points, from the pose as it is and from those that line up the principal axes."""
    from scipy.spatial import KDTree

    tree, some, dimension = KDTree(reference), points[:: 1 + len(points) // _MOST_POINTS], points.shape[1]
    own, wanted = (np.linalg.eigh(x.T @ x)[1] for x in (points, reference))
    turns = (own * signs @ wanted.T for signs in itertools.product((1, -1), repeat=dimension))
    fits: list[tuple[float, np.ndarray]] = []
    for turn in np.eye(dimension), *(turn for turn in turns if np.linalg.det(turn) > 0):
        for _ in range(_ROUNDS):
            misses, nearest = tree.query(some @ turn)
            turn = _rotation(some, reference[nearest])
        fits.append((np.square(misses).mean() * (1 if fits else _LEAD), turn))
    return min(fits, key=lambda fit: fit[0])[1]
