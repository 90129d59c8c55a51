"""`lddmm check` on real results of greedy: against their landmarks, and with a known bump added to the field."""

import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import true_errors
from cases import Case
from commands import measure
from pairs import command_for

from lddmm_torch import Image, RegistrationResult, check_transform, read_transform
from lddmm_torch.transforms.base import DisplacementTransform, Transform

HEIGHT, WIDTH = 5, 10  # of the bump, in voxels


def run_case(case: Case, threads: int, device: str) -> dict[str, object]:
    def checked(transform: Transform) -> RegistrationResult:
        with warnings.catch_warnings(action="ignore"):
            pair = case["fixed"], case["moving"]
            return check_transform(*pair, transform, fixed_mask=case.get("fixed_mask"), device=device)

    with tempfile.TemporaryDirectory() as folder:
        measure(command_for("greedy", case, Path(folder), threads, device))
        result = checked(read_transform(Path(folder) / "warp.nii.gz"))
    points, errors = true_errors.landmark_errors(case, result.transform)
    row = {"error": float(errors.mean()), "verdict": result.verdict, "reasons": result.verdict.reasons}
    row |= true_errors.landmark_figures(true_errors.sampled(result.error, points), errors)

    grid = result.fixed.grid
    voxel, centre = np.median(grid.spacing), points[np.linalg.norm(points - points.mean(0), axis=1).argmin()]
    bump = np.exp(-np.square((grid.points() - centre) / (WIDTH * voxel)).sum(-1) / 2)
    field = result.displacement.array + HEIGHT * voxel * bump[..., None] * np.eye(grid.ndim)[0]
    bound = checked(DisplacementTransform(Image(field.astype(np.float32), grid))).error.array
    # The subject is taken to be the box around the landmarks.
    subject = ((grid.points() >= points.min(0)) & (grid.points() <= points.max(0))).all(-1)
    return row | {"bump_auroc": true_errors.auroc(bound[subject], bump[subject] > 0.5)}


def run(cases: dict[str, Case], names: Sequence[str], threads: int, device: str) -> dict[str, dict[str, object]]:
    rows = {}
    for name in (name for name in names if "fixed_points" in cases[name]):
        rows[name] = run_case(cases[name], threads, device)
        print(name, rows[name], file=sys.stderr)
    return rows
