"""VTK's XML unstructured grids. meshio knows neither their LZ4 compression nor their strips and polylines."""

from __future__ import annotations

import re
from base64 import b64decode, b64encode
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.meshes.cells import Cells

_APPENDED = re.compile(rb"<AppendedData\s+encoding\s*=\s*.(\w+).\s*>\s*_(.*)</AppendedData>", re.DOTALL)
_DECOMPRESSORS = {"vtkZLibDataCompressor": "zlib", "vtkLZMADataCompressor": "lzma", "vtkLZ4DataCompressor": "lz4.block"}


class Vtu:
    """A file's XML tree, with any appended arrays moved into their elements."""

    def __init__(self, content: bytes) -> None:
        appended = _APPENDED.search(content)
        self._root = ElementTree.fromstring(content[: appended.start()] + b"</VTKFile>" if appended else content)
        self._big_endian = self._root.get("byte_order") == "BigEndian"
        self._count, self._compressor = (
            self._dtype(self._root.get("header_type", "UInt32")),
            self._root.get("compressor"),
        )
        if appended:
            self._inline(appended[2], raw=appended[1] == b"raw")
        self._pieces = [p for p in self._root.iterfind("UnstructuredGrid/Piece") if int(p.attrib["NumberOfPoints"])]
        if not self._pieces:
            raise InputError("holds no unstructured grid with points")
        self._sizes = [int(piece.attrib["NumberOfPoints"]) for piece in self._pieces]
        self._coordinates = [piece.findall("Points/DataArray")[0] for piece in self._pieces]
        parts = [self._array(e).reshape(size, 3) for e, size in zip(self._coordinates, self._sizes, strict=True)]
        self.points = np.concatenate(parts).astype(float)
        self.has_directions = any({"Normals", "Vectors"} & set(e.attrib) for e in self._root.iterfind("*/Piece/*"))

    @property
    def space(self) -> bytes:
        """The frame that 3D Slicer notes, if it has."""
        found = self._root.find("*/FieldData/*[@Name='SPACE']")
        return b"" if found is None else self._array(found).tobytes().rstrip(b"\0")

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype("uint8" if name == "String" else name.lower()).newbyteorder(">" if self._big_endian else "<")

    def _header_bytes(self, block: bytes) -> int:
        """Before its data an array has its size; or if compressed, a count of blocks, two sizes, and one a block."""
        return self._count.itemsize * (3 + int(np.frombuffer(block, self._count, 1)[0]) if self._compressor else 1)

    def _inline(self, data: bytes, *, raw: bool) -> None:
        elements = self._root.findall(".//*[@format='appended']")
        ends = dict(pairwise([*sorted({int(element.attrib["offset"]) for element in elements}), len(data)]))
        for element in elements:
            start = int(element.attrib.pop("offset"))
            block = data[start : ends[start]]
            if raw:
                split = self._header_bytes(block)
                sizes = np.frombuffer(block[:split], self._count)
                block = block[: split + int(sizes[3:].sum() if self._compressor else sizes[0])]
                block = b64encode(block[:split]) + b64encode(block[split:]) if self._compressor else b64encode(block)
            element.attrib["format"], element.text = "binary", block.decode().strip()

    def _array(self, element: ElementTree.Element) -> np.ndarray:
        dtype, text = (
            self._dtype(element.attrib["type"]),
            "".join([element.text or "", *(e.tail or "" for e in element)]),
        )
        if element.get("format", "ascii") == "ascii":
            return np.array(text.split(), dtype)
        block = b"".join(map(b64decode, re.findall(r"[^=]+=*", "".join(text.split()))))  # padding may end the header
        start = self._header_bytes(block)
        sizes = np.frombuffer(block[:start], self._count).tolist()
        if not self._compressor:
            return np.frombuffer(block, dtype, sizes[0] // dtype.itemsize, start)
        if self._compressor not in _DECOMPRESSORS:
            raise InputError(f"the compression {self._compressor} is not known")
        module, edges = import_module(_DECOMPRESSORS[self._compressor]), np.cumsum([start, *sizes[3:]])
        limit = {"uncompressed_size": sizes[1]} if "LZ4" in self._compressor else {}
        return np.frombuffer(b"".join(module.decompress(block[a:b], **limit) for a, b in pairwise(edges)), dtype)

    def cells(self) -> Cells:
        types, corners = [], []
        for piece, first in zip(self._pieces, np.cumsum([0, *self._sizes]), strict=False):
            if int(piece.get("NumberOfCells", 0)):
                named = {element.get("Name"): element for element in piece.iterfind("Cells/DataArray")}
                indices, ends, kinds = (
                    self._array(named[name]).astype(int) for name in ("connectivity", "offsets", "types")
                )
                types += kinds.tolist()
                corners += np.split(indices + first, ends[:-1])
        return Cells.of_vtk(types, corners)

    def rewrite(self, points: np.ndarray, path: Path) -> None:
        for element, part in zip(self._coordinates, np.split(points, np.cumsum(self._sizes)[:-1]), strict=True):
            element.clear()  # of the ranges that VTK notes
            element.attrib.update(type="Float64", Name="Points", NumberOfComponents="3", format="ascii")
            element.text = "\n".join(" ".join(map(repr, point)) for point in part.tolist())
        ElementTree.ElementTree(self._root).write(path, "utf-8", xml_declaration=True)
