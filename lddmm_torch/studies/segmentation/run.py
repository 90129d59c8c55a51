"""A batch of atlases on to one target, and the vote of their labels. docs/segmentation.md describes the folder."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.inputs import load_subject
from lddmm_torch.images.results.outputs import choose_outputs
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import read_image, write_image
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.io.messages import one_line
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.studies.batch import Conclusion, run_batch
from lddmm_torch.studies.entry import Row
from lddmm_torch.studies.folders import await_file
from lddmm_torch.studies.pairs import Pair
from lddmm_torch.studies.summary import Outcome
from lddmm_torch.studies.workers import Workers

KIND = "segmentation"
LABELS, CONFIDENCE, VOLUMES = "labels.nii.gz", "confidence.nii.gz", "volumes.csv"
VOTING = "warped", "labels", "error"


def _volumes(labels: Image, confidence: Image, known: Iterable[int]) -> list[list[Any]]:
    """Also of a label that has won no voxel."""
    values, numbers, counts = np.unique(labels.array, return_inverse=True, return_counts=True)
    sure = np.bincount(numbers.ravel(), confidence.array.ravel()) / counts
    found = {
        label: [count, float(f"{count * labels.grid.voxel_volume:.7g}"), round(mean, 4)]
        for label, count, mean in zip(values.tolist(), counts.tolist(), sure.tolist(), strict=True)
    }
    return [[label, *found.get(label, [0, 0, None])] for label in known if label]


def _vote(target: Image, study: Path, rows: list[Row], folder: Path) -> dict[str, Any]:
    """Write the segmentation, and return the arguments of its summary."""
    from lddmm_torch.report.study import segmentation_views
    from lddmm_torch.studies.segmentation.fusion import Votes

    votes = Votes(target)
    for number, row in enumerate(rows):
        if not row.error:
            try:
                votes.add(*(read_image(await_file(study / row.folder / f"{name}.nii.gz")) for name in VOTING))
            except InputError as error:
                rows[number] = replace(row, error=one_line(error))
    if not votes.labels:
        return {}
    labels, confidence = votes.decided()
    write_image(labels, folder / LABELS)
    write_image(confidence, folder / CONFIDENCE)
    write_table(
        folder / VOLUMES, ["label", "voxels", "volume", "confidence"], _volumes(labels, confidence, votes.labels)
    )
    return {
        "record": {"target": target.name, "unit": length_unit(target), "voted": [r.name for r in rows if not r.error]},
        "views": segmentation_views(target, labels, confidence),
        "on_failure": "These atlases are left out of the vote.",
    }


def run_segmentation(
    target: Path,
    mask: Path | None,
    atlases: Sequence[Pair],
    directory: Path,
    settings: Settings,
    workers: Workers,
    *,
    outputs: tuple[str, ...],
    spacing: float = 1.0,
    **study: Any,
) -> Outcome:
    """The other arguments are those of `run_batch`."""
    image = load_subject("fixed", target, mask=mask, spacing=spacing).image  # a fault here is no atlas's own
    own = {role: path.expanduser().absolute() for role, path in (("fixed", target), ("fixed_mask", mask)) if path}
    return run_batch(
        [replace(atlas, files=own | dict(atlas.files)) for atlas in atlases],
        directory,
        replace(settings, error_map=True, fill="nan"),
        workers,
        outputs=choose_outputs([*outputs, *VOTING]),
        spacing=spacing,
        conclusion=Conclusion(KIND, (LABELS, CONFIDENCE, VOLUMES), partial(_vote, image)),
        **study,
    )
