"""GIFTI surfaces, in the scanner's RAS space."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.io.meshes.cells import Cells

_SCANNER = 1  # NIfTI's code
_CENTRE = [f"VolGeomC_{axis}" for axis in "RAS"]
_CONFORMED = np.array(
    [[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]]
)  # the axes that FreeSurfer's surfaces take a volume to have


def _to_scanner(vertices: Any) -> np.ndarray | None:
    """FreeSurfer measures from the centre of its volume (c_ras), unless the file says that it has been converted."""
    stated = vertices.meta
    if not all(key in stated for key in _CENTRE) or vertices.coordsys.dataspace == _SCANNER:
        return None
    axes = [[stated.get(f"VolGeom{axis}_{side}", 0) for axis in "XYZ"] for side in "RAS"]
    turn = np.array(axes, float) @ _CONFORMED.T
    return homogeneous(turn if np.linalg.det(turn) else np.eye(3), [float(stated[key]) for key in _CENTRE])


class Gifti:
    has_directions = False

    def __init__(self, content: bytes) -> None:
        from nibabel.gifti import GiftiImage

        self._image = GiftiImage.from_bytes(content)
        if not (found := self._image.get_arrays_from_intent("pointset")):
            raise InputError("holds no surface")
        self._vertices, self._to_scanner = found[0], _to_scanner(found[0])
        stored = self._vertices.data.astype(float)
        self.points = stored if self._to_scanner is None else apply_matrix(self._to_scanner, stored)

    def cells(self) -> Cells:
        return Cells(
            [], [face for array in self._image.get_arrays_from_intent("triangle")[:1] for face in array.data], []
        )

    def rewrite(self, points: np.ndarray, path: Path) -> None:
        from nibabel.gifti import GiftiCoordSystem

        self._vertices.data = points.astype(np.float32)
        if all(key in self._vertices.meta for key in _CENTRE):  # so that no tool adds the old offset again
            self._vertices.meta.update(dict.fromkeys(_CENTRE, "0.000000"))
            self._vertices.coordsys = GiftiCoordSystem(_SCANNER, _SCANNER)
        path.write_bytes(self._image.to_bytes())


def write_gifti(points: np.ndarray, cells: np.ndarray, path: Path) -> None:
    from nibabel.gifti import GiftiDataArray, GiftiImage

    arrays = [GiftiDataArray(points.astype(np.float32), "pointset"), GiftiDataArray(cells, "triangle")]
    path.write_bytes(GiftiImage(darrays=arrays).to_bytes())
