"""Building an atlas in a folder, or taking up one that was begun there."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

from lddmm_torch.errors import InputError
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.output import result_directory
from lddmm_torch.studies.atlas.members import Member, read_members
from lddmm_torch.studies.atlas.rounds import Rounds
from lddmm_torch.studies.atlas.storage import IMAGES, KIND, TEMPLATE, write_atlas_summary, write_means
from lddmm_torch.studies.entry import Entry, Row, made_by_study
from lddmm_torch.studies.fingerprints import fingerprint
from lddmm_torch.studies.folders import VERSION, WORK, discard, finished, study_folder, sweep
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
    progress: Progress = lambda *_: None,
) -> Outcome:
    _check(settings)
    progress("reading", 0)
    members = read_members(images)
    _refuse_own_outputs(members, directory.expanduser().resolve())
    mark = fingerprint([(member.folder, member.content) for member in members], settings, rounds, outputs, report)
    with study_folder(directory, KIND, overwrite=overwrite) as study:
        entries = [Entry(m.name, study, m.folder, {"image": m.path}, mark, outputs, report) for m in members]
        plan = Rounds(members, entries, settings, rounds, study / WORK / mark[:16], workers, progress)
        earlier = [None if overwrite else entry.finished() for entry in entries]
        if overwrite:
            shutil.rmtree(plan.work, ignore_errors=True)
        if not overwrite and (record := finished(study, KIND, VERSION, mark)):
            rows = _complete(plan, study / TEMPLATE, {})
            write_atlas_summary(study, plan, rows, record)
        else:
            plan.start()  # bad input is refused here, before anything earlier is removed
            _clear(study, plan, overwrite)
            sums, registered = plan.run()
            rows = _complete(plan, plan.template(rounds - 1), registered)
            sweep(study)
            with result_directory(study, overwrite=False) as folder:
                record = {"fingerprint": mark, **write_means(folder, plan, sums)}
                write_atlas_summary(folder, plan, rows, record)
        sweep(study / "subjects")
        shutil.rmtree(plan.work, ignore_errors=True)
    return Outcome(rows, sum(row is not None for row in earlier))


def _check(settings: Settings) -> None:
    if settings.chosen_method == "em":
        raise InputError("an atlas is built by the method beg, zero-temperature or finite-temperature, not em")
    if not isinstance(settings.init, str):
        raise InputError("one matrix cannot start every subject; for an atlas, init is none, centre, rigid or affine")
    if settings.tensors:
        raise InputError("an atlas of tensor images is not supported; build it from a scalar map such as FA")


def _refuse_own_outputs(members: Sequence[Member], study: Path) -> None:
    for member in members:
        own = member.path.parent == study and member.path.name in IMAGES
        if own or (member.path.is_relative_to(study / "subjects") and made_by_study(member.path.parent)):
            raise InputError(f"{member.path}: an input cannot be a file that this atlas replaces")


def _clear(study: Path, plan: Rounds, overwrite: bool) -> None:
    """Remove all that belongs to another template."""
    discard(study)
    for work in (study / WORK).iterdir():
        if work.is_dir() and work != plan.work:
            shutil.rmtree(work, ignore_errors=True)
    for entry in plan.entries:
        if overwrite or not entry.finished():
            entry.require_replaceable(overwrite=overwrite)
            discard(entry.path)
    current = {entry.path for entry in plan.entries}
    for folder in list(study.glob("subjects/*")):
        if folder not in current and not folder.is_symlink() and made_by_study(folder):
            discard(folder)


def _complete(plan: Rounds, template: Path, known: dict[int, Row]) -> list[Row]:
    """The row of every subject, by name. One whose folder is missing is registered to the final template."""
    rows = {index: row for index, entry in enumerate(plan.entries) if (row := known.get(index) or entry.finished())}
    tasks = {n: plan.task(n, plan.count, template, None) for n in range(len(plan.entries)) if n not in rows}
    for (index, task), found in zip(tasks.items(), plan.workers.run(tasks.values(), plan.voxels), strict=True):
        assert found is not None
        rows[index] = task.entry.failed(found.cause) if isinstance(found, Lost) else found
    return sorted(rows.values(), key=lambda row: row.folder)
