"""The verdict on a registration and its expected error, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

Grade = Literal["good", "doubtful", "failed"]
GRADES: tuple[Grade, ...] = "good", "doubtful", "failed"


class ExpectedError(NamedTuple):
    """How far the true counterparts lie from those that were found, across the subject, in the moving image's units.

    Attributes:
        median, percentile_90: half of the points should be within the first, and nine in ten within the second.
    """

    median: float
    percentile_90: float

    def in_words(self, unit: str) -> str:
        median, high = (f"{float(f'{value:.2g}'):g}" for value in self)
        return f"{median} {unit} (90% within {high} {unit})"

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> Self | None:
        return cls(**record["expected_error"]) if "expected_error" in record else None


class Verdict(str):
    """The word "good", "doubtful" or "failed", with what led to it. docs/troubleshooting.md explains each reason.

    Attributes:
        reasons: sentences that say what is wrong, and what to try next. A good result has none.
        figures: the measurements behind them, by name.
    """

    __slots__ = "figures", "reasons"
    reasons: tuple[str, ...]
    figures: Mapping[str, float]

    def __new__(cls, grade: Grade, reasons: Sequence[str] = (), figures: Mapping[str, float] | None = None) -> Self:
        if grade not in GRADES:
            raise ValueError(f"a verdict is good, doubtful or failed, not {grade!r}")
        verdict = super().__new__(cls, grade)
        verdict.reasons, verdict.figures = tuple(reasons), dict(figures or {})
        return verdict

    def __reduce__(self) -> tuple[Any, ...]:
        return Verdict, (self.grade, self.reasons, self.figures)

    @property
    def grade(self) -> Grade:
        """The word alone."""
        return GRADES[GRADES.index(self)]

    def record(self) -> dict[str, Any]:
        """Its entries in result.json."""
        return {"verdict": self.grade, "verdict_reasons": self.reasons, "verdict_figures": self.figures}

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> Self | None:
        """The verdict of a result.json. The first format had none."""
        grade = record.get("verdict")
        return None if grade is None else cls(grade, record["verdict_reasons"], record["verdict_figures"])
