"""CSV and its relatives, as spreadsheets and people save them."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, naming
from lddmm_torch.io.text.decoding import read_text
from lddmm_torch.io.text.numerals import NumberStyle, is_missing, is_number

_DELIMITERS = "\t;,| "  # in order of preference
_SNIFFED_ROWS = 100
_FORMULA = re.compile(r"'*[\s]*[=+\-@]")
_NO_COMMENT = re.compile(r"#(\d+|N/A|[A-Z/0]+[!?])")  # a label such as #3, or a spreadsheet's error
_INVISIBLE = "\ufeff\u200b \t\n\N{NO-BREAK SPACE}"

Row = tuple[int, list[str]]  # the line that it starts on, and its cells


def column_name(cell: str) -> str:
    """A heading in lower case, without a unit in brackets, and with _ between words: "X (mm)" is "x"."""
    return re.sub(r"[-\s_]+", "_", re.sub(r"\s*[(\[].*[)\]]$", "", cell).strip("# ").lower())


@dataclass(frozen=True)
class Table:
    """Trimmed cells of text. Blank rows and comments are gone, and all rows are equally long.

    Attributes:
        header: the headings as they were written; empty if there are none.
        lines: the line of the file on which each row starts.
        preamble: the lines above the header, or above the first row.
    """

    name: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    delimiter: str = ","
    preamble: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The headings, each as `column_name` gives it."""
        return tuple(map(column_name, self.header))

    def index(self, column: str) -> int | None:
        if self.columns.count(column) > 1:
            raise InputError(f"{self.name}: more than one column is called {column!r}")
        return self.columns.index(column) if column in self.columns else None

    def required(self, heading: str) -> int:
        """The index of the column that a user has named."""
        if (index := self.index(column_name(heading))) is None:
            raise InputError(f"{self.name}: has no column {heading!r}, but {', '.join(self.header) or 'no header'}")
        return index

    def records(self) -> list[dict[str, str]]:
        """Each row by the names of its columns. Columns with no name are left out."""
        named = {column: self.index(column) or 0 for column in self.columns if column}
        return [{column: row[index] for column, index in named.items()} for row in self.rows]

    def number_style(self, indices: Sequence[int]) -> NumberStyle:
        return NumberStyle((row[index] for row in self.rows for index in indices), self.delimiter)

    def numbers(self, indices: Sequence[int]) -> np.ndarray:
        """The values of some columns, of shape (rows, columns). Empty and NA cells are NaN."""
        style, values = self.number_style(indices), []
        for line, row in zip(self.lines, self.rows, strict=True):
            try:
                values.append([style.value(row[index]) for index in indices])
            except ValueError as error:
                raise InputError(f"{self.name}: line {line}: {error}") from None
        return np.array(values, dtype=np.float64).reshape(len(values), len(indices))


def _cell(text: str) -> str:
    text = text.strip(_INVISIBLE)
    if text.startswith('="') and text.endswith('"'):  # how exports keep a spreadsheet from changing a value
        return text[2:-1]
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _check_quotes(lines: list[str], raw: list[str], delimiter: str, line: int, name: str) -> None:
    """A row whose cell runs past the end of a line: a stray quote does that, and swallows the rows below."""
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"line {line} opens a quote that is not closed; remove it, or close it") from None
    if len(raw) > 1 and any(part.count(delimiter) >= len(raw) - 1 for cell in raw for part in cell.split("\n")[1:]):
        message = f"{name}: quotes make one row of lines {line} to {line + len(lines) - 1}, which look like several"
        warnings.warn(message, InputWarning, stacklevel=1)


