"""Numbers as people and spreadsheets spell them."""

from __future__ import annotations

import re
from collections.abc import Iterable

_DECORATION = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "'": None, "’": None})
_GROUPED_BY_SPACES = re.compile(r"[-+]?\d{1,3}(\s\d{3})+([.,]\d*)?")
_PLAIN = re.compile(r"-?\d+(\.(\d{4,}|\d\d?))?")  # nearly all cells of a large table; it needs no further look
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def _bare(cell: str) -> str:
    if _PLAIN.fullmatch(cell):
        return cell
    cell = cell.translate(_DECORATION).strip()
    return re.sub(r"\s", "", cell) if _GROUPED_BY_SPACES.fullmatch(cell) else cell


def decimal_marks(cell: str) -> str:
    """The decimal marks under which the cell is a number: none, one, or both as for 12 and 1,234."""
    if plain := _PLAIN.fullmatch(cell):
        return "." if plain[1] else ".,"
    cell = _bare(cell)
    return "".join(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(decimal_marks(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class NumberStyle:
    """The decimal mark that a table's cells prove, and whether they group thousands."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        proven, self.groups = set(), False
        for cell in cells:
            if len(marks := decimal_marks(cell)) == 1:
                proven.add(marks)
                self.groups |= ("," if marks == "." else ".") in cell
        self.is_proven = bool(proven)
        self.mark = "," if proven == {","} else "."
        self._semicolons = delimiter == ";"

    def value(self, cell: str) -> float:
        """Raises ValueError with the cause if the cell is not certainly one number."""
        if is_missing(cell):
            return float("nan")
        marks, mark, text = decimal_marks(cell), self.mark, _bare(cell)
        if not marks:
            raise ValueError(f"{cell[:40]!r} is not a number")
        if mark not in marks:
            raise ValueError(f"{cell!r} has a decimal comma, but other numbers have a decimal point")
        if not self.is_proven and self._semicolons and "," in text:  # semicolons are there to leave commas free
            mark = ","
        group = "," if mark == "." else "."
        if group in text and not self.groups:
            raise ValueError(f"{cell!r} is ambiguous; write decimal points, and no separator of thousands")
        return float(text.replace(group, "").replace(mark, "."))
