"""The files at the top of an atlas's folder, format version 1. docs/studies.md describes them."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import __version__
from lddmm_torch.io.images.files import read_image, write_image
from lddmm_torch.io.text.config import write_config
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.io.transforms.results import ATLAS
from lddmm_torch.report.study import atlas_views
from lddmm_torch.studies.atlas.means import STRING_TIMES, mean_affine, mean_flow, mean_string, variability
from lddmm_torch.studies.atlas.measures import MEASURES
from lddmm_torch.studies.atlas.rounds import Rounds
from lddmm_torch.studies.atlas.sums import Share
from lddmm_torch.studies.entry import Row
from lddmm_torch.studies.summary import RESERVED, write_summary

KIND = ATLAS
TEMPLATE, VARIABILITY, MEAN_STRING = "template.nii.gz", "variability.nii.gz", "mean_string.nii.gz"
FILES = TEMPLATE, VARIABILITY, MEAN_STRING, "config.yaml", *MEASURES, *RESERVED
_LEFT_OUT = (
    "These subjects are left out of the variability and the mean string. "
    "A subject is also left out of the template of every round in which it fails."
)
_ONE_ROUND = (
    "These subjects are left out of the variability and the mean string. With one round the template is "
    "the plain mean of all subjects; ask for more rounds to leave them out of it too."
)


def write_means(folder: Path, plan: Rounds, sums: Share) -> dict[str, Any]:
    """Write the template and what the last round says of the sample. Returns the figures for result.json."""
    template = read_image(shutil.copyfile(plan.template(plan.count - 1), folder / TEMPLATE))
    write_image(variability(sums, template.grid), folder / VARIABILITY)
    write_image(mean_string(sums, template), folder / MEAN_STRING, kind="series", time_step=STRING_TIMES[1])
    for step, velocity in enumerate(mean_flow(sums).velocities(template.grid)):
        write_displacement(velocity, folder / "mean_velocity" / f"{step}.nii.gz")
    write_config(plan.settings, folder / "config.yaml")
    return {
        "package_version": __version__,
        "method": plan.settings.chosen_method,
        "rounds": plan.count,
        "softness": plan.softness,
        "rms_displacement": np.sqrt((sums["square"] / sums["count"]).mean()),
        "rms_mean_displacement": np.sqrt(np.square(sums["shift"] / sums["count"]).sum(-1).mean()),
        "mean_affine": mean_affine(sums, template.grid),
    }


def write_atlas_summary(folder: Path, plan: Rounds, rows: Sequence[Row], record: Mapping[str, Any]) -> None:
    views = atlas_views(read_image(folder / TEMPLATE), read_image(folder / VARIABILITY))
    write_summary(
        folder,
        KIND,
        rows,
        record,
        reports=plan.entries[0].report,
        views=views,
        on_failure=_LEFT_OUT if plan.count > 1 else _ONE_ROUND,
    )
