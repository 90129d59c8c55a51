"""Whole commands: shooting beside the default, `shoot`, and clouds of 100,000 cells."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from commands import Cost, measure, register_command
from scoring import score

from lddmm_torch import read_transform
from lddmm_torch.io.points.files import read_points
from lddmm_torch.io.text.tables import write_table

CELLS, TYPES = 100_000, 12
LDDMM = sys.executable, "-P", "-m", "lddmm_torch"


def shooting(case: dict[str, Any], folder: Path, device: str, turns: int) -> dict[str, dict]:
    options, costs = {"default": (), "shooting": ("--shooting",)}, {}
    for _ in range(turns):
        for name, more in options.items():
            shared = "--init", case["init"], "--device", device
            costs.setdefault(name, []).append(
                measure(register_command(case["fixed"], case["moving"], folder / name, *shared, *more))
            )
    found = {name: Cost(*np.median(each, 0))._asdict() for name, each in costs.items()}
    for name, row in found.items():
        timings = json.loads((folder / name / "result.json").read_text())["timings"]
        row["solving"] = sum(seconds for stage, seconds in timings.items() if stage not in ("loading", "writing"))
        row |= score(case, folder / name / "warp.nii.gz")
    cost = measure([*LDDMM, "shoot", folder / "shooting", "-o", folder / "shot", "--device", device])
    own, shot = (read_transform(folder / name / "warp.nii.gz").field.array for name in ("shooting", "shot"))
    return found | {"shoot": cost._asdict() | {"miss": float(np.linalg.norm(shot - own) / np.linalg.norm(own))}}


def cells(ndim: int, folder: Path, device: str) -> dict[str, float]:
    """Two independent samples of a tissue, in which only the types of the cells show the warp."""
    random = np.random.default_rng(0)
    domains, samples = random.uniform(-900, 900, (30, ndim)), []

    def warped(points: np.ndarray) -> np.ndarray:
        return 1.05 * points + 60 * np.sin(np.roll(points, 1, 1) / 400) + 30

    for name, count, moved in ("a.csv", CELLS, np.copy), ("b.csv", CELLS * 9 // 10, warped):
        points = random.uniform(-1000, 1000, (3 * count, ndim))
        samples.append(points := points[np.linalg.norm(points, axis=1) < 1000][:count])
        types = np.linalg.norm(points[:, None] - domains, axis=2).argmin(1) % TYPES
        write_table(folder / name, [*"xyz"[:ndim], "type"], zip(*moved(points).T.tolist(), types.tolist(), strict=True))
    files = folder / "a.csv", folder / "b.csv", "-o", folder / "cells", "--overwrite"
    cost = measure([*LDDMM, "match", *files, "--feature", "type", "--device", device])
    before, after = (
        np.linalg.norm(x - warped(samples[0]), axis=1).mean()
        for x in (samples[0], read_points(folder / "cells/matched.csv"))
    )
    return cost._asdict() | {"error_before": before, "error": after}


def run(case: dict[str, Any], device: str, turns: int) -> dict[str, dict]:
    with tempfile.TemporaryDirectory() as scratch:
        clouds = {f"cells in {ndim}D": cells(ndim, Path(scratch), device) for ndim in (2, 3)}
        return shooting(case, Path(scratch), device, turns) | clouds
