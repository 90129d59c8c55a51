"""Curves and surfaces."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import frozen
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.point_file import Frame, PointFile
from lddmm_torch.io.polydata import PolyData, is_polydata, write_polydata
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming

MESH_SUFFIXES = (".vtk", ".vtu", ".ply", ".obj", ".stl", ".off", ".gii")
_HEADER_ENDS = {".ply": rb"\nend_header", ".off": rb"\n[ \t]*\d"}  # without these, meshio reads on for ever
_NORMALS = ("obj:vn", "nx", "ny", "nz", "Normals", "facet_normals")

# A file's points, and a function that gives its segments or triangles.
Opened = tuple[PointFile, Callable[[], np.ndarray]]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points (N, d), joined by cells of their indices: segments (K, 2) or triangles (K, 3). K may be 0."""

    points: np.ndarray
    cells: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", frozen(np.asarray(self.points, np.float64)))
        object.__setattr__(self, "cells", frozen(np.asarray(self.cells, np.int64)))
        if any(array.ndim != 2 or array.shape[1] not in (2, 3) for array in (self.points, self.cells)):
            raise InputError("a mesh has points of shape (N, 2 or 3) and cells of shape (K, 2 or 3)")
        if not np.isfinite(self.points).all():
            raise InputError("a point of the mesh is not finite")
        if self.cells.size and not 0 <= self.cells.min() <= self.cells.max() < len(self.points):
            raise InputError("a cell refers to a point that the mesh does not have")


def is_mesh_file(path: PathLike) -> bool:
    return has_suffix(path, *MESH_SUFFIXES)


def _simplices(lines: Iterable[Any], polygons: Iterable[Any], strips: Iterable[Any] = ()) -> np.ndarray:
    """The faces cut into triangles; with no face, the lines cut into segments."""
    triangles = [(face[0], *edge) for face in polygons for edge in pairwise(face[1:])]
    triangles += [(s[i + i % 2], s[i + 1 - i % 2], s[i + 2]) for s in strips for i in range(len(s) - 2)]
    return np.array(triangles) if triangles else np.reshape([edge for ln in lines for edge in pairwise(ln)], (-1, 2))


def _meshio_format(path: PathLike) -> Any:
    """The module for one format. Unlike meshio.read, its reader never ends the process."""
    import meshio

    return getattr(meshio, Path(path).suffix.lower()[1:])


def _open_polydata(path: Path, frame: Frame | None) -> Opened:
    content = path.read_bytes()
    data = PolyData(content)

    def rewrite(points: np.ndarray, target: Path) -> None:
        if re.search(rb"(?m)^(NORMALS|VECTORS) ", content):
            warnings.warn(f"{path}: its normals or vectors are copied, not turned", InputWarning, stacklevel=1)
        data.rewrite(points, target)

    def cells() -> np.ndarray:
        found = data.cells()
        return _simplices(*(found.get(kind, []) for kind in ("LINES", "POLYGONS", "TRIANGLE_STRIPS")))

    return PointFile(path, data.points, frame, rewrite), cells


def _open_gifti(path: Path) -> Opened:
    from nibabel.gifti import GiftiImage

    image = GiftiImage.from_bytes(path.read_bytes())
    if not (vertices := image.get_arrays_from_intent("pointset")):
        raise InputError("holds no surface")

    def rewrite(points: np.ndarray, target: Path) -> None:
        vertices[0].data = points.astype(np.float32)
        target.write_bytes(image.to_bytes())

    faces = image.get_arrays_from_intent("triangle")
    file = PointFile(path, vertices[0].data.astype(float), "ras", rewrite)
    return file, lambda: faces[0].data if faces else np.empty((0, 3))


def _open_with_meshio(path: Path, frame: Frame | None) -> Opened:
    header_end = _HEADER_ENDS.get(path.suffix.lower())
    if header_end and not re.search(header_end, path.read_bytes()):
        raise InputError("truncated or damaged: the header does not end")
    with np.errstate(over="ignore"):  # meshio tries the start of a text STL as a count
        mesh = _meshio_format(path).read(str(path))

    def rewrite(points: np.ndarray, target: Path) -> None:
        mesh.points = points
        for data in (mesh.point_data, mesh.cell_data):
            for name in _NORMALS:  # viewers compute them anew
                data.pop(name, None)
        _meshio_format(path).write(str(target), mesh)

    def of_types(*kinds: str) -> list[np.ndarray]:
        return [cell for block in mesh.cells if block.type in kinds for cell in block.data]

    file = PointFile(path, np.asarray(mesh.points, float), frame, rewrite)
    return file, lambda: _simplices(of_types("line"), of_types("triangle", "quad", "polygon"))


def _open(path: Path) -> Opened:
    if not is_mesh_file(path):
        raise InputError(f"not a known mesh format ({' '.join(MESH_SUFFIXES)})")
    require_memory(10 * path.stat().st_size, "reading it")
    if has_suffix(path, ".gii"):
        return _open_gifti(path)
    with path.open("rb") as file:
        start = file.read(1024)
    frame: Frame | None = "ras" if b"SPACE=RAS" in start else "lps" if b"SPACE=LPS" in start else None  # by 3D Slicer
    return _open_polydata(path, frame) if is_polydata(start) else _open_with_meshio(path, frame)


def read_mesh_file(path: PathLike) -> PointFile:
    """A mesh's points, ready to be written again with cells and attributes unchanged."""
    path = existing_file(path)
    with naming(path, "a mesh"):
        return _open(path)[0]


def read_mesh(path: PathLike) -> Mesh:
    """A curve or surface in the file's own coordinates. A curve with z = 0 throughout is 2D."""
    path = existing_file(path)
    with naming(path, "a mesh"):
        file, find_cells = _open(path)
        points, cells = file.stored, find_cells()
        return Mesh(points[:, :2] if cells.shape[1] == 2 and not points[:, 2:].any() else points, cells)


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write in the format that the name asks for; .vtk is POLYDATA. Only .vtk and .vtu hold curves."""
    is_curve = mesh.cells.shape[1] == 2
    if not has_suffix(path, *(allowed := (".vtk", ".vtu") if is_curve else MESH_SUFFIXES)):
        raise InputError(f"{path}: a {'curve' if is_curve else 'surface'} can be written as {' '.join(allowed)}")
    points, cells = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])]), mesh.cells.astype(np.int32)
    with atomic_file(path) as temporary:
        if has_suffix(path, ".vtk"):
            write_polydata(points, cells, temporary)
        elif has_suffix(path, ".gii"):
            from nibabel.gifti import GiftiDataArray, GiftiImage

            arrays = [GiftiDataArray(points.astype(np.float32), "pointset"), GiftiDataArray(cells, "triangle")]
            temporary.write_bytes(GiftiImage(darrays=arrays).to_bytes())
        else:
            import meshio

            _meshio_format(path).write(str(temporary), meshio.Mesh(points, {"line" if is_curve else "triangle": cells}))
