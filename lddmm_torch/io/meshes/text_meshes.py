"""Wavefront OBJ and OFF. Only the coordinates of the vertices are ever rewritten, so all else survives."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.meshes.cells import Cells


class _TextMesh:
    """The lines of a file, of which those numbered in `_vertices` hold coordinates from word `_FIRST` on."""

    _FIRST = 0
    _vertices: list[int]

    def __init__(self, content: bytes) -> None:
        text = content.decode("utf-8-sig", "surrogateescape")
        self._lines = re.split(r"\r\n?|\n", re.sub(r"\\\r?\n", " ", text))
        self._words = [line.partition("#")[0].split() for line in self._lines]

    @property
    def points(self) -> np.ndarray:
        return np.array([self._words[number][self._FIRST : self._FIRST + 3] for number in self._vertices], float)

    def _rewritten(self, points: np.ndarray) -> list[str]:
        lines = self._lines.copy()
        for number, point in zip(self._vertices, points.tolist(), strict=True):
            words = self._words[number]
            lines[number] = " ".join([*words[: self._FIRST], *map(repr, point), *words[self._FIRST + 3 :]])
        return lines

    def rewrite(self, points: np.ndarray, path: Path) -> None:
        path.write_bytes("\n".join(self._rewritten(points)).encode(errors="surrogateescape"))


class Obj(_TextMesh):
    _FIRST = 1
    has_directions = False  # normals are dropped, and viewers compute them anew

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._vertices = [number for number, words in enumerate(self._words) if words[:1] == ["v"]]

    def cells(self) -> Cells:
        cells, seen = Cells([], [], []), 0
        for keyword, *corners in filter(None, self._words):
            seen += keyword == "v"
            if keyword in ("f", "l"):
                numbers = [int(corner.partition("/")[0]) for corner in corners]
                if len(numbers) < (3 if keyword == "f" else 2):
                    raise InputError("truncated or damaged: a face or a line has too few corners")
                indices = [number - 1 if number >= 0 else seen + number for number in numbers]
                (cells.polygons if keyword == "f" else cells.lines).append(indices)
        return cells

    def _rewritten(self, points: np.ndarray) -> list[str]:
        return [
            re.sub(r"(\d)//-?\d+|(\d/-?\d+)/-?\d+", r"\1\2", line) if words[:1] == ["f"] else line
            for line, words in zip(super()._rewritten(points), self._words, strict=True)
            if words[:1] != ["vn"]
        ]


class Off(_TextMesh):
    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        rows = [number for number, words in enumerate(self._words) if words]
        keyword, *counts = self._words[rows.pop(0)]
        if not re.fullmatch(r"(ST)?C?N?OFF", keyword):
            raise InputError("does not start with OFF")
        vertices, faces = map(int, (counts or self._words[rows.pop(0)])[:2])
        if len(rows) < vertices + faces:
            raise InputError(f"truncated: {vertices} vertices and {faces} faces are announced")
        self._vertices, self._faces, self.has_directions = rows[:vertices], rows[vertices:][:faces], "N" in keyword

    def cells(self) -> Cells:
        faces = [(int(self._words[number][0]), self._words[number][1:]) for number in self._faces]
        if any(len(corners) < count for count, corners in faces):
            raise InputError("truncated or damaged: a face has too few corners")
        indices = [list(map(int, corners[:count])) for count, corners in faces]
        return Cells([face for face in indices if len(face) == 2], indices, [])
