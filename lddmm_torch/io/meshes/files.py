"""Curves and surfaces."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.mesh import Mesh
from lddmm_torch.io.images.header import flip_lps
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.meshes.cells import Cells
from lddmm_torch.io.meshes.gifti import Gifti, write_gifti
from lddmm_torch.io.meshes.ply import Ply
from lddmm_torch.io.meshes.polydata import PolyData, is_polydata, write_polydata
from lddmm_torch.io.meshes.text_meshes import Obj, Off
from lddmm_torch.io.meshes.vtu import Vtu
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.points.point_file import Frame, PointFile
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming

MESH_SUFFIXES = (".vtk", ".vtu", ".ply", ".obj", ".stl", ".off", ".gii")
_READERS: dict[str, type[Gifti | Obj | Off | Ply | Vtu]] = {
    ".gii": Gifti,
    ".obj": Obj,
    ".off": Off,
    ".ply": Ply,
    ".vtu": Vtu,
}
_NORMALS = ("Normals", "facet_normals")
_HEADER_BYTES = 1024
# Where each format has room for 3D Slicer's mark of the frame: what comes before it, and how it is written.
_MARKS = {
    ".vtk": (rb"\A.*\n", b"%s "),
    ".vtu": (rb"<VTKFile[^>]*>", b"<!-- %s -->"),
    ".ply": (rb"format .*\n", b"comment %s\n"),
    ".obj": (rb"\A", b"# %s\n"),
    ".stl": (rb"\Asolid", b" %s"),
    ".off": (rb"OFF.*\n", b"# %s\n"),
}


def is_mesh_file(path: PathLike) -> bool:
    return has_suffix(path, *MESH_SUFFIXES)


def _meshio_format(path: PathLike) -> Any:
    """The module for one format. Unlike meshio.read, its reader never ends the process."""
    import meshio

    return getattr(meshio, Path(path).suffix.lower()[1:])


class _ByMeshio:
    has_directions = False  # normals are dropped, and viewers compute them anew

    def __init__(self, path: Path) -> None:
        with np.errstate(over="ignore"):  # meshio tries the start of a text STL as a count
            self._mesh = _meshio_format(path).read(str(path))
        self.points = np.asarray(self._mesh.points, float)

    def cells(self) -> Cells:
        def of_types(*kinds: str) -> list[np.ndarray]:
            return [cell for block in self._mesh.cells if block.type in kinds for cell in block.data]

        return Cells(of_types("line"), of_types("triangle", "quad", "polygon"), [])

    def rewrite(self, points: np.ndarray, path: Path) -> None:
        self._mesh.points = points
        for data in (self._mesh.point_data, self._mesh.cell_data):
            for name in _NORMALS:
                data.pop(name, None)
        _meshio_format(path).write(str(path), self._mesh)


def _marked_frame(text: bytes) -> Frame | None:
    return "ras" if b"SPACE=RAS" in text else "lps" if b"SPACE=LPS" in text else None


def _mark_frame(path: Path, frame: Frame | None) -> None:
    if frame in ("ras", "lps") and (place := _MARKS.get(path.suffix.lower())):
        content, mark = path.read_bytes(), place[1] % f"SPACE={frame}".upper().encode()
        if not _marked_frame(content[:_HEADER_BYTES]):
            path.write_bytes(re.sub(place[0], lambda before: before[0] + mark, content, count=1))


def _open(path: Path) -> tuple[PointFile, Callable[[], Cells]]:
    if not is_mesh_file(path):
        raise InputError(f"not a known mesh format ({' '.join(MESH_SUFFIXES)})")
    require_memory(30 * path.stat().st_size, "reading it")
    content = path.read_bytes()
    reader = PolyData if is_polydata(content[:_HEADER_BYTES]) else _READERS.get(path.suffix.lower())
    data = reader(content) if reader else _ByMeshio(path)
    noted = b"SPACE=" + data.space if isinstance(data, Vtu) else b""
    frame = "ras" if reader is Gifti else _marked_frame(noted) or _marked_frame(content[:_HEADER_BYTES])

    def rewrite(points: np.ndarray, target: Path) -> None:
        if data.has_directions:
            warnings.warn(f"{path}: its normals or vectors are copied, not turned", InputWarning, stacklevel=1)
        data.rewrite(points, target)
        _mark_frame(target, frame)

    return PointFile(path, data.points, frame, rewrite), data.cells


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
        points, cells = file.stored, find_cells().simplices()
        return Mesh(points[:, :2] if cells.shape[1] == 2 and not points[:, 2:].any() else points, cells)


def write_mesh(mesh: Mesh, path: PathLike, frame: Frame | None = None) -> None:
    """Write in the format that the name asks for; .vtk is POLYDATA. Only .vtk and .vtu hold curves.

    The file states the `frame` that the points are in. GIFTI is always RAS, so LPS points are converted for it.
    """
    is_curve = mesh.cells.shape[1] == 2
    if not has_suffix(path, *(allowed := (".vtk", ".vtu") if is_curve else MESH_SUFFIXES)):
        raise InputError(f"{path}: a {'curve' if is_curve else 'surface'} can be written as {' '.join(allowed)}")
    points, cells = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])]), mesh.cells.astype(np.int32)
    with atomic_file(path) as temporary:
        if has_suffix(path, ".vtk"):
            write_polydata(points, cells, temporary)
        elif has_suffix(path, ".gii"):
            write_gifti(points * (flip_lps(3) if frame == "lps" else 1), cells, temporary)
        else:
            import meshio

            _meshio_format(path).write(str(temporary), meshio.Mesh(points, {"line" if is_curve else "triangle": cells}))
        _mark_frame(temporary, frame)
