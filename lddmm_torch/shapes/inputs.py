"""Shapes from files or arrays, checked."""

import itertools
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.mesh import Mesh
from lddmm_torch.io.images.header import flip_lps
from lddmm_torch.io.meshes.files import is_mesh_file, read_mesh, read_mesh_file, write_mesh
from lddmm_torch.io.points.files import points_in, read_point_file, write_points
from lddmm_torch.io.points.point_file import Frame
from lddmm_torch.shapes.clouds import PointCloud, features_of, weights_of

ShapeLike = str | os.PathLike[str] | Mesh | PointCloud | ArrayLike
_WORLDS = "ras", "lps"
NO_CELLS = np.empty((0, 2), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Shape:
    """A shape as it was read.

    Attributes:
        points: The positions, of shape (N, d).
        cells: The segments (K, 2) or triangles (K, 3) that join the points. Landmarks have none.
        name: The shape's file, or else what messages call it.
        frame: The frame that the points are in, such as "ras" or "lps", or None if no file states one.
        weights, features: Of a `PointCloud`, whose weights sum to one.
        parts: If it is several objects, each of them. Its points are then theirs in turn, and it has no cells.
    """

    points: np.ndarray
    cells: np.ndarray
    name: str
    frame: Frame | None = None
    weights: np.ndarray | None = None
    features: np.ndarray | None = None
    parts: tuple["Shape", ...] = ()

    @classmethod
    def of_all(cls, objects: Sequence["Shape"]) -> "Shape":
        if len(objects) == 1:
            return objects[0]
        points, name = np.concatenate([each.points for each in objects]), ", ".join(each.name for each in objects)
        return cls(points, NO_CELLS, name, objects[0].frame, parts=tuple(objects))

    @property
    def objects(self) -> tuple["Shape", ...]:
        return self.parts or (self,)

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """An array (N, d) with a row for each point, as one for each object."""
        return np.split(points, np.cumsum([len(each.points) for each in self.objects])[:-1])

    def moved_to(self, points: np.ndarray) -> "Shape":
        parts = zip(self.parts, self.split(points), strict=False)
        return replace(self, points=points, parts=tuple(part.moved_to(own) for part, own in parts))

    @property
    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the cells of all objects if they are of one kind."""
        if len({each.cells.shape[1] if len(each.cells) else 0 for each in self.objects}) > 1:
            return self.points, NO_CELLS
        firsts = np.cumsum([0, *(len(each.points) for each in self.objects)])
        return self.points, np.concatenate([each.cells + n for each, n in zip(self.objects, firsts, strict=False)])

    def write(self, stem: Path) -> None:
        """As `write_shape` does. Several objects are STEM_1, STEM_2 and so on."""
        for number, each in enumerate(self.objects, 1):
            write_shape(
                each.points, each.cells, each.frame, stem.with_name(stem.name + f"_{number}" * bool(self.parts))
            )

    @classmethod
    def read(cls, stem: Path, points: np.ndarray, frame: Frame | None) -> "Shape":
        """What `write` has written, at those points."""
        numbered = (stem.with_name(f"{stem.name}_{number}") for number in itertools.count(1))
        files = map(_written, itertools.chain([stem], numbered) if _written(stem) else numbered)
        objects = [replace(as_shape(file, ""), frame=frame) for file in itertools.takewhile(bool, files) if file]
        if sum(len(each.points) for each in objects) != len(points):
            raise InputError(
                f"{stem}: its .csv or .vtk file is missing, or has not the {len(points)} points of the result"
            )
        return cls.of_all(objects).moved_to(points)

    def in_frame(self, frame: Frame | None) -> "Shape":
        """The shape in RAS or LPS. If it states no frame, it is taken to be in that one already."""
        if frame not in _WORLDS or self.frame not in (None, *_WORLDS):
            return self
        signs = 1 if self.frame in (None, frame) else flip_lps(self.points.shape[1])
        return replace(self, points=self.points * signs, frame=frame)


def _written(stem: Path) -> Path | None:
    return next((file for suffix in (".vtk", ".csv") if (file := stem.with_suffix(suffix)).is_file()), None)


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
    frame: Frame | None = None
    cloud, table = source if isinstance(source, PointCloud) else None, None
    source = source.points if isinstance(source, PointCloud) else source
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if is_mesh_file(name):
            source, frame = read_mesh(name), read_mesh_file(name).frame
        else:
            source, table = points_in(file := read_point_file(name)), file.table
            frame = "ras" if file.frame == "lps" else file.frame  # as `points_in` has turned them
    if isinstance(source, Mesh) and cloud is None:
        return [Shape(_array(source.points, name), source.cells, name, frame)]
    points = _array(source.points if isinstance(source, Mesh) else source, name)
    count = points.shape[-2]
    more = (weights_of(cloud, table, count, name), features_of(cloud, table, count, name)) if cloud else (None, None)
    return [Shape(one, NO_CELLS, name, frame, *more) for one in points.reshape(-1, *points.shape[-2:])]


def _in_one_frame(shapes: Sequence[Shape]) -> list[Shape]:
    """All shapes in the frame of the first that states one."""
    stating = next((shape for shape in shapes if shape.frame in _WORLDS), None)
    if stating is None:
        return list(shapes)
    if silent := next((shape for shape in shapes if shape.frame is None), None):
        message = (
            f"{silent.name}: states no frame, and is taken as {str(stating.frame).upper()}, as {stating.name} is read"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    return [shape.in_frame(stating.frame) for shape in shapes]


def as_shape(source: ShapeLike, name: str) -> Shape:
    """One shape. Messages call it `name` if it has no file."""
    first, *others = _specimens(source, name)
    if others:
        raise InputError(f"{first.name}: holds {len(others) + 1} shapes, where one is needed")
    return first


def _objects(source: Any, name: str) -> list[Shape]:
    """A list holds several objects, unless it is one of coordinates."""
    first = source[0] if isinstance(source, list | tuple) and source else ()
    if isinstance(first, str | os.PathLike | Mesh | PointCloud) or getattr(first, "ndim", 0) == 2:
        return [as_shape(each, f"{name} {number}") for number, each in enumerate(source, 1)]
    return [as_shape(source, name)]


def _of_one_dimension(shapes: Sequence[Shape]) -> list[Shape]:
    first = shapes[0]
    if other := next((shape for shape in shapes if shape.points.shape[1] != first.points.shape[1]), None):
        raise InputError(f"{first.name} is {first.points.shape[1]}D but {other.name} is {other.points.shape[1]}D")
    return _in_one_frame(shapes)


def as_pair(source: ShapeLike | Sequence[ShapeLike], target: ShapeLike | Sequence[ShapeLike]) -> tuple[Shape, Shape]:
    """Two shapes of one dimension and of as many objects, in one frame."""
    firsts, seconds = _objects(source, "source"), _objects(target, "target")
    if len(firsts) != len(seconds):
        raise InputError(f"the source has {len(firsts)} object(s), but the target has {len(seconds)}")
    shapes = _of_one_dimension([*firsts, *seconds])
    return Shape.of_all(shapes[: len(firsts)]), Shape.of_all(shapes[len(firsts) :])


def check_correspondence(first: Shape, second: Shape) -> None:
    if first.points.shape != second.points.shape:
        a, b = (f"{shape.name} has {len(shape.points)} in {shape.points.shape[1]}D" for shape in (first, second))
        raise InputError(f"landmarks must correspond one to one, but {a} and {b}")


def corresponding(source: ShapeLike, name: str, like: Shape) -> np.ndarray:
    """An (N, d) array with one row for each point of `like`, in its frame."""
    shape = as_shape(source, name).in_frame(like.frame)
    check_correspondence(like, shape)
    return shape.points


def as_shapes(sources: ShapeLike | Sequence[ShapeLike]) -> list[Shape]:
    """In one frame. A file or array may hold several."""
    several = isinstance(sources, list | tuple)
    listed: Any = sources if several else [sources]
    shapes = [
        shape
        for number, source in enumerate(listed, 1)
        for shape in _specimens(source, f"shape {number}" if several else "shapes")
    ]
    if not shapes:
        raise InputError("no shapes were given")
    return _of_one_dimension(shapes)


def as_sample(sources: ShapeLike | Sequence[ShapeLike]) -> tuple[np.ndarray, Shape]:
    """Corresponding shapes as (n, N, d), and the first of them."""
    shapes = as_shapes(sources)
    for shape in shapes[1:]:
        check_correspondence(shapes[0], shape)
    return np.stack([shape.points for shape in shapes]), shapes[0]


def write_shape(points: np.ndarray, cells: np.ndarray, frame: Frame | None, stem: Path) -> None:
    """Write STEM.vtk for a curve or surface, or STEM.csv for landmarks. Both state the frame, if it is known."""
    if len(cells):
        write_mesh(Mesh(points, cells), stem.with_suffix(".vtk"), frame)
    else:
        write_points(points, stem.with_suffix(".csv"), frame)
