"""What one subject adds to the sums of a round.

A share is a dictionary of arrays, and a round's sums have the same keys:

    image, weight   w·(I∘T) and w on the atlas's grid, with w = det Dφ⁻¹ where the subject has data, and else 0
    ends            the subject's background and bright end, (2, channels), as a list over subjects
    count           1, or 0 for a subject that could not be registered
    rotation, log_stretch, centre    its affine A = R·S, and where that sends the atlas's centre
    increments, shift, square        its flow's steps, φ⁻¹ − id, and |φ⁻¹ − id|² in world units, on the flow's nodes
    nodes           the affine of those nodes, which is the same for all subjects
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import RegistrationError
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lower_matrix
from lddmm_torch.images.components import Components
from lddmm_torch.images.pipeline import chosen_softness
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.normalise import prepare_pair
from lddmm_torch.images.registration import register_prepared, solving_on
from lddmm_torch.images.results.transform import FlowTransform
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import read_image
from lddmm_torch.studies.atlas.space import normalised, read_member
from lddmm_torch.studies.atlas.sums import Share, save_share
from lddmm_torch.studies.entry import Entry, Row, noted_warnings
from lddmm_torch.studies.folders import require_shared
from lddmm_torch.transforms.base import AffineTransform, Transform
from lddmm_torch.transforms.interpolation import Interpolation


class PullBack:
    """The mean, over the transforms that are added, of a subject in the atlas's space and of its weight there."""

    def __init__(self, image: Image, grid: Grid, channels: int) -> None:
        scaled, self._ends = normalised(image, channels)
        known = np.isfinite(scaled.array).all(-1, keepdims=True)
        self._known = Image(np.concatenate([np.where(known, scaled.array, 0), known], -1), image.grid, image.name)
        self._grid, self._sum, self.count = grid, np.float32(0), 0

    def add(self, transform: Transform, interpolation: Interpolation = "linear") -> None:
        pulled = transform.resample(self._known, self._grid, interpolation).array
        if isinstance(transform, FlowTransform):
            change = transform.jacobian(self._grid).array / np.float32(np.linalg.det(transform.affine))
            pulled = pulled * change.clip(min=0)[..., None]
        self._sum, self.count = self._sum + pulled, self.count + 1

    def share(self) -> Share:
        mean = np.asarray(self._sum / self.count)
        return {"image": mean[..., :-1], "weight": mean[..., -1:], "ends": self._ends[None], "count": np.array(1)}


def shape_share(transform: FlowTransform, grid: Grid, steps: int) -> Share:
    left, stretch, right = np.linalg.svd(transform.affine[:-1, :-1])
    flow = transform.flow
    shift = flow.shift()[..., :3].numpy() @ flow.grid.affine[:3, :3].T.astype(np.float32)
    return {
        "rotation": left @ right,
        "log_stretch": right.T * np.log(stretch) @ right,
        "centre": apply_matrix(transform.affine, grid.centre),
        "increments": flow.in_steps(steps).increments.numpy(),
        "shift": shift,
        "square": np.square(shift).sum(-1),
        "nodes": flow.grid.affine,
    }


@dataclass(frozen=True)
class PlaceSubject:
    """The share in the first template: the subject under a `matrix` from the atlas's world to its own."""

    study: Path
    path: Path
    share: Path
    grid: Grid
    channels: int
    matrix: np.ndarray

    def __call__(self, device: str) -> None:
        require_shared(self.study)
        with noted_warnings():
            pulled = PullBack(read_member(self.path), self.grid, self.channels)
        pulled.add(AffineTransform(self.matrix))
        save_share(pulled.share(), self.share)


@dataclass(frozen=True)
class ChooseSoftness:
    """What two subjects would choose for their kernel, if they can be registered."""

    fixed: Path
    moving: Path
    settings: Settings

    def __call__(self, device: str) -> float | None:
        with noted_warnings():
            pair = prepare_pair(Subject(read_member(self.fixed)), Subject(read_member(self.moving)), self.settings)
        with solving_on(device) as chosen:
            return chosen_softness(*pair, self.settings, chosen)


@dataclass(frozen=True)
class RegisterSubject:
    """Registers a subject to a template.

    Attributes:
        share: the file for its share, if that is wanted.
        last: whether the entry's folder is to be written.
    """

    entry: Entry
    template: Path
    settings: Settings
    share: Path | None
    last: bool
    softness: float | None

    def __call__(self, device: str) -> Row | None:
        require_shared(self.entry.study)
        row = None
        try:
            share, row = self._register(device)
        except RegistrationError as error:  # it would fail again, so the round goes on without it
            share, row = {"count": np.array(0)}, self.entry.failed(error)
        if self.share is not None:
            save_share(share, self.share)
        return row

    def _register(self, device: str) -> tuple[Share, Row | None]:
        path = self.entry.inputs["image"]
        with noted_warnings() as notes:
            template, image = read_image(self.template), read_member(path)
            template = Image(template.array, template.grid, str(self.entry.study / "template.nii.gz"))
            # A template has its outline from the subjects, and must keep it.
            pair = prepare_pair(Subject(template), Subject(image), self.settings, aperture=False)
        grid = template.grid
        pulled = PullBack(image, grid, len(template.channels_first))

        def pulling_back(runner: Callable[[Any], Any], groups: Iterable[Any]) -> Iterator[Any]:
            """The mean over the noise is taken of the images, not of the maps."""
            affine = lower_matrix(runner.solver.world, grid.ndim)  # type: ignore[attr-defined]
            for strings in map(runner, groups):
                for string in strings:
                    pulled.add(FlowTransform(string.flow.cpu(), affine))
                yield strings

        mapper, given = map if self.last else pulling_back, Components(softness=self.softness)
        result = register_prepared(*pair, self.settings, device, None, mapper, given, warn=False)
        # Each geodesic takes as many steps as it needs.
        transform, steps = result.transform, self.settings.time_steps or Settings().chosen_time_steps
        assert isinstance(transform, FlowTransform)
        if self.last:
            row = self.entry.write(result, None, notes)
            return {"count": np.array(0)} if row.error else {
                "count": np.array(1),
                **shape_share(transform, grid, steps),
            }, row
        if not pulled.count:
            pulled.add(transform)
        return pulled.share() | shape_share(transform, grid, steps), None
