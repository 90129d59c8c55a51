"""Stanford PLY. meshio refuses its edges, textures and coloured faces; here all but the vertices is copied."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.meshes.cells import Cells

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
_AXES, _NORMALS = ("x", "y", "z"), ("nx", "ny", "nz")


class Ply:
    has_directions = False  # normals are dropped, and viewers compute them anew

    def __init__(self, content: bytes) -> None:
        if not (end := re.search(rb"\nend_header[ \t]*\r?\n", content)):
            raise InputError("truncated or damaged: the header does not end")
        header, body = content[: end.start()].decode("latin-1"), content[end.end() :]
        self._start, *self._elements = re.split(r"\n(?=element\s)", header.replace("\r", ""))
        self._text, self._order = "format ascii" in self._start, ">" if "big_endian" in self._start else "<"
        name, count, properties = self._parse(self._elements[0])
        if name != "vertex" or any(len(words) != 2 for words in properties):
            raise InputError("does not begin with plain vertices")
        dtype = np.dtype([(key, "f8" if self._text else self._dtype(kind)) for kind, key in properties])
        if self._text:
            *rows, self._rest = re.split(rb"\n\s*", body.lstrip() + b"\n", maxsplit=count)
            self._vertices = np.array(b" ".join(rows).split(), float).reshape(count, len(properties)).view(dtype)[:, 0]
        else:
            self._vertices, self._rest = np.frombuffer(body, dtype, count), body[count * dtype.itemsize :]
        self.points = np.stack([self._vertices[axis] for axis in _AXES], axis=1).astype(float)

    def _dtype(self, kind: str) -> str:
        return self._order + np.dtype(_TYPES.get(kind, kind)).str[1:]

    @staticmethod
    def _parse(element: str) -> tuple[str, int, list[list[str]]]:
        """The name, the count, and the words after each "property"."""
        first, *others = (line.split() for line in element.split("\n"))
        return first[1], int(first[2]), [words[1:] for words in others if words[:1] == ["property"]]

    def _reader(self) -> Callable[[str, int], list[float]]:
        """A function that takes the next values of a type from what follows the vertices."""
        words, position = iter(self._rest.split() if self._text else ()), 0
        dtypes = {kind: np.dtype(self._dtype(kind)) for kind in _TYPES}

        def take(kind: str, count: int) -> list[float]:
            nonlocal position
            if self._text:
                return np.fromiter(map(float, islice(words, count)), float, count).tolist()
            values = np.frombuffer(self._rest, dtypes.get(kind) or self._dtype(kind), count, position)
            position += values.nbytes
            return values.tolist()

        return take

    def cells(self) -> Cells:
        cells, take = Cells([], [], []), self._reader()
        for name, count, properties in map(self._parse, self._elements[1:]):
            for _ in range(count if properties else 0):
                row = {p[-1]: take(p[-2], int(take(p[1], 1)[0]) if p[0] == "list" else 1) for p in properties}
                corners = row.get("vertex_indices") or row.get("vertex_index") or []
                if name == "face":
                    cells.polygons.append(corners)
                elif name == "edge":
                    cells.lines.append(corners or row["vertex1"] + row["vertex2"])
                elif name == "tristrips":  # −1 ends a strip
                    parts = np.split(corners, np.flatnonzero(np.array(corners) < 0))
                    cells.strips.extend(part[part >= 0] for part in parts)
        return cells

    def rewrite(self, points: np.ndarray, path: Path) -> None:
        _, count, properties = self._parse(self._elements[0])
        kinds = {key: "double" if key in _AXES else kind for kind, key in properties if key not in _NORMALS}
        moved = dict(zip(_AXES, points.T, strict=True))
        columns = [moved[key] if key in moved else self._vertices[key] for key in kinds]
        if self._text:
            rows = np.transpose(columns).tolist()
            block = "".join(" ".join(repr(value).removesuffix(".0") for value in row) + "\n" for row in rows).encode()
        else:
            block = np.rec.fromarrays(columns, [(key, self._dtype(kind)) for key, kind in kinds.items()]).tobytes()
        vertices = [f"element vertex {count}", *(f"property {kind} {key}" for key, kind in kinds.items())]
        header = "\n".join([self._start, *vertices, *self._elements[1:], "end_header\n"])
        path.write_bytes(header.encode("latin-1") + block + self._rest)
