"""The table and the page that sum up a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lddmm_torch.io.output import RECORD, write_record
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.studies.entry import PREVIEW, Row
from lddmm_torch.studies.folders import PAGE, TABLE, VERSION

RESERVED = TABLE, PAGE, RECORD
_FIGURES = "dice", "match", "folded_voxels", "least_jacobian", "greatest_jacobian"
_ERRORS = "expected_error_median", "expected_error_percentile_90"


@dataclass(frozen=True)
class Outcome:
    """The rows of a study, and how many of them an earlier run had finished."""

    rows: Sequence[Row]
    kept: int

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row.error]

    @property
    def doubtful(self) -> list[Row]:
        return [row for row in self.rows if row.verdict == "doubtful"]

    def __str__(self) -> str:
        failed = len(self.failures)
        return f"{len(self.rows) - self.kept - failed} registered, {self.kept} already finished, {failed} failed"


def worst_first(rows: Sequence[Row]) -> tuple[list[Row], str]:
    """Failures, then the rest by their verdict and by a score; and the name of that score."""
    done = [row for row in rows if not row.error]
    scored = sum(row.dice is not None for row in done)
    if done and scored == len(done):
        done.sort(key=lambda row: row.dice or 0)
    else:
        done.sort(key=lambda row: min(row.match or 0, 1 if row.dice is None else row.dice))
    done.sort(key=lambda row: ("doubtful", None, "good").index(row.verdict))
    score = "match" if not scored else "Dice" if scored == len(done) else "the lower of Dice and match"
    return [*(row for row in rows if row.error), *done], score


def write_summary(
    folder: Path,
    kind: str,
    rows: Sequence[Row],
    record: Mapping[str, Any],
    *,
    reports: bool,
    views: Sequence[Any] = (),
    on_failure: str = "",
) -> None:
    """Write the table, the page and result.json. `views` are pictures for the top of the page.

    `on_failure` tells the reader what has become of the rows that failed.
    """
    from lddmm_torch.report.templating import write_page

    inputs = list(dict.fromkeys(column for row in rows for column in row.inputs))
    lines = (
        [
            row.name,
            "failed" if row.error else "ok",
            row.folder if row.has_result else "",
            *(round(value, 6) if (value := getattr(row, figure)) else value for figure in _FIGURES),
            "; ".join(row.warnings),
            row.error,
            row.verdict,
            " ".join(row.reasons),
            *map(row.inputs.get, inputs),
            *([round(value, 6) for value in row.expected_error] if row.expected_error else [None, None]),
        ]
        for row in rows
    )
    header = ["name", "status", "folder", *_FIGURES, "warnings", "error", "verdict", "reasons", *inputs, *_ERRORS]
    write_table(folder / TABLE, header, lines)
    ranked, score = worst_first(rows)
    shown = {"title": kind.capitalize(), "rows": ranked, "score": score, "views": views, "reports": reports}
    write_page("study.html", folder / PAGE, {**shown, "table": TABLE, "preview": PREVIEW, "on_failure": on_failure})
    failed = [row.name for row in rows if row.error]
    doubtful = [row.name for row in rows if row.verdict == "doubtful"]
    write_record(folder, kind, VERSION, {**record, "registrations": len(rows), "failed": failed, "doubtful": doubtful})
