"""The tables of a batch, of atlases and of a regression."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path, PurePosixPath

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.text.tables import Table, read_table
from lddmm_torch.studies.names import stem

ROLES = "fixed", "moving"
PARTS = "labels", "mask", "points"
_FILES = (*ROLES, *(f"{role}_{part}" for part in PARTS for role in ROLES))
_CHANNEL = re.compile(r"(fixed|moving)channel(\d*)")
_NOTHING = "", "na", "n/a", "#n/a", "nan", "none", "null", "-"  # how R, pandas and people leave a cell empty


@dataclass(frozen=True)
class Pair:
    """A row: its line in the table, its name, and the absolute path in each column that has one."""

    line: int
    name: str
    files: Mapping[str, Path]


def channels_of(files: Mapping[str, Path]) -> dict[str, list[Path]]:
    """The further images of each role in a row, in the order of their columns' numbers."""
    numbers = sorted({int(column.rpartition("_")[2]) for column in files if "_channel_" in column})
    if missing := [name for n in numbers for role in ROLES if (name := f"{role}_channel_{n}") not in files]:
        raise InputError(f"a channel needs both of its images, but {missing[0]} is empty")
    return {role: [files[f"{role}_channel_{number}"] for number in numbers] for role in ROLES}


def _rows(path: Path, required: Sequence[str], optional: Sequence[str]) -> Iterator[tuple[int, str, dict[str, str]]]:
    """The line, the name and the filled cells of each row."""
    table = read_table(path, columns=required)
    columns = _columns(table, required, optional)
    if not table.rows:
        raise InputError(f"{path}: has no rows below its header")
    for line, row in zip(table.lines, table.rows, strict=True):
        cells = {column: row[index] for column, index in columns.items()}
        yield (
            line,
            cells.pop("name", ""),
            {column: cell for column, cell in cells.items() if cell.lower() not in _NOTHING},
        )


def read_pairs(path: Path) -> list[Pair]:
    pairs, home = [], path.expanduser().absolute().parent
    for line, name, cells in _rows(path, ROLES, _FILES):
        name = name or "_to_".join(_called(cells.get(role, "nothing")) for role in ROLES[::-1])
        pairs.append(Pair(line, name, {column: _located(cell, home) for column, cell in cells.items()}))
    return pairs


def read_atlases(path: Path) -> list[Pair]:
    """As pairs that still lack their fixed image."""
    atlases, home = [], path.expanduser().absolute().parent
    for line, name, cells in _rows(path, ("image", "labels"), ("mask",)):
        if not cells.keys() >= {"image", "labels"}:
            raise InputError(f"{path}: line {line} needs both an image and its labels")
        files = {f"moving_{column}".removesuffix("_image"): _located(cell, home) for column, cell in cells.items()}
        atlases.append(Pair(line, name or _called(cells["image"]), files))
    return atlases


def read_observations(path: Path) -> tuple[list[Path], list[float]]:
    """The columns file and time."""
    table = read_table(path, columns=("file", "time"))
    column, times = table.required("file"), table.numbers([table.required("time")])[:, 0].tolist()
    for line, row, time in zip(table.lines, table.rows, times, strict=True):
        if row[column].lower() in _NOTHING or not math.isfinite(time):
            raise InputError(f"{path}: line {line} needs both a file and a time")
    return [_located(row[column], path.expanduser().absolute().parent) for row in table.rows], times


def _key(column: str) -> str:
    """The same for "Fixed Label", "fixedLabels" and "fixed_labels"."""
    return re.sub(r"[\W_]", "", column).removesuffix("s")


def _columns(table: Table, required: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    known, found = {_key(column): column for column in ("name", *required, *optional)}, {}
    for index, (heading, key) in enumerate(zip(table.header, map(_key, table.columns), strict=True)):
        if required == ROLES and (channel := _CHANNEL.fullmatch(key)):
            known[key] = f"{channel[1]}_channel_{int(channel[2] or 1)}"
        if key in known and known[key] in found:
            raise InputError(f"{table.name}: more than one column is called {known[key]!r}")
        if key in known:
            found[known[key]] = index
        elif close := get_close_matches(key, known, n=1, cutoff=0.7):
            message = f"{table.name}: the column {heading!r} is ignored; did you mean {known[close[0]]!r}?"
            warnings.warn(message, InputWarning, stacklevel=1)
    if not found.keys() >= set(required):
        seen = ", ".join(table.header) or "no header"
        raise InputError(f"{table.name}: needs a header with the columns {' and '.join(required)}, but has {seen}")
    return found


def _called(cell: str) -> str:
    """From the row alone, so that adding a row renames no other. Studies often tell subjects apart by folder only."""
    path = PurePosixPath(cell.replace("\\", "/"))
    return f"{path.parent.name}_{stem(path)}".lstrip("._")


def _located(cell: str, home: Path) -> Path:
    path = home / os.path.expanduser(cell)  # noqa: PTH111  (Path's raises for an unknown user)
    from_windows = "\\" in cell and not os.path.exists(path)  # noqa: PTH110  (Path's raises for too long a name)
    return home / cell.replace("\\", "/") if from_windows else path
