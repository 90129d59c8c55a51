"""Registering the pairs of a table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lddmm_torch import __version__
from lddmm_torch.errors import InputError
from lddmm_torch.images.prepare.pair import load_pair
from lddmm_torch.images.registration import register_prepared
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.output import result_directory
from lddmm_torch.io.replacing import RECORD, Inputs
from lddmm_torch.studies.entry import Entry, Row, add_reports, noted_warnings
from lddmm_torch.studies.fingerprints import Content, fingerprint, first_fingerprints, marked, read_contents
from lddmm_torch.studies.folders import require_shared, study_folder, sweep
from lddmm_torch.studies.names import folder_names
from lddmm_torch.studies.pairs import PARTS, ROLES, Pair, channels_of
from lddmm_torch.studies.summary import RESERVED, Outcome, write_summary
from lddmm_torch.studies.workers import Lost, Progress, Workers

_UNFINISHED = "the run has not reached it; the same command resumes"


@dataclass(frozen=True)
class RegisterPair:
    entry: Entry
    settings: Settings
    spacing: float = 1.0

    def __call__(self, device: str) -> Row:
        require_shared(self.entry.study)
        try:
            return self._register(device)
        except Exception as error:  # whatever it is, it must cost no other row
            return self.entry.failed(error)

    def _register(self, device: str) -> Row:
        files, settings = self.entry.inputs, self.settings
        channels = channels_of(files)
        fixed, moving = (
            {"source": files[role], "channels": channels[role], "spacing": self.spacing}
            | {part: files.get(f"{role}_{part}") for part in PARTS}
            for role in ROLES
        )
        with noted_warnings() as notes:
            pair = load_pair(fixed, moving, settings)
        return self.entry.write(register_prepared(*pair, settings, device, warn=False), pair[0].subject.mask, notes)


@dataclass(frozen=True)
class Conclusion:
    """What a study makes of its registrations, besides their summary.

    Attributes:
        names: of the files that it writes.
        write: takes the study's folder, its rows, which it may mark as failed, and the folder to write to. It returns
            further arguments of `write_summary`.
    """

    kind: str = "batch"
    names: tuple[str, ...] = ()
    write: Callable[[Path, list[Row], Path], dict[str, Any]] = lambda *_: {}


_PLAIN = Conclusion()


def run_batch(
    pairs: Sequence[Pair],
    directory: Path,
    settings: Settings,
    workers: Workers,
    *,
    outputs: tuple[str, ...],
    spacing: float = 1.0,
    report: bool = False,
    overwrite: bool = False,
    sources: Iterable[Path] = (),
    progress: Progress = lambda *_: None,
    conclusion: Conclusion = _PLAIN,
) -> Outcome:
    """Register each pair whose folder does not already hold its result, and sum all of them up.

    `sources` are the files besides the pairs' that must not be replaced, such as their table.
    """
    reserved = *RESERVED, *conclusion.names
    with study_folder(directory, conclusion.kind, overwrite=overwrite) as study:
        progress("reading", 0)
        with noted_warnings():  # each row notes its own
            contents = read_contents(path for pair in pairs for path in pair.files.values())
        inputs = Inputs([*sources, *contents], "this batch")
        inputs.spare(study, reserved)
        folders = folder_names([pair.name for pair in pairs], reserved)
        entries = [Entry(p.name, study, f, p.files, (), outputs, report) for p, f in zip(pairs, folders, strict=True)]
        plans = [
            _plan(*row, settings, spacing, contents, inputs, overwrite) for row in zip(pairs, entries, strict=True)
        ]
        rows = {n: plan if isinstance(plan, Row) else entries[n].failed(_UNFINISHED) for n, plan in enumerate(plans)}
        tasks = {n: plan for n, plan in enumerate(plans) if isinstance(plan, RegisterPair)}
        kept = {n: entries[n] for n, row in rows.items() if row.has_result}
        voxels = max((content.voxels for content in contents.values() if isinstance(content, Content)), default=0)
        outdated = (study / RECORD).exists()
        for done, (n, row) in enumerate(zip(tasks, workers.run(tasks.values(), voxels), strict=True), 1):
            rows[n] = entries[n].failed(row.cause) if isinstance(row, Lost) else row
            if outdated and rows[n].has_result:  # the earlier summary has just ceased to be true
                _sum_up(study, rows.values(), report, Conclusion(conclusion.kind))
                outdated = False
            progress(f"{done} of {len(tasks)} pairs", done / len(tasks))
        unreported = add_reports(kept, workers, voxels)
        summed = _sum_up(study, (rows | unreported).values(), report, conclusion)
        sweep(study)
    return Outcome(summed, sum(not summed[n].error for n in kept))


def _sum_up(study: Path, rows: Iterable[Row], reports: bool, conclusion: Conclusion) -> list[Row]:
    """Write the summary. It says of a failed row if its folder still holds a result, lest that be taken for new."""
    noted = [
        replace(row, error=f"{row.error} (the earlier result in {row.folder} is kept)")
        if not row.has_result and (study / row.folder / RECORD).exists()
        else row
        for row in rows
    ]
    with result_directory(study, overwrite=True) as folder:
        more = conclusion.write(study, noted, folder)
        record = {"package_version": __version__, **more.pop("record", {})}
        write_summary(folder, conclusion.kind, noted, record, reports=reports, **more)
    return noted


def _plan(
    pair: Pair,
    entry: Entry,
    settings: Settings,
    spacing: float,
    contents: Mapping[Path, Content | InputError],
    inputs: Inputs,
    overwrite: bool,
) -> Row | RegisterPair:
    """The row, if it is finished or cannot be; or else its task."""
    for role in ROLES:
        if role not in pair.files:
            return entry.failed(f"line {pair.line} of the table names no {role} image")
    files = {}
    for column, path in pair.files.items():
        if isinstance(content := contents[path], InputError):
            return entry.failed(content)
        files[column] = content
    earlier = first_fingerprints(files, settings, outputs=entry.outputs) if spacing == 1 else ()
    entry = replace(entry, fingerprints=(fingerprint(files, settings, marked(entry.outputs), spacing), *earlier))
    if not overwrite and (row := entry.finished()):
        return row
    try:
        entry.require_replaceable(inputs, overwrite=overwrite)
    except (InputError, OSError) as error:
        return entry.failed(error)
    return RegisterPair(entry, settings, spacing)
