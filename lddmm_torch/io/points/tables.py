"""Points in a table: which columns hold them, in what order, frame and unit."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from unicodedata import normalize

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.points.point_file import Frame, PointFile, spell
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.text.numerals import is_missing, is_number
from lddmm_torch.io.text.tables import Table, column_name, parse_table, write_table
from lddmm_torch.io.text.units import is_pixels, millimetres

_SLICER_FRAMES: dict[str, Frame] = {"RAS": "ras", "0": "ras", "LPS": "lps", "1": "lps"}
_FCSV_STATUS = 14  # the column, which has no heading, in which 2 marks a point that has been placed
_TOTALS = ("total", "sum", "mean", "average")
_COUNTERS = ("", "id", "index", "label", "name", "n", "no", "no.", "number", "landmark", "point", "unnamed:_0")
_SYNONYMS = {"column": "col", "cols": "col", "columns": "col", "rows": "row", "slice": "plane", "depth": "plane"}
# The headings of x, y and z, and the frame that they imply. The first that a table has counts.
_HEADINGS: dict[str, Frame | None] = {
    "l p s": "lps",
    "r a s": "ras",
    "x y z": None,
    "x y": None,
    "pxl_col_in_fullres pxl_row_in_fullres": "pixel",  # Visium
    "col row plane": "pixel",
    "col row z": "pixel",
    "col row": "pixel",
    "axis_2 axis_1 axis_0": "pixel",  # napari
    "axis_1 axis_0": "pixel",
    "centroid_2 centroid_1 centroid_0": "pixel",  # scikit-image
    "centroid_1 centroid_0": "pixel",
    "i j k": "pixel",
    "l p": "lps",
    "r a": "ras",
}


def _is_unit(text: str) -> bool:
    return is_pixels(text) or millimetres(text) is not None


def _name_and_note(heading: str) -> tuple[str, str]:
    """The name and the unit or frame in "X (um)", "x_mm", "x/px" or "Centroid X µm"."""
    heading = normalize("NFKC", heading)  # full-width brackets
    found = re.fullmatch(r"(.*?)\s*[(\[](?:in )?(.*)[)\]]", heading)
    if not found and (last := re.fullmatch(r"(.+?)(?: in |[\s_./-]+)([^\s_./-]+)", heading)) and _is_unit(last[2]):
        found = last
    name, note = (column_name(found[1]), found[2].strip()) if found else (column_name(heading), "")
    name = re.sub(r"^(?:centroid|position|pos|coord)_(?=[xyz]$)|(?<=^[xyz])_(?:position|pos|coord)$", "", name)
    return _SYNONYMS.get(name, name), note


def _likely_headings(text: str) -> list[str]:
    """What to look for, so that the header is found below any title."""
    lines = [set(re.split(r'[\s,;|"]+', line)) for line in text[:8192].lower().replace("-", "_").split("\n")]
    return next((key for key in _HEADINGS if any(set(key.split()) <= line for line in lines)), "x y").split()


def _named_columns(table: Table) -> tuple[list[int], Frame | None] | None:
    names = [_name_and_note(heading)[0] for heading in table.header]
    if "axis_3" in names:
        raise InputError("has more than three axes; keep the columns of space alone, headed x, y and z")
    for headings, frame in _HEADINGS.items():
        # Beside x_px and x_mm, a plain x is the coordinate.
        candidates = table.columns if set(headings.split()) <= set(table.columns) else names
        if set(wanted := headings.split()) <= set(candidates):
            if twice := [name for name in wanted if candidates.count(name) > 1]:
                raise InputError(f"more than one column is called {twice[0]!r}")
            is_ants = wanted[0] == "x" and "t" in names
            return [candidates.index(name) for name in wanted], "lps" if is_ants else frame
    return None


def _coordinate_columns(table: Table) -> tuple[list[int], Frame | None]:
    if named := _named_columns(table):
        return named
    if not table.header and len(table.rows[0]) == 6 and re.fullmatch(r"[ACGT]{8,}-\d+", table.rows[0][0]):
        return [5, 4], "pixel"  # Visium's older list of spots, each with its barcode
    shares = {
        index: sum(map(is_number, cells)) / sum(not is_missing(cell) for cell in cells)
        for index, cells in enumerate(zip(*table.rows, strict=True))
        if any(map(is_number, cells)) and not (table.header and table.columns[index] in _COUNTERS)
    }
    columns = [index for index, share in shares.items() if share > 0.5]
    if len(columns) < 2:
        table.numbers(list(shares))  # names the cell that spoils a column
    elif len(columns) == 2 and (mixed := [index for index in shares if index > columns[0] and index not in columns]):
        message = (
            f"{table.name}: the points are taken as 2D, because column {mixed[0] + 1} holds text among its numbers"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    if len(columns) not in (2, 3):
        raise InputError(f"has {len(columns)} column(s) of numbers; head those with the coordinates x, y and z")
    counts = [row[columns[0]] for row in table.rows]
    if len(columns) == 3 and len(counts) > 4 and counts in ([str(i + k) for i in range(len(counts))] for k in (0, 1)):
        message = f"{table.name}: the first column is taken as x; if it only counts the rows, add the header id,x,y"
        warnings.warn(message, InputWarning, stacklevel=1)
    return columns, None


def _scale_and_frame(name: str, notes: list[str]) -> tuple[list[float] | None, Frame | None]:
    """The millimetres in each column's unit, and the frame, as far as the notes on the columns state them."""
    stated = [note for note in notes if _is_unit(note)]
    frames = {_SLICER_FRAMES[note.upper()] for note in notes if note.upper() in ("RAS", "LPS")}
    if unknown := [note for note in notes if note.upper() not in ("", "-", "RAS", "LPS") and not _is_unit(note)]:
        message = f"{name}: the unit {unknown[0]!r} is not known, so it is not converted"
        warnings.warn(message, InputWarning, stacklevel=1)
    if not stated:
        return None, frames.pop() if len(frames) == 1 else None
    if all(map(is_pixels, stated)):
        return None, "pixel"
    if any(map(is_pixels, stated)):
        raise InputError("some coordinates are in pixels and others in a unit of length")
    return [millimetres(note) or millimetres(stated[0]) or 1.0 for note in notes], None


