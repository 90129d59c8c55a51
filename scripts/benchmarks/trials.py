"""What the error model sees of a case, beside the truth: by default, and under each kind of sabotage."""

from typing import Any

import numpy as np
import sabotage
import torch
import true_errors
from cases import Case

from lddmm_torch import RegistrationResult
from lddmm_torch.images.assessment import Assessment
from lddmm_torch.images.components import Components
from lddmm_torch.images.pipeline import register
from lddmm_torch.images.prepare.pair import load_pair
from lddmm_torch.images.settings import choose_settings
from lddmm_torch.images.stopwatch import Stopwatch
from lddmm_torch.images.uncertainty.error_model import SHAPE
from lddmm_torch.images.uncertainty.figures import Survey, moving_voxel
from lddmm_torch.images.uncertainty.predictors import error_level, predictors
from lddmm_torch.images.uncertainty.spread import on_image_grid
from lddmm_torch.ops.devices import choose_device

Trial = dict[str, Any]
"""As JSON. `landmarks` and `boundaries` hold, at some points, the `truth`, the logarithms of the shape's `bases` over
their usual values, and the `gap` to the rival. Lengths are in voxels, and `voxel` gives their world size."""


def _attempt(case: Case, moving: Any = None, **changes: Any) -> tuple[RegistrationResult, Assessment]:
    settings = choose_settings("default", None, {"init": case["init"], "keep_failed": True} | changes)
    sources = {"source": case["fixed"], "mask": case.get("fixed_mask")}, {"source": moving or case["moving"]}
    return register(*load_pair(*sources, settings), settings, Components(), choose_device(), Stopwatch())


def _at_points(case: Case, result: RegistrationResult, assessment: Assessment, with_shape: bool) -> Trial:
    pyramid, found = assessment.anchor.pyramid, assessment.found
    voxel, images = moving_voxel(pyramid, found.world), []
    if with_shape:
        survey, known = Survey(error_level(pyramid), found), predictors(pyramid, found)
        usual = SHAPE.bases({name: survey.mean(values) for name, values in known.items()})
        images = [assessment.rival_gap(survey) / voxel]
        images += [(base / mean).log() for base, mean in zip(SHAPE.bases(known), usual, strict=True)]
        images = [on_image_grid(image.cpu(), survey.level.grid, result.fixed.grid, "") for image in images]

    def samples(truth: true_errors.Truth, unit: float) -> dict[str, list]:
        zeros = [[0.0] * len(truth.points)] * (1 + len(SHAPE.powers_and_floors))
        gap, *bases = [true_errors.sampled(image, truth.points).tolist() for image in images] or zeros
        return {"truth": (truth.values / unit).tolist(), "gap": gap, "bases": np.transpose(bases).tolist()}

    trial: Trial = {"voxel": voxel}
    if "fixed_points" in case:
        trial["landmarks"] = samples(true_errors.landmark_errors(case, result.transform), voxel)
    if "fixed_labels" in case and with_shape:
        trial["boundaries"] = samples(true_errors.misplaced_boundaries(case, result.transform), 1)
    return trial


def _judged(name: str, run: str, result: RegistrationResult, kind: str) -> Trial:
    verdict = result.verdict
    return {"case": name, "run": run, "class": kind, "figures": verdict.figures, "reasons": verdict.reasons}


@torch.no_grad()
def trials(name: str, cases: dict[str, Case], with_sabotage: bool) -> list[Trial]:
    case = cases[name]
    default, assessment = _attempt(case)
    usual = true_errors.accuracy(case, default.transform)
    first = _judged(name, "default", default, sabotage.true_class(case, usual, usual)) | {"accuracy": usual}
    found = [first | _at_points(case, default, assessment, with_shape=True)]
    for run, changes in sabotage.sabotaged(name, cases, default) if with_sabotage else ():
        result, assessment = _attempt(case, **changes)
        trial = _judged(name, run, result, "grossly wrong")
        if "moving" not in changes and assessment.anchor:
            accuracy = true_errors.accuracy(case, result.transform)
            trial |= {"accuracy": accuracy, "class": sabotage.true_class(case, accuracy, usual)}
            trial |= _at_points(case, result, assessment, with_shape=False)
        found.append(trial)
    return found
