"""Legacy VTK files. meshio reads neither POLYDATA, which shape analysis uses most, nor strips and polylines."""

from __future__ import annotations

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.meshes.cells import Cells

_TYPES = {"float": "f4", "double": "f8", "int": "i4", "vtktypeint32": "i4", "vtktypeint64": "i8", "long": "i8"}
_POINTS = re.compile(rb"(?im)^[ \t]*POINTS\s+(\d+)\s+(\w+)[ \t]*\r?\n")
_CELLS = re.compile(
    rb"(?im)^[ \t]*(LINES|POLYGONS|TRIANGLE_STRIPS|CELLS|CELL_TYPES|\w+_DATA)\s+(\d+)(?: +(\d+))?[ \t]*\r?\n"
)
_CELL_ARRAY = re.compile(rb"\s*(?:OFFSETS|CONNECTIVITY)\s+(\w+)[ \t]*\r?\n")
_END_OF_NUMBERS = re.compile(rb"(?m)^[ \t]*[A-Za-z_]{4}|\Z")


def is_polydata(start: bytes) -> bool:
    return bool(re.search(rb"(?im)^\s*DATASET\s+(POLYDATA|UNSTRUCTURED_GRID)", start))


class PolyData:
    """The bytes of a file, ASCII or binary, with its points and cells found."""

    def __init__(self, content: bytes) -> None:
        self._content, self._binary = content, bool(re.search(rb"(?im)^BINARY\s*$", content[:1024]))
        heading = _POINTS.search(content)
        if heading is None:
            raise InputError("has no POINTS")
        values, end = self._array(heading.end(), 3 * int(heading[1]), heading[2])
        self.points, self._span = values.reshape(-1, 3).astype(float), (heading.start(), end)
        self.has_directions = bool(re.search(rb"(?m)^(NORMALS|VECTORS) ", content))

    def _array(self, start: int, count: int, kind: bytes) -> tuple[np.ndarray, int]:
        dtype = np.dtype(">" + _TYPES[kind.decode().lower()])
        if self._binary:
            return np.frombuffer(self._content, dtype, count, start), start + count * dtype.itemsize
        end = next(_END_OF_NUMBERS.finditer(self._content, start)).start()
        words = self._content[start:end].split()
        if len(words) != count:
            raise InputError(f"truncated or damaged: {count} numbers are announced, but {len(words)} follow")
        return np.array(words, float if dtype.kind == "f" else np.int64), end

    def cells(self) -> Cells:
        cells, position = {}, self._span[1]
        while (heading := _CELLS.search(self._content, position)) and heading[3]:
            count, size = int(heading[2]), int(heading[3])
            if first := _CELL_ARRAY.match(self._content, heading.end()):  # version 5
                offsets, position = self._array(first.end(), count, first[1])
                second = next(_CELL_ARRAY.finditer(self._content, position))
                indices, position = self._array(second.end(), size, second[1])
                found = [indices[start:end] for start, end in pairwise(offsets)]
            else:
                indices, position = self._array(heading.end(), size, b"int")
                found, start = [], 0
                while start < size:
                    found.append(indices[start + 1 : start + 1 + indices[start]])
                    start += 1 + len(found[-1])
            cells[heading[1].decode().upper()] = found
        if "CELLS" not in cells:
            return Cells(*(cells.get(kind, []) for kind in ("LINES", "POLYGONS", "TRIANGLE_STRIPS")))
        if heading is None or heading[1].upper() != b"CELL_TYPES":
            raise InputError("truncated or damaged: the CELLS have no CELL_TYPES")
        return Cells.of_vtk(self._array(heading.end(), int(heading[2]), b"int")[0], cells["CELLS"])

    def rewrite(self, points: np.ndarray, path: Path) -> None:
        """Write the same file with other points."""
        block = _points_block(points, binary=self._binary)
        path.write_bytes(self._content[: self._span[0]] + block + self._content[self._span[1] :])


def _points_block(points: np.ndarray, *, binary: bool) -> bytes:
    heading = f"POINTS {len(points)} double\n".encode()
    return heading + (points.astype(">f8").tobytes() if binary else _text_rows(points))


def _text_rows(array: np.ndarray) -> bytes:
    return "".join(" ".join(map(repr, row)) + "\n" for row in array.tolist()).encode()


def write_polydata(points: np.ndarray, cells: np.ndarray, path: Path) -> None:
    content = b"# vtk DataFile Version 3.0\nlddmm_torch\nASCII\nDATASET POLYDATA\n" + _points_block(
        points, binary=False
    )
    if len(cells):
        counted = np.insert(cells, 0, cells.shape[1], axis=1)
        content += f"{'LINES' if cells.shape[1] == 2 else 'POLYGONS'} {len(cells)} {counted.size}\n".encode()
        content += _text_rows(counted)
    path.write_bytes(content)
