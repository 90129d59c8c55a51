"""How the cost of one case changes with outputs, strings and size; the first run; and a warm 2D pair."""

import json
import shutil
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from commands import measure, of_checkout, register_command
from scoring import overlap

from lddmm_torch import AffineTransform, Registration, read_image, write_image


def enlarge(source: Path, target: Path, factor: float) -> None:
    image = read_image(source)
    zoom = factor ** (1 / 3)
    grid = image.grid.resliced([round(n * zoom) for n in image.grid.shape], 0, 1 / zoom)
    write_image(AffineTransform(np.eye(4)).resample(image, grid), target)


def run(case: dict[str, Any], threads: int, device: str, turns: int, baseline: Path | None) -> dict[str, dict]:
    """Medians of whole commands that take turns."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        pair, large = (case["fixed"], case["moving"]), (folder / "fixed.nii.gz", folder / "moving.nii.gz")
        for source, target in zip(pair, large, strict=True):
            enlarge(source, target, 10)
        empty_cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
        runs = {
            "warp only": (pair, (), {}),
            "all outputs": (pair, ("--outputs", "warped,warp,inverse_warp,jacobian,state"), {}),
            "16 strings": (pair, ("--strings", 16), {}),
            "first run": (pair, (), empty_cache),
        }
        if baseline:
            for name in "warp only", "16 strings", "first run":
                runs[f"{name}, baseline"] = *runs[name][:2], runs[name][2] | of_checkout(baseline)
        runs["ten times the voxels"] = large, (), {}

        def cost(images: tuple[Path, Path], options: tuple, environment: dict[str, str]) -> dict[str, float]:
            for leftover in "cache", "out":
                shutil.rmtree(folder / leftover, ignore_errors=True)
            shared = "--init", case["init"], "--device", device, "--threads", threads, "--outputs", "warp"
            found = measure(register_command(*images, folder / "out", *shared, *options), environment)._asdict()
            return found | json.loads((folder / "out" / "result.json").read_text())["timings"]

        costs = [{name: cost(*how) for name, how in runs.items()} for _ in range(turns)]
    return {
        name: {key: statistics.median(turn[name][key] for turn in costs) for key in first}
        for name, first in costs[0].items()
    }


def run_slices(data: Path, count: int = 20) -> dict[str, dict[str, float]]:
    """Consecutive pairs of slices, in memory and in a warm process: median seconds and mean Dice."""
    from picsl_greedy import Greedy2D

    subjects = sorted((data / "brain2d-neurite-oasis").glob("*/slice_norm.nii.gz"))[: count + 1]
    images, labels = (
        [np.array(read_image(p.with_name(name)).array) for p in subjects]
        for name in (subjects[0].name, "slice_seg24.nii.gz")
    )

    def ours(k: int, options: dict[str, str]) -> np.ndarray:
        return Registration(**options, device="cpu")(images[k], images[k + 1], moving_labels=labels[k + 1]).labels.array

    def greedy(k: int, _: object) -> np.ndarray:
        tool, (fixed, moving, marks) = (
            Greedy2D(),
            map(sitk.GetImageFromArray, (images[k], images[k + 1], labels[k + 1])),
        )
        tool.execute(
            "-V 0 -float -m NCC 2x2 -i fixed moving -n 100x50x10 -wp 0 -o warp", fixed=fixed, moving=moving, warp=None
        )
        transform = sitk.DisplacementFieldTransform(sitk.Cast(tool["warp"], sitk.sitkVectorFloat64))
        return sitk.GetArrayFromImage(sitk.Resample(marks, transform, sitk.sitkNearestNeighbor))

    found = {}
    runs = {f"{p}, init {i}": (ours, {"preset": p, "init": i}) for p in ("fast", "default") for i in ("none", "affine")}
    for name, (tool, options) in (runs | {"greedy": (greedy, {})}).items():
        tool(0, options)
        times, scores = [], []
        for k in range(count):
            started = time.perf_counter()
            warped = tool(k, options)
            times.append(time.perf_counter() - started)
            scores.append(overlap(labels[k], warped, labels[k + 1]))
        found[name] = {"seconds": statistics.median(times), "dice": float(np.mean(scores))}
    return found