def _rows(text: str, delimiter: str, name: str | None = None) -> Iterator[Row]:
    """The rows that are not blank, without their trailing empty cells. Given the file's name, it checks quotes."""
    text = re.sub(r"(?m)^ +", "", text.replace("\t", " ")) if delimiter == " " else text
    lines = io.StringIO(text + "\n").readlines()
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for raw in reader:
        if name and any("\n" in cell for cell in raw):
            _check_quotes(lines[line - 1 : reader.line_num], raw, delimiter, line, name)
        cells = [_cell(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells
        line = reader.line_num + 1


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _NO_COMMENT.fullmatch(cells[0])


def _is_header(cells: list[str], wanted: Sequence[str]) -> bool:
    return bool(wanted) and set(wanted) <= set(map(column_name, cells))


def _fitness(rows: list[Row], wanted: Sequence[str]) -> tuple[bool, bool, float]:
    """How much like a table a delimiter makes the text look."""
    body = [cells for _, cells in rows if not _is_comment(cells)]
    split = [cell for cells in body if len(cells) > 1 for cell in cells]
    most_rows_split = 2 * sum(len(cells) > 1 for cells in body) >= len(body)
    has_header = any(_is_header(cells, wanted) for _, cells in rows) and (bool(split) or len(wanted) == 1)
    return has_header, most_rows_split and bool(split), sum(map(is_number, split)) / max(len(split), 1)


def _splits_headings(rows: list[Row], wanted: Sequence[str]) -> bool:
    """Whether spaces find a header only by cutting up headings such as "Centroid X", into more than any row has."""
    header = next((number for number, (_, cells) in enumerate(rows[:-1]) if _is_header(cells, wanted)), None)
    widths = [len(cells) - (cells[0] == "#") for _, cells in rows[header:]]
    return header is not None and widths[0] >= max(widths[1:]) + len(wanted)


def _delimiter(text: str, wanted: Sequence[str]) -> str:
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return stated[1]
    fitness = {mark: _fitness(list(islice(_rows(text, mark), _SNIFFED_ROWS)), wanted) for mark in _DELIMITERS}
    if not any(has_header or splits for has_header, splits, _ in fitness.values()):
        return ","
    if _splits_headings(list(islice(_rows(text, " "), _SNIFFED_ROWS)), wanted):
        fitness[" "] = False, *fitness[" "][1:]
    if fitness[" "][2] < 0.5 and any(fitness[mark][:2] >= fitness[" "][:2] for mark in _DELIMITERS[:-1]):
        del fitness[" "]  # spaces inside text
    return max(fitness, key=fitness.__getitem__)


def _find_start(rows: list[Row], wanted: Sequence[str]) -> tuple[int, bool]:
    """Which row begins the table, below any title, and whether it is a header."""
    for number, (_, cells) in enumerate(rows[:_SNIFFED_ROWS]):
        if _is_header(cells, wanted):
            return number, True
    body = [(number, cells) for number, (_, cells) in enumerate(rows[:_SNIFFED_ROWS]) if not _is_comment(cells)]
    if not body:
        raise InputError("holds no rows")
    width = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0][0]
    # Only words can be a title. A short row of numbers is data, and its gap is reported when it is read.
    number, first = next((n, cells) for n, cells in body if len(cells) >= min(width, 2) or is_number(cells[0]))
    return number, not any(is_number(cell) for cell in first) and not all(map(is_missing, first))


def _warn_of_skipped(comments: list[Row], body: list[Row], width: int, name: str) -> None:
    """A row may start with # because its label does, and not because it is meant to be left out."""
    least = max(2, min((len(cells) for _, cells in body), default=2))
    numeric = bool(body) and all(any(map(is_number, cells)) for _, cells in body[:_SNIFFED_ROWS])
    lines = [
        line
        for line, cells in comments
        if cells[0] != "#" and least <= len(cells) <= width and (not numeric or any(map(is_number, cells)))
    ]
    if lines:
        which = f"line {lines[0]}" + f" and {len(lines) - 1} more" * (len(lines) > 1)
        message = f"{name}: skipped {which} as a comment; remove the leading # if it is a row"
        warnings.warn(message, InputWarning, stacklevel=1)


def parse_table(text: str, name: str, columns: Sequence[str] = ()) -> Table:
    with naming(name, "a table"):
        delimiter = _delimiter(text, columns)
        rows = [row for row in _rows(text, delimiter, name) if row[0] > 1 or not row[1][0].lower().startswith("sep=")]
        start, has_header = _find_start(rows, columns)
    header = rows[start][1] if has_header else []
    if delimiter == " " and header[:1] == ["#"] and all(len(cells) < len(header) for _, cells in rows[start + 1 :]):
        header = ["#" + header[1], *header[2:]]  # as NumPy writes it, where the mark heads no column
    body = [row for row in rows[start + has_header :] if not _is_comment(row[1]) and row[1] != header]
    width = max([len(header), *(len(cells) for _, cells in body)])
    if header and not _is_comment(header) and width > len(header):
        line = next(line for line, cells in body if len(cells) > len(header))
        hint = "; with decimal commas, separate the cells by semicolons" * (delimiter == ",")
        raise InputError(f"{name}: line {line} has more cells than the header has names{hint}")
    below = rows[start + 1 :] if has_header else rows
    _warn_of_skipped([row for row in below if _is_comment(row[1]) and row[1] != header], body, width, name)
    padded = tuple((*cells, *[""] * (width - len(cells))) for _, cells in body)
    preamble = tuple(text.split("\n", rows[start][0])[: rows[start][0] - 1])
    return Table(name, tuple(header), padded, tuple(line for line, _ in body), delimiter, preamble)


def read_table(path: PathLike, *, columns: Sequence[str] = ()) -> Table:
    """Read cells separated by commas, semicolons, tabs, bars or spaces.

    The header is the first row that has all of `columns` (as `column_name` spells them). Failing that, it is the
    first row below any title, if it holds no number.
    """
    return parse_table(read_text(Path(path)), str(path), columns)


def _as_text(value: object) -> str:
    text = "" if value is None else str(value)
    text = text.encode(errors="surrogateescape").decode(errors="backslashreplace")  # a file name need not be UTF-8
    is_formula = isinstance(value, str | Path) and _FORMULA.match(text) and text != "-" and not is_number(text)
    return "'" + text if is_formula else text


def write_table(
    path: PathLike,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    delimiter: str = ",",
    preamble: Sequence[str] = (),
) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading ', which reading removes."""
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_as_text(line) + "\n" for line in preamble)
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerows(map(_as_text, row) for part in ([header] if header else [], rows) for row in part)
