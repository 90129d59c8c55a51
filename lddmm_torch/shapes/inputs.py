"""Shapes from files or arrays, checked."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.io.meshes import Mesh, is_mesh_file, read_mesh, read_mesh_file, write_mesh
from lddmm_torch.io.points import read_points
from lddmm_torch.io.tables import write_table

ShapeLike = str | os.PathLike[str] | Mesh | ArrayLike
_NO_CELLS = np.empty((0, 2), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Shape:
    """Points (N, d), any segments (K, 2) or triangles (K, 3) that join them, and what messages call them."""

    points: np.ndarray
    cells: np.ndarray
    name: str


def _array(source: ShapeLike, name: str) -> np.ndarray:
    try:
        points = np.array(source.detach().cpu().numpy() if isinstance(source, torch.Tensor) else source, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: not a file name, a mesh or a regular array of numbers") from None
    if points.ndim not in (2, 3) or points.shape[-1] not in (2, 3) or not points.size:
        raise InputError(f"{name}: expected points of shape (N, 2) or (N, 3), not {points.shape}")
    if not (np.abs(points) < 1e30).all():
        raise InputError(f"{name}: a coordinate is not finite, or absurdly large")
    return points


def _specimens(source: ShapeLike, name: str) -> list[Shape]:
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        source = read_mesh(name) if is_mesh_file(name) else read_points(name)
    if isinstance(source, Mesh):
        return [Shape(_array(source.points, name), source.cells, name)]
    points = _array(source, name)
    return [Shape(one, _NO_CELLS, name) for one in points.reshape(-1, *points.shape[-2:])]


def as_shape(source: ShapeLike, name: str) -> Shape:
    """One shape. Messages call it `name` if it has no file."""
    first, *others = _specimens(source, name)
    if others:
        raise InputError(f"{first.name}: holds {len(others) + 1} shapes, where one is needed")
    return first


def as_pair(source: ShapeLike, target: ShapeLike) -> tuple[Shape, Shape]:
    """Two shapes in one space, which is the source's if their meshes state different frames."""
    first, second = as_shape(source, "source"), as_shape(target, "target")
    if first.points.shape[1] != second.points.shape[1]:
        dimensions = f"{first.name} is {first.points.shape[1]}D but {second.name} is {second.points.shape[1]}D"
        raise InputError(dimensions)
    frames = {read_mesh_file(shape.name).frame for shape in (first, second) if is_mesh_file(shape.name)}
    if frames == {"ras", "lps"}:
        second = Shape(second.points * [-1, -1, 1][: second.points.shape[1]], second.cells, second.name)
    return first, second


def check_correspondence(first: Shape, second: Shape) -> None:
    if first.points.shape != second.points.shape:
        a, b = (f"{shape.name} has {len(shape.points)} in {shape.points.shape[1]}D" for shape in (first, second))
        raise InputError(f"landmarks must correspond one to one, but {a} and {b}")


def corresponding(source: ShapeLike, name: str, like: Shape) -> np.ndarray:
    """An (N, d) array with one row for each point of `like`."""
    shape = as_shape(source, name)
    check_correspondence(like, shape)
    return shape.points


def as_sample(sources: ShapeLike | Sequence[ShapeLike]) -> tuple[np.ndarray, Shape]:
    """Corresponding shapes as (n, N, d), and the first of them. A file or array may hold several."""
    several = isinstance(sources, list | tuple)
    listed: Any = sources if several else [sources]
    shapes = [
        shape
        for number, source in enumerate(listed, 1)
        for shape in _specimens(source, f"shape {number}" if several else "shapes")
    ]
    if not shapes:
        raise InputError("no shapes were given")
    for shape in shapes[1:]:
        check_correspondence(shapes[0], shape)
    return np.stack([shape.points for shape in shapes]), shapes[0]


def write_shape(points: np.ndarray, cells: np.ndarray, stem: Path) -> None:
    """STEM.vtk for a curve or surface, STEM.csv for landmarks."""
    if len(cells):
        write_mesh(Mesh(points, cells), stem.with_suffix(".vtk"))
    else:
        write_table(stem.with_suffix(".csv"), list("xyz"[: points.shape[1]]), points.tolist())
