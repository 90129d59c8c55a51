"""The cells of a mesh file, and the segments or triangles that they come down to."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

_LINE, _POLYLINE, _TRIANGLE, _STRIP, _POLYGON, _PIXEL, _QUAD = range(3, 10)  # as VTK numbers them


class Cells(NamedTuple):
    """Each cell is a sequence of vertex indices."""

    lines: list[Any]
    polygons: list[Any]
    strips: list[Any]

    @classmethod
    def of_vtk(cls, types: Iterable[int], corners: Iterable[np.ndarray]) -> Cells:
        """Sorted by their VTK types. Points and solids are left out."""
        cells = cls([], [], [])
        for kind, cell in zip(types, corners, strict=True):
            if kind in (_LINE, _POLYLINE):
                cells.lines.append(cell)
            elif kind in (_TRIANGLE, _POLYGON, _PIXEL, _QUAD):
                cells.polygons.append(cell[[0, 1, 3, 2]] if kind == _PIXEL else cell)
            elif kind == _STRIP:
                cells.strips.append(cell)
        return cells

    def simplices(self) -> np.ndarray:
        """The faces cut into triangles; with no face, the lines cut into segments."""
        triangles = [(face[0], *edge) for face in self.polygons for edge in pairwise(face[1:])]
        triangles += [(s[i + i % 2], s[i + 1 - i % 2], s[i + 2]) for s in self.strips for i in range(len(s) - 2)]
        if triangles:
            return np.array(triangles)
        return np.reshape([edge for line in self.lines for edge in pairwise(line)], (-1, 2))
