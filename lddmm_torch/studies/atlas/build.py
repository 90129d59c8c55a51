"""Building an atlas in a folder, or taking up one that was begun there."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from lddmm_torch.errors import InputError, RegistrationWarning
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.registration import Registration
from lddmm_torch.images.results.outputs import OUTPUTS
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.output import expanded, result_directory
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.io.replacing import RECORD, Inputs
from lddmm_torch.nn.fields import counted
from lddmm_torch.studies.atlas.measures import write_measures
from lddmm_torch.studies.atlas.members import read_members
from lddmm_torch.studies.atlas.rounds import Rounds
from lddmm_torch.studies.atlas.storage import FILES, KIND, TEMPLATE, write_atlas_summary, write_means
from lddmm_torch.studies.entry import Entry, Row, add_reports, made_by_study
from lddmm_torch.studies.fingerprints import fingerprint, first_fingerprints, marked
from lddmm_torch.studies.folders import VERSION, WORK, await_file, finished, study_folder, sweep
from lddmm_torch.studies.summary import Outcome
from lddmm_torch.studies.workers import Lost, OwnProcess, Progress, Workers


def run_atlas(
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
            outcome = _complete(replace(plan, softness=record.get("softness")), study / TEMPLATE, {})
            write_atlas_summary(study, plan, outcome.rows, record)
        else:
            outcome = _build(plan, study, dropped, overwrite)
        for folder in study, study / "subjects":
            sweep(folder)
        shutil.rmtree(plan.work, ignore_errors=True)
    return outcome


def build_atlas(
    images: Sequence[PathLike],
    directory: PathLike,
    registration: Registration | None = None,
    *,
    rounds: int = 3,
    overwrite: bool = False,
) -> Image:
    """Write the folder of `lddmm atlas`, or what it lacks, and return the template. It all runs in this process.

    A subject that cannot be registered is left out, with a warning.

    Args:
        images: the subjects' files, in any order.
        registration: how each is registered to the template. It cannot have modules of your own.
        rounds: of registration to the template. More sharpen it.
    """
    registration = registration or Registration()
    if not registration.components.are_built_in or registration.components.init is not None:
        raise InputError("an atlas stores its settings, so it takes neither modules nor a deformation as its start")
    if isinstance(images, str | os.PathLike) or not all(isinstance(image, str | os.PathLike) for image in images):
        raise InputError("an atlas is built from a list of files")
    given = [Path(image) for image in images], Path(directory), registration.settings, OwnProcess(registration.device)
    outcome = run_atlas(*given, rounds=counted(rounds, "rounds"), outputs=OUTPUTS, overwrite=overwrite)
    for row in *outcome.failures, *outcome.doubtful:
        state = f"is left out: {row.error}" if row.error else f"is doubtful. {row.reasons[0]}"
        warnings.warn(f"the subject {row.name} {state}", RegistrationWarning, stacklevel=2)
    return read_image(expanded(directory) / TEMPLATE)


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
    plan = plan.with_kernel()
    sums, registered = plan.run()
    outcome = _complete(plan, plan.template(plan.count - 1), registered)
    failed = {row.folder for row in outcome.rows if not row.has_result}
    subjects: dict[Path, Path | None] = dict.fromkeys(dropped)
    for old, new in zip(placed, staged, strict=True):
        if new.staging:  # a subject that failed must not keep its transform to another template
            subjects[old.path] = None if new.folder in failed else await_file(new.path / RECORD).parent
    with result_directory(study, overwrite=True, along=subjects) as folder:
        record = {"fingerprint": placed[0].fingerprints[0], **write_means(folder, plan, sums)}
        record |= write_measures(folder, read_image(folder / TEMPLATE), staged, outcome.rows)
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
