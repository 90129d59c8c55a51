"""Building an atlas in a folder, or taking up one that was begun there."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from lddmm_torch.errors import InputError
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.output import result_directory
from lddmm_torch.io.replacing import RECORD, Inputs
from lddmm_torch.studies.atlas.members import read_members
from lddmm_torch.studies.atlas.rounds import Rounds
from lddmm_torch.studies.atlas.storage import FILES, KIND, TEMPLATE, write_atlas_summary, write_means
from lddmm_torch.studies.entry import Entry, Row, add_reports, made_by_study
from lddmm_torch.studies.fingerprints import fingerprint, first_fingerprints, marked
from lddmm_torch.studies.folders import VERSION, WORK, await_file, finished, study_folder, sweep
from lddmm_torch.studies.summary import Outcome
from lddmm_torch.studies.workers import Lost, Progress, Workers


def build_atlas(
    images: Sequence[Path],
    directory: Path,
    settings: Settings,
    workers: Workers,
    *,
    rounds: int,
    outputs: tuple[str, ...],
    report: bool = False,
    overwrite: bool = False,
    sources: Iterable[Path] = (),
    progress: Progress = lambda *_: None,
) -> Outcome:
    """Build the atlas, or what the folder lacks of it. `sources` are files besides the images not to be replaced."""
    _check(settings)
    progress("reading", 0)
    members = read_members(images)
    job = [(member.folder, member.content) for member in members], settings, rounds
    marks: tuple[str, ...] = (fingerprint(*job, marked(outputs)),)
    with study_folder(directory, KIND, overwrite=overwrite) as study:
        # An atlas of the first release is kept only if it is finished, so that two solvers do not share the rounds.
        if not overwrite and finished(study, KIND, VERSION, earlier := first_fingerprints(*job, outputs=outputs)):
            marks = earlier
        entries = [Entry(m.name, study, m.folder, {"image": m.path}, marks, outputs, report) for m in members]
        inputs = Inputs([*images, *sources], "this atlas")
        inputs.spare(study, FILES)
        for entry in entries:
            entry.require_replaceable(inputs, overwrite=overwrite)
        for folder in (dropped := _dropped(study, entries)):
            inputs.spare(folder)
        plan = Rounds(members, entries, settings, rounds, study / WORK / marks[0][:16], workers, progress)
        if not overwrite and (record := finished(study, KIND, VERSION, marks)):
            outcome = _complete(plan, study / TEMPLATE, {})
            write_atlas_summary(study, plan, outcome.rows, record)
        else:
            outcome = _build(plan, study, dropped, overwrite)
        for folder in study, study / "subjects":
            sweep(folder)
        shutil.rmtree(plan.work, ignore_errors=True)
    return outcome


def _check(settings: Settings) -> None:
    if settings.chosen_method == "em":
        raise InputError("an atlas is built by the method beg, zero-temperature or finite-temperature, not em")
    if not isinstance(settings.init, str):
        raise InputError("one matrix cannot start every subject; for an atlas, init is none, centre, rigid or affine")
    if settings.label_weight or settings.channel_weights:
        raise InputError("an atlas has neither labels nor channels, so label_weight and channel_weights do not apply")
    if settings.tensors:
        raise InputError("an atlas of tensor images is not supported; build it from a scalar map such as FA")


def _dropped(study: Path, entries: Sequence[Entry]) -> list[Path]:
    """The folders of an earlier atlas's subjects that this one does not have."""
    current = {entry.path for entry in entries}
    return [f for f in study.glob("subjects/*") if f not in current and not f.is_symlink() and made_by_study(f)]


def _build(plan: Rounds, study: Path, dropped: Sequence[Path], overwrite: bool) -> Outcome:
    """Run the rounds in the work folder. An earlier atlas stays until this one is whole, and then goes in one step."""
    if overwrite:
        shutil.rmtree(plan.work, ignore_errors=True)
    placed = plan.entries
    staged = [entry if not overwrite and entry.finished() else replace(entry, staging=plan.work) for entry in placed]
    plan = replace(plan, entries=staged)
    plan.start()  # bad input is refused here, before the unfinished work of other settings is removed
    for work in (study / WORK).iterdir():
        if work.is_dir() and work != plan.work:
            shutil.rmtree(work, ignore_errors=True)
    sums, registered = plan.run()
    outcome = _complete(plan, plan.template(plan.count - 1), registered)
    failed = {row.folder for row in outcome.rows if not row.has_result}
    subjects: dict[Path, Path | None] = dict.fromkeys(dropped)
    for old, new in zip(placed, staged, strict=True):
        if new.staging:  # a subject that failed must not keep its transform to another template
            subjects[old.path] = None if new.folder in failed else await_file(new.path / RECORD).parent
    with result_directory(study, overwrite=True, along=subjects) as folder:
        record = {"fingerprint": placed[0].fingerprints[0], **write_means(folder, plan, sums)}
        write_atlas_summary(folder, plan, outcome.rows, record)
    return outcome


def _complete(plan: Rounds, template: Path, registered: dict[int, Row]) -> Outcome:
    """The row of every subject, by name. One whose folder is not whole is registered to the final template."""
    kept = {n: row for n, entry in enumerate(plan.entries) if n not in registered and (row := entry.finished())}
    rows = registered | kept
    tasks = {n: plan.task(n, plan.count, template, None) for n in range(len(plan.entries)) if n not in rows}
    for (index, task), found in zip(tasks.items(), plan.workers.run(tasks.values(), plan.voxels), strict=True):
        assert found is not None
        rows[index] = task.entry.failed(found.cause) if isinstance(found, Lost) else found
    unreported = add_reports({n: plan.entries[n] for n in kept}, plan.workers, plan.voxels)
    rows |= unreported
    return Outcome(sorted(rows.values(), key=lambda row: row.folder), sum(not rows[n].error for n in kept))
