"""Reading files of points, and writing them again with the points moved."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.landmarks import ELASTIX_START, open_elastix, open_markups, open_tps
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.numerals import is_missing, is_number
from lddmm_torch.io.point_file import Frame, PointFile, spell
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming
from lddmm_torch.io.tables import Table, parse_table, write_table
from lddmm_torch.io.text import read_text
from lddmm_torch.transforms.slices import into_plane, plane_of

POINT_SUFFIXES = (".csv", ".tsv", ".txt", ".pts", ".xyz", ".dat", ".npy", ".fcsv", ".json", ".tps")
_SLICER_FRAMES: dict[str, Frame] = {"RAS": "ras", "0": "ras", "LPS": "lps", "1": "lps"}
_UNITS = ("mm", "px", "pixels", "-")
_TOTALS = ("total", "sum", "mean", "average")
_COUNTERS = ("", "id", "index", "label", "name", "n", "no", "no.", "number", "landmark", "point", "unnamed:_0")


def is_point_file(path: PathLike) -> bool:
    return has_suffix(path, *POINT_SUFFIXES)


def _coordinate_columns(table: Table) -> tuple[list[int], Frame | None]:
    def named(names: str) -> list[int]:
        found = [table.index(name) for name in names]
        return [] if None in found else [index or 0 for index in found]

    if columns := named("lps") or named("ras"):  # 3D Slicer's tables
        return columns, "lps" if named("lps") else "ras"
    if columns := named("xyz") or named("xy"):
        return columns, "lps" if named("t") else None  # the column t is the mark of ANTs
    columns = [
        index
        for index, cells in enumerate(zip(*table.rows, strict=True))
        if 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)
        and not (table.header and table.columns[index] in _COUNTERS)
    ]
    if len(columns) not in (2, 3):
        raise InputError(f"has {len(columns)} column(s) of numbers; head those with the coordinates x, y and z")
    counts = [row[columns[0]] for row in table.rows]
    if len(columns) == 3 and len(counts) > 4 and counts in ([str(i + k) for i in range(len(counts))] for k in (0, 1)):
        message = f"{table.name}: the first column is taken as x; if it only counts the rows, add the header id,x,y"
        warnings.warn(message, InputWarning, stacklevel=1)
    return columns, None


def _only_points(table: Table, columns: list[int]) -> Table:
    """Without a row of units under the header, or of totals at the end."""
    start = int(all(table.rows[0][column].strip("()[]").lower() in _UNITS for column in columns))
    end = len(table.rows)
    if end > 2 and table.rows[-1][0].lower().rstrip(":") in _TOTALS:
        end -= 1
        message = f"{table.name}: line {table.lines[-1]} is taken as a row of totals, and left out"
        warnings.warn(message, InputWarning, stacklevel=1)
    return replace(table, rows=table.rows[start:end], lines=table.lines[start:end])


def _open_table(path: Path, text: str) -> PointFile:
    table = parse_table(text, str(path), ("x", "y"))
    if not table.rows:
        raise InputError("holds no points")
    if has_suffix(path, ".fcsv"):
        stated = re.search(r"(?i)#\s*CoordinateSystem\s*=\s*(\w+)", text)
        frame = _SLICER_FRAMES.get(stated[1].upper() if stated else "RAS")
        if frame is None:
            raise InputError("the CoordinateSystem must be LPS or RAS")
        columns = _coordinate_columns(table)[0] if table.header else [1, 2, 3]
    else:
        columns, frame = _coordinate_columns(table)
    table = _only_points(table, columns)
    stored = table.numbers(columns)
    if len(partial := np.flatnonzero(np.isnan(stored).any(axis=1) & ~np.isnan(stored).all(axis=1))):
        raise InputError(f"line {table.lines[partial[0]]} lacks a coordinate")

    def rewrite(moved: np.ndarray, target: Path) -> None:
        rows, mark = [list(row) for row in table.rows], table.number_style(columns).mark
        for row, point in zip(rows, moved, strict=True):
            for column, value in zip(columns, point, strict=True):
                row[column] = row[column] if np.isnan(value) else spell(value).replace(".", mark)
        write_table(target, table.header, rows, delimiter=table.delimiter, preamble=table.preamble)

    return PointFile(path, stored, frame, rewrite)


def _open_array(path: Path) -> PointFile:
    array = np.lib.format.open_memmap(path, mode="r")  # refuses pickles, and a header that outruns its file
    if array.dtype.kind not in "iuf" or array.ndim not in (2, 3):
        raise InputError(f"expected numbers of shape (N, d) or (specimens, N, d), not {array.dtype} {array.shape}")
    require_memory(8 * array.size, "reading it")
    shape, stored = array.shape, np.array(array, dtype=np.float64).reshape(-1, array.shape[-1])

    def rewrite(moved: np.ndarray, target: Path) -> None:
        with target.open("wb") as file:
            np.save(file, moved.reshape(shape))

    return PointFile(path, stored, None, rewrite, tuple(np.arange(len(stored)).reshape(-1, shape[-2] or 1)))


def read_point_file(path: PathLike) -> PointFile:
    """A file of points in any known format, ready to be written again with the points moved."""
    path = existing_file(path)
    with naming(path, "a file of points"):
        if has_suffix(path, ".npy"):
            return _open_array(path)
        text = read_text(path)
        if has_suffix(path, ".json"):
            return open_markups(path, text)
        if has_suffix(path, ".tps"):
            return open_tps(path, text)
        return open_elastix(path, text) if ELASTIX_START.match(text) else _open_table(path, text)


def with_frame(file: PointFile, frame: Frame | None = None) -> PointFile:
    """The file with its frame settled. One that states none is LPS by default, which in a picture is (column, row)."""
    if file.frame is not None:
        if frame not in (None, file.frame):
            raise InputError(f"{file.path}: the file says which frame it is in, so no other can be given")
        return file
    if frame is None and file.stored.shape[1] == 3:
        message = f"{file.path}: the file does not say whether it is RAS or LPS; it is taken as LPS, as by ITK and ANTs"
        warnings.warn(message, InputWarning, stacklevel=1)
    return replace(file, frame=frame or "lps")


def _landmarks(file: PointFile, points: np.ndarray) -> np.ndarray:
    if len(counts := sorted({len(rows) for rows in file.specimens})) > 1:
        raise InputError(f"{file.path}: the specimens have from {counts[0]} to {counts[-1]} landmarks")
    points = points[np.stack(file.specimens)] if file.specimens else points[None]
    if not points.size:
        raise InputError(f"{file.path}: holds no landmarks")
    missing = np.isnan(points).any(axis=-1)
    complete = ~missing.any(axis=1)
    if not complete.all():
        specimen, point = np.argwhere(missing)[0] + 1
        cause = f"{file.path}: point {point}{f' of specimen {specimen}' * (len(points) > 1)} is missing"
        if not complete.any():
            raise InputError(cause)
        count = np.count_nonzero(~complete)
        warnings.warn(f"{cause}; {count} specimen(s) with gaps are left out", InputWarning, stacklevel=1)
    return points[complete] if len(points) > 1 else points[0]


def read_points(path: PathLike) -> np.ndarray:
    """Landmarks (N, d), or (specimens, N, d) from a file with several. RAS if the format has a frame."""
    file = read_point_file(path)
    return _landmarks(file, file.stored if file.frame == "index" else file.in_world())


def read_image_points(path: PathLike, grid: Grid, *, frame: Frame | None = None) -> np.ndarray:
    """Landmarks (N, grid.ndim) in the world of the image on which they were placed."""
    file = with_frame(read_point_file(path), frame)
    points = _landmarks(file, file.in_world(grid))
    if points.ndim > 2:
        raise InputError(f"{path}: holds {len(points)} specimens, where one is needed")
    if points.shape[1] < grid.ndim:
        raise InputError(f"{path}: the points are 2D but the image is 3D")
    return into_plane(points, plane_of(grid))[:, :2] if points.shape[1] > grid.ndim else points
