"""What the registration of a section and a volume returns, and its folder. docs/microscopy.md describes that."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from lddmm_torch import __version__
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.results.outcome import dice_of
from lddmm_torch.images.results.outputs import choose_outputs
from lddmm_torch.images.results.result import RegistrationResult
from lddmm_torch.images.results.storage import dice_record, inputs_record
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.uncertainty.labels import Label
from lddmm_torch.io.images.files import write_image
from lddmm_torch.io.images.picture_grids import full_grid
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.io.text.config import write_config
from lddmm_torch.io.transforms.results import POSITIONS, SECTION, SECTION_VERSION, grid_record
from lddmm_torch.transforms.section import SectionTransform


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SectionResult:
    """A 2D section that has been placed in a volume.

    Attributes:
        fixed, moving: the section and the volume.
        transform: its `map_points` takes points (N, 2) of the section to (N, 3) in the volume's world, and its
            `resample` brings any image of that world on to the section. `normal` is the direction across the section.
        verdict: "good", "doubtful" or "failed", with its `reasons`.
        warnings: what was doubtful about the input.
    """

    fixed: Image
    moving: Image
    fixed_labels: Image | None
    moving_labels: Image | None
    transform: SectionTransform
    verdict: Verdict
    settings: Settings
    warnings: tuple[str, ...]
    timings: Mapping[str, float]
    _in_plane: RegistrationResult = field(repr=False)  # of the section and the cut

    def __repr__(self) -> str:
        return f"<SectionResult of {self.fixed.name} in {self.moving.name}>"

    @cached_property
    def warped(self) -> Image:
        """The volume on the section's pixels."""
        return self.transform.resample(self.moving, self.fixed.grid, fill=float(self.settings.fill))

    @cached_property
    def labels(self) -> Image | None:
        """The volume's labels on the section's pixels."""
        return self.moving_labels and self.transform.resample(self.moving_labels, self.fixed.grid, "label")

    @cached_property
    def dice(self) -> Mapping[Label, float] | None:
        """Of each label that both have, if both label maps were given."""
        return dice_of(self.labels, self.fixed_labels, self.moving_labels)

    @property
    def folded_voxels(self) -> int:
        return self.transform.folded_pixels

    def save(self, directory: PathLike, *, outputs: Iterable[str] | None = None, overwrite: bool = False) -> None:
        """Write the folder that `lddmm register` writes. Of the `outputs`, it has "warped" and "labels"."""
        with result_directory(directory, overwrite=overwrite) as folder:
            write_section(self, folder, outputs)


def write_section(result: SectionResult, folder: Path, outputs: Iterable[str] | None = None) -> None:
    positions = result.transform.positions
    write_image(Image(positions.array.astype(np.float32), positions.grid), folder / POSITIONS, kind="series")
    for name in {"warped", "labels"} & set(choose_outputs(outputs)):
        if (image := getattr(result, name)) is not None:
            write_image(image, folder / f"{name}.nii.gz", kind="vector")
    write_config(result.settings, folder / "config.yaml")
    record = {
        "package_version": __version__,
        "inputs": inputs_record(result),
        "full_grids": {"fixed": grid_record(full_grid(result.fixed.grid))},
        **result.verdict.record(),
        "plane": result.transform.plane,
        "normal": result.transform.normal,
        "folded_voxels": result.folded_voxels,
        "warnings": result.warnings,
        "timings": result.timings,
    }
    write_record(folder, SECTION, SECTION_VERSION, record | dice_record(result.dice))