def _without_totals(table: Table) -> Table:
    if len(table.rows) < 3 or table.rows[-1][0].lower().rstrip(":") not in _TOTALS:
        return table
    message = f"{table.name}: line {table.lines[-1]} is taken as a row of totals, and left out"
    warnings.warn(message, InputWarning, stacklevel=1)
    return replace(table, rows=table.rows[:-1], lines=table.lines[:-1])


def _unplaced(table: Table, is_fcsv: bool) -> list[bool]:
    """3D Slicer lists the points that were skipped too, with whatever position they last had."""
    if (column := table.index("defined")) is not None:
        return [row[column].lower() in ("0", "false") for row in table.rows]
    has_status = is_fcsv and len(table.header) in (0, _FCSV_STATUS)
    return [has_status and row[_FCSV_STATUS : _FCSV_STATUS + 1] in (("0",), ("1",), ("3",)) for row in table.rows]


def open_point_table(path: Path, text: str) -> PointFile:
    table, is_fcsv = parse_table(text, str(path), _likely_headings(text)), has_suffix(path, ".fcsv")
    if not table.rows:
        raise InputError("holds no points")
    columns, frame = ([1, 2, 3], None) if is_fcsv and not table.header else _coordinate_columns(table)
    if is_fcsv:
        stated = re.search(r"(?i)#\s*CoordinateSystem\s*=\s*(\w+)", text)
        if (frame := _SLICER_FRAMES.get(stated[1].upper() if stated else "RAS")) is None:
            raise InputError("the CoordinateSystem must be LPS or RAS")
    notes = [_name_and_note(table.header[c])[1] if c < len(table.header) else "" for c in columns]
    below = [table.rows[0][column].strip("()[]") for column in columns]
    if unit_rows := table.rows[: all(cell == "-" or _is_unit(cell) for cell in below)]:
        pairs = list(zip(notes, below, strict=True))
        if any(_is_unit(note) and _is_unit(cell) and millimetres(note) != millimetres(cell) for note, cell in pairs):
            raise InputError("the headings and the row below them state different units")
        notes = [note if cell == "-" else cell for note, cell in pairs]
    scale, noted_frame = _scale_and_frame(table.name, notes)
    frame = noted_frame or (None if scale and frame == "pixel" else frame)
    table = _without_totals(replace(table, rows=table.rows[len(unit_rows) :], lines=table.lines[len(unit_rows) :]))
    stored = table.numbers(columns) * (scale or 1.0)
    stored[_unplaced(table, is_fcsv)] = np.nan
    if len(lacking := np.flatnonzero(np.isnan(stored).any(axis=1) & ~np.isnan(stored).all(axis=1))):
        raise InputError(f"line {table.lines[lacking[0]]} lacks a coordinate")

    def rewrite(moved: np.ndarray, target: Path, more: tuple[str, np.ndarray] | None = None) -> None:
        rows, mark = [list(row) for row in table.rows], table.number_style(columns).mark
        for row, point in zip(rows, moved / (scale or 1.0), strict=True):
            for column, value in zip(columns, point, strict=True):
                row[column] = row[column] if np.isnan(value) else spell(value).replace(".", mark)
        lines = [list(table.header), *map(list, unit_rows), *rows]
        if more:
            lengths = more[1] / (scale or [1.0])[0]
            cells = [_free_name(more[0], table), *(row[columns[0]] for row in unit_rows)]
            cells += ["NA" if np.isnan(length) else f"{length:.4g}".replace(".", mark) for length in lengths]
            width = max(map(len, lines))
            lines = [[*line, *[""] * (width - len(line)), cell] for line, cell in zip(lines, cells, strict=True)]
        write_table(target, lines[0], lines[1:], delimiter=table.delimiter, preamble=table.preamble)

    def with_column(name: str, lengths: np.ndarray) -> Callable[[np.ndarray, Path], None]:
        return partial(rewrite, more=(name, lengths))

    # Where no heading tells the coordinates, a reader would take one more column of numbers for another axis.
    has_room = not is_fcsv and _named_columns(table) is not None
    return PointFile(
        path,
        stored,
        frame,
        rewrite,
        has_unit=scale is not None,
        with_column=with_column if has_room else None,
        table=table,
    )


def _free_name(name: str, table: Table) -> str:
    names = (name + f"_{number}" * (number > 1) for number in itertools.count(1))
    return next(name for name in names if name not in table.columns)
