"""The rounds of an atlas. Each registers the subjects to the template, and all but the last make a new one."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning, RegistrationError
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import read_header, write_image
from lddmm_torch.io.integrity import is_whole
from lddmm_torch.studies.atlas.means import next_template
from lddmm_torch.studies.atlas.members import Member, refuse_all
from lddmm_torch.studies.atlas.shares import ChooseSoftness, PlaceSubject, RegisterSubject
from lddmm_torch.studies.atlas.space import Look, LookAt, atlas_grid, require_alike
from lddmm_torch.studies.atlas.sums import Share, load_share, save_share, sum_shares
from lddmm_torch.studies.entry import Entry, Row
from lddmm_torch.studies.fingerprints import Content
from lddmm_torch.studies.workers import Lost, Progress, Task, Workers

_DRAFTS = 2  # rounds
_SCOUTS, _KERNEL_SCOUTS = 12, 5  # subjects


def round_settings(settings: Settings, content: Content, number: int, last: bool) -> Settings:
    """A subject's settings in a round.

    A template that is still blurred does not repay a close match, so the first rounds leave out most iterations, and
    the very first skips the finest level. Without noise the last round shoots, so that each subject has a momentum.
    With noise each subject has its own, named by its content: kept through the rounds at zero temperature, else fresh.
    """
    if not last:  # nothing of these rounds is written
        settings = replace(settings, keep_failed=False, error_map=False)
    if number <= _DRAFTS and not last and any(settings.iterations[:-1]):
        *coarse, finest = (-(-count // 3) for count in settings.iterations)
        settings = replace(settings, iterations=(*coarse, finest * (number > 1)), choose_kernel=settings.chooses_kernel)
    if settings.chosen_method == "beg":
        return replace(settings, shooting=True) if last and not (settings.along or settings.is_linear) else settings
    fresh = number if settings.chosen_method == "finite-temperature" else 0
    seed = np.random.SeedSequence([settings.seed, int(content.digest, 16), fresh]).generate_state(1)[0]
    return replace(settings, seed=int(seed))


@dataclass(frozen=True)
class Rounds:
    """Round 0 makes the first template. Round k registers to the template that round k − 1 left in `work`.

    Attributes:
        softness: of the one kernel that all subjects share, unless the settings give it.
    """

    members: Sequence[Member]
    entries: Sequence[Entry]
    settings: Settings
    count: int
    work: Path
    workers: Workers
    progress: Progress
    softness: float | None = None

    @property
    def voxels(self) -> int:
        return max(member.content.voxels for member in self.members)

    def template(self, number: int) -> Path:
        return self.work / f"template-{number}.nii.gz"

    def task(self, index: int, number: int, template: Path, share: Path | None) -> RegisterSubject:
        last = number == self.count
        settings = round_settings(self.settings, self.members[index].content, number, last)
        return RegisterSubject(self.entries[index], template, settings, share, last, self.softness)

    def with_kernel(self) -> Rounds:
        """With the median of the softnesses that a few pairs of subjects choose. It is kept with the work."""
        if not self.settings.chooses_kernel or self.settings.is_linear:
            return self
        if not is_whole(kept := self.work / "kernel.npz"):
            paths = [member.path for member in self.members]
            pairs = list(zip(paths, [*paths[1:], paths[0]], strict=True))[:_KERNEL_SCOUTS]
            found = self.workers.run([ChooseSoftness(*pair, self.settings) for pair in pairs], self.voxels)
            median = np.median([each for each in found if isinstance(each, float)] or [1.0])
            save_share({"softness": np.array(median)}, kept)
        return replace(self, softness=float(load_share(kept)["softness"]))

    def start(self) -> None:
        """Make the first template, unless it is there: the mean of the subjects at one place and of one size."""
        if is_whole(self.template(0)):
            return
        looks = self._looks()
        centres = np.array([look.centre for look in looks]) * (self.settings.init != "none")
        shifts = centres - centres.mean(0)
        grid = atlas_grid([look.grid for look in looks], shifts)
        # The mean of subjects of unequal size has several outlines, and resembles none of them.
        sizes = np.log([look.radius for look in looks]) * (self.settings.init == "affine")
        matrices = [
            homogeneous(zoom * np.eye(grid.ndim), centre - zoom * centres.mean(0))
            for centre, zoom in zip(centres, np.exp(sizes - sizes.mean()), strict=True)
        ]
        channels = looks[0].channels if len({look.channels for look in looks}) == 1 else 1
        study = self.entries[0].study
        sums = self._sum(
            0, lambda n, share: PlaceSubject(study, self.members[n].path, share, grid, channels, matrices[n])
        )
        self._finish(0, next_template(sums[0], grid, len(self.members)))

    def run(self) -> tuple[Share, dict[int, Row]]:
        """The sums of the last round, and the rows of the subjects that it registered in this run."""
        for number in range(1, self.count):
            if not is_whole(self.template(number)):
                sums, grid = self._register(number)[0], read_header(self.template(0)).grid
                self._finish(number, next_template(sums, grid, len(self.members)))
        return self._register(self.count)

    def _looks(self) -> list[Look]:
        found: list[Look | InputError] = []
        for look in self.workers.run([LookAt(member.path, self.settings) for member in self.members], self.voxels):
            if isinstance(look, Lost):
                raise RegistrationError(f"{self.members[len(found)].path}: {look.cause}")
            found.append(look)
            self.progress("reading", len(found) / len(self.members))
        refuse_all([look for look in found if isinstance(look, InputError)])
        looks = [look for look in found if isinstance(look, Look)]
        require_alike(looks)
        return looks

    def _register(self, number: int) -> tuple[Share, dict[int, Row]]:
        sums, rows = self._sum(number, lambda index, share: self.task(index, number, self.template(number - 1), share))
        if not sums["count"]:
            example = "".join(f" ({row.error})" for row in list(rows.values())[:1])
            raise RegistrationError(f"no subject could be registered to the template of round {number}{example}")
        for row in rows.values() if number < self.count else ():
            warnings.warn(f"round {number} went on without {row.name}: {row.error}", InputWarning, stacklevel=1)
        return sums, rows

    def _sum(self, number: int, task: Callable[[int, Path], Task[object]]) -> tuple[Share, dict[int, Row]]:
        rows: dict[int, Row] = {}
        # If a later round makes the template again, the first only has to sharpen the start. A few subjects do that,
        # and their order by digest makes them a random few.
        names = [str(member.path) for member in self.members[: _SCOUTS if number == 1 and self.count > 2 else None]]

        def on_share(index: int, row: object) -> None:
            if isinstance(row, Row):
                rows[index] = row
            self.progress(f"round {number} of {self.count}", (index + 1) / len(names))

        self.work.mkdir(exist_ok=True)
        return sum_shares(self.work / f"round-{number}", names, task, self.workers, self.voxels, on_share), rows

    def _finish(self, number: int, template: Image) -> None:
        write_image(template, self.template(number), kind="vector")
        shutil.rmtree(self.work / f"round-{number}", ignore_errors=True)
