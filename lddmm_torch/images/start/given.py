"""Starts that the user gives."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, apply_matrix, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lift_matrix, lift_points, lower_matrix
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.matching.following import PointMap
from lddmm_torch.matching.guides import Guides
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import spanning_grid
from lddmm_torch.transforms.base import AffineTransform, DisplacementTransform, Transform
from lddmm_torch.transforms.rotations import nearest_rotation


def given_affine(matrix: Any, ndim: int) -> np.ndarray:
    given = AffineTransform(matrix)
    if given.ndim != ndim:
        raise InputError(f"init is a {given.ndim}D transform, but the images are {ndim}D")
    if np.linalg.det(given.matrix) < 0:
        raise InputError("init mirrors the image, so that every voxel would be folded")
    return lift_matrix(given.matrix)


def of_kind(start: Start, kind: str, pyramid: Pyramid) -> Start:
    """The nearest map of that kind that takes the middle of the fixed subject to the same place."""
    ndim, centre = pyramid.ndim, pyramid.box.centre[: pyramid.ndim]
    given = lower_matrix(start.matrix, ndim)
    linear = {"translation": np.eye(ndim), "affine": given[:-1, :-1]}.get(kind, nearest_rotation(given[:-1, :-1]))
    if kind == "similarity":
        linear = linear * np.linalg.det(given[:-1, :-1]) ** (1 / ndim)
    if np.allclose(linear, given[:-1, :-1], rtol=0, atol=1e-6):
        return start
    matrix = lift_matrix(homogeneous(linear, apply_matrix(given, centre) - linear @ centre))
    note = f"init is not of the kind {kind}, so the nearest map that is takes its place"
    is_notable = not np.allclose(linear, given[:-1, :-1], rtol=0, atol=1e-3)
    return replace(start, matrix=matrix, notes=(*start.notes, *[note] * is_notable))


def displacement_transform(displacement: Any, grid: Grid) -> Transform:
    """For a layer's displacement (1, d, *spatial), whose components lie along the axes of that grid."""
    vectors = torch.as_tensor(displacement).detach().cpu().float().numpy()
    if vectors.shape != (1, grid.ndim, *grid.shape) or not np.isfinite(vectors).all():
        raise InputError(f"a displacement must be finite, of shape {(1, grid.ndim, *grid.shape)}, not {vectors.shape}")
    in_world = np.moveaxis(vectors[0], 0, -1) @ (grid.affine[:-1, :-1] / grid.spacing).T.astype(np.float32)
    return DisplacementTransform(Image(in_world, grid, "displacement"), beyond=AffineTransform(np.eye(grid.ndim + 1)))


def given_map(init: Any, fixed: Grid, pyramid: Pyramid) -> tuple[np.ndarray, PointMap]:
    """A transform or a displacement as a map of points, and the affine map that is nearest to it."""
    transform = init if isinstance(init, Transform) else displacement_transform(init, fixed)
    if transform.ndim != pyramid.ndim:
        raise InputError(f"init is a {transform.ndim}D transform, but the images are {pyramid.ndim}D")

    def target(points: np.ndarray) -> np.ndarray:
        return lift_points(transform.map_points(points[:, : pyramid.ndim]))

    points = spanning_grid(pyramid.box, [min(n, 12) for n in pyramid.box.shape]).points().reshape(-1, 3)
    if not np.isfinite(reached := target(points)).all():
        raise InputError("the transform has displacements that are NaN or infinite")
    nearest = Guides(points, reached, 1.0).least_squares("affine", pyramid.ndim)
    return np.eye(4) if nearest is None else nearest, target


def doubts_of_points(guides: Guides | None, ndim: int) -> list[str]:
    if guides is None or not guides.are_mirrored(ndim):
        return []
    return [
        "the moving points are a mirror image of the fixed ones, and a map that does not fold cannot join them; "
        "flip the moving image and its points"
    ]
