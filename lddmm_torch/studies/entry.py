"""One registration of a study: its folder, and the row that it gets in the summary."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lddmm_torch.errors import InputError, InputWarning, RegistrationError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.results.outputs import OUTPUTS, file_names
from lddmm_torch.images.results.verdict import ExpectedError, Verdict
from lddmm_torch.io.integrity import is_whole
from lddmm_torch.io.messages import one_line
from lddmm_torch.io.output import read_record, result_directory, write_record
from lddmm_torch.io.replacing import REPORT, Inputs
from lddmm_torch.io.transforms.results import REGISTRATION, VERSION
from lddmm_torch.studies.folders import finished, record_is_damaged, require_shared
from lddmm_torch.studies.workers import Lost, Workers

if TYPE_CHECKING:
    from lddmm_torch.images.results.result import RegistrationResult

PREVIEW = "preview.jpg"
_UNJUDGED = "an earlier release registered this, and gave no verdict; --overwrite registers it again"
_BINS, _SAMPLES = 32, 500_000
_LISTENING = threading.Lock()  # the warnings module has one state for all threads


@dataclass(frozen=True)
class Row:
    """A line of the summary. One with an error has figures only if its failed result was kept.

    Attributes:
        folder: relative to the study's.
        match: the correlation ratio of the warped image with the fixed one, from 0 to 1.
        verdict: None if the pair was not registered, or was by a release that gave no verdicts.
    """

    name: str
    folder: str
    inputs: Mapping[str, Path]
    error: str | None = None
    dice: float | None = None
    match: float | None = None
    folded_voxels: int | None = None
    least_jacobian: float | None = None
    greatest_jacobian: float | None = None
    warnings: tuple[str, ...] = ()
    verdict: str | None = None
    reasons: tuple[str, ...] = ()
    expected_error: ExpectedError | None = None

    @property
    def has_result(self) -> bool:
        return self.match is not None


@dataclass(frozen=True)
class Entry:
    """Where a registration goes, and the fingerprints of all that it depends on.

    Attributes:
        staging: a folder in which it waits until the rest of the study is whole, if it must.
    """

    name: str
    study: Path
    folder: str
    inputs: Mapping[str, Path]
    fingerprints: tuple[str, ...]
    outputs: tuple[str, ...]
    report: bool
    staging: Path | None = None

    @property
    def path(self) -> Path:
        return (self.staging or self.study) / self.folder

    def failed(self, error: object) -> Row:
        verdict = "failed" if isinstance(error, RegistrationError) else None
        return Row(self.name, self.folder, self.inputs, one_line(error), verdict=verdict)

    def finished(self) -> Row | None:
        """The row, unless the pair must be registered. A missing report is made from the state, if that is kept."""
        record = finished(self.path, REGISTRATION, VERSION, self.fingerprints)
        return None if record is None or ("state" not in self.outputs and self.lacks_report()) else self._row(record)

    def _row(self, record: Mapping[str, Any]) -> Row:
        least, greatest = record["jacobian_range"]
        figures = record.get("dice"), record["match"], record["folded_voxels"], least, greatest
        row = Row(self.name, self.folder, self.inputs, None, *figures, tuple(record["warnings"]))
        if (verdict := Verdict.recorded(record)) is None:
            return replace(row, warnings=(*row.warnings, _UNJUDGED))
        error = f"registration failed; its result is kept. {' '.join(verdict.reasons)}" if verdict == "failed" else None
        return replace(
            row,
            error=error,
            verdict=verdict.grade,
            reasons=verdict.reasons,
            expected_error=ExpectedError.recorded(record),
        )

    def lacks_report(self) -> bool:
        return self.report and not is_whole(self.path / REPORT)

    def require_replaceable(self, inputs: Inputs, *, overwrite: bool) -> None:
        """`inputs` are those of the whole study."""
        if self.path.is_symlink():
            raise InputError(f"{self.path}: is a link, which would lead out of the study's folder")
        inputs.spare(self.path, [PREVIEW, *file_names(OUTPUTS, linear=True)])
        if not overwrite and not record_is_damaged(self.path) and not made_by_study(self.path):
            raise InputError(f"{self.path}: holds a result that is not this study's; pass --overwrite to replace it")

    def write(self, result: RegistrationResult, mask: Image | None, notes: Sequence[str]) -> Row:
        from lddmm_torch.images.results.storage import write_result
        from lddmm_torch.report.study import write_preview

        result = replace(result, warnings=tuple(dict.fromkeys([*notes, *result.warnings])))
        with result_directory(self.path, overwrite=True, inputs=self.inputs.values()) as folder:
            write_result(result, folder, self.outputs)
            write_preview(result.fixed, result.warped, folder / PREVIEW)
            if self.report:
                from lddmm_torch.report.page import write_report

                write_report(result, folder / REPORT)
            match = correlation_ratio(result.fixed, result.warped, mask)
            record = read_record(folder, REGISTRATION, VERSION) | {"fingerprint": self.fingerprints[0], "match": match}
            write_record(folder, REGISTRATION, VERSION, record)
        return self._row(record)

    def add_report(self, device: str) -> Row | None:
        """A task that reports on the finished registration. It returns a row only if it fails."""
        from lddmm_torch.images.results.result import RegistrationResult
        from lddmm_torch.report.page import write_report

        require_shared(self.study)
        try:
            write_report(RegistrationResult.load(self.path), self.path / REPORT)
        except Exception as error:  # whatever it is, it must cost no other row
            return self.failed(error)
        return None


def add_reports(kept: Mapping[int, Entry], workers: Workers, voxels: int) -> dict[int, Row]:
    """Write the reports that finished registrations lack, and return the rows of those for which that failed."""
    lacking = {index: entry for index, entry in kept.items() if entry.lacks_report()}
    found = zip(lacking.items(), workers.run([entry.add_report for entry in lacking.values()], voxels), strict=True)
    return {index: entry.failed(row.cause) if isinstance(row, Lost) else row for (index, entry), row in found if row}


def made_by_study(folder: Path) -> bool:
    try:
        return "fingerprint" in read_record(folder, REGISTRATION, VERSION)
    except InputError:
        return False


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Collect the warnings about input, which nobody would see on a worker."""
    notes: list[str] = []
    with _LISTENING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield notes
    notes.extend(str(warning.message) for warning in caught if issubclass(warning.category, InputWarning))


def correlation_ratio(fixed: Image, warped: Image, mask: Image | None = None) -> float:
    """η = sd(E[warped | fixed]) / sd(warped): 1 if one is a function of the other, whatever their contrasts."""
    stride = max(1, round((np.prod(fixed.grid.shape) / _SAMPLES) ** (1 / fixed.grid.ndim)))
    some: Any = (slice(None, None, stride),) * fixed.grid.ndim
    x, y = (image.channels_first[:, *some].mean(0, dtype=np.float64) for image in (fixed, warped))
    counted = np.isfinite(x + y) & (True if mask is None else mask.array[some] > 0)
    x, y = x[counted], y[counted]
    if not y.size or y.min() == y.max():
        return 0.0
    low, high = np.percentile(x, [0.5, 99.5])
    bins = np.digitize(x, np.linspace(low, high, _BINS), right=True)
    y = y - y.mean()
    return float(np.sqrt((np.bincount(bins, y) ** 2 / np.maximum(np.bincount(bins), 1)).sum() / (y**2).sum()))
