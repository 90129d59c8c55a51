"""How the cost of one case changes with outputs, threads, strings and size; the first run; and a warm 2D pair."""

import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
import torch
from commands import measure, register_command
from scoring import overlap

from lddmm_torch import AffineTransform, Registration, read_image, write_image


def enlarge(source: Path, target: Path, factor: float) -> None:
    image = read_image(source)
    zoom = factor ** (1 / 3)
    grid = image.grid.resliced([round(n * zoom) for n in image.grid.shape], 0, 1 / zoom)
    write_image(AffineTransform(np.eye(4)).resample(image, grid), target)


def run(case: dict[str, Any], threads: int, device: str) -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        pair, large = (case["fixed"], case["moving"]), (folder / "fixed.nii.gz", folder / "moving.nii.gz")
        for source, target in zip(pair, large, strict=True):
            enlarge(source, target, 10)

        def cost(*options: object, images: tuple[Path, Path] = pair, cache: Path | None = None) -> dict[str, float]:
            shared = "--init", case["init"], "--device", device, "--threads", threads, "--outputs", "warp"
            command = register_command(*images, folder / "out", *shared, *options)
            found = measure(command, cache and {"NUMBA_CACHE_DIR": str(cache)})._asdict()
            return found | json.loads((folder / "out" / "result.json").read_text())["timings"]

        everything = "warped,warp,inverse_warp,jacobian,state"
        return {
            "warp only": cost(),
            "all outputs": cost("--outputs", everything),
            "4 strings": cost("--strings", 4),
            "16 strings": cost("--strings", 16),
            "ten times the voxels": cost(images=large),
            "first run": cost(cache=folder / "cache"),
        }


def run_threads(case: dict[str, Any], threads: int, turns: int = 3) -> dict[int, float]:
    """Median seconds of the descent in a warm process, on one thread and on several in turn."""
    pair, times = (read_image(case["fixed"]), read_image(case["moving"])), {1: [], threads: []}
    Registration("fast", init=case["init"], device="cpu")(*pair)
    for count in [1, threads] * turns:
        torch.set_num_threads(count)
        times[count].append(Registration(init=case["init"], device="cpu")(*pair).timings["descent"])
    return {count: statistics.median(seconds) for count, seconds in times.items()}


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
