"""How the cost of one case changes with outputs, strings and size; the first run; and a warm 2D pair."""

import json
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import loky
import numpy as np
import SimpleITK as sitk
import torch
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

        def four(at_once: int, environment: dict[str, str]) -> dict[str, float]:
            started, shared = time.perf_counter(), ("--init", case["init"], "--device", device, "--outputs", "warp")
            with ThreadPoolExecutor(at_once) as pool:
                commands = (register_command(*pair, folder / f"out{n}", *shared) for n in range(4))
                list(pool.map(partial(measure, environment=environment), commands))
            return {"seconds": time.perf_counter() - started}

        jobs = {name: partial(cost, *how) for name, how in runs.items()}
        for suffix, environment in ({"": {}} | ({", baseline": of_checkout(baseline)} if baseline else {})).items():
            jobs[f"four in turn{suffix}"] = partial(four, 1, environment)
            jobs[f"four at once{suffix}"] = partial(four, 4, environment)
        costs = [{name: job() for name, job in jobs.items()} for _ in range(turns)]
    return {
        name: {key: statistics.median(turn[name][key] for turn in costs) for key in first}
        for name, first in costs[0].items()
    }


def run_slices(data: Path, turns: int, count: int = 32) -> dict[str, dict[str, float]]:
    """Consecutive pairs of slices, in memory and in a warm process: mean Dice, and seconds for each pair."""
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

    def in_turn(tool: Callable[..., np.ndarray], options: dict[str, str]) -> tuple[list[np.ndarray], list[float]]:
        warped, clock = [], [time.perf_counter()]
        for k in range(count):
            warped.append(tool(k, options))
            clock.append(time.perf_counter())
        return warped, np.diff(clock).tolist()

    def as_batch(options: dict[str, str]) -> tuple[list[np.ndarray], list[float]]:
        started, (batch, marks) = (
            time.perf_counter(),
            (torch.from_numpy(np.stack(x))[:, None] for x in (images, labels)),
        )
        results = Registration(**options, device="cpu")(batch[:-1], batch[1:], moving_labels=marks[1:])
        return [result.labels.array for result in results], [(time.perf_counter() - started) / count]

    def on_processes(options: dict[str, str]) -> tuple[list[np.ndarray], list[float]]:
        started, register = time.perf_counter(), Registration(**options, device="cpu")
        waiting = [pool.submit(register, *images[k : k + 2], moving_labels=labels[k + 1]) for k in range(count)]
        return [each.result().labels.array for each in waiting], [(time.perf_counter() - started) / count]

    pool = loky.get_reusable_executor(torch.get_num_threads(), timeout=None, env={"OMP_NUM_THREADS": "1"})
    runs = {"greedy": partial(in_turn, greedy, {})}
    for init in "none", "affine":
        runs |= {f"{p}, init {init}": partial(in_turn, ours, {"preset": p, "init": init}) for p in ("fast", "default")}
        runs[f"batch, init {init}"] = partial(as_batch, {"init": init})
        runs[f"processes, init {init}"] = partial(on_processes, {"init": init})
    ours(0, {})
    on_processes({"init": "none"})
    found = {name: {"median_seconds": [], "mean_seconds": [], "dice": []} for name in runs}
    for _ in range(turns):
        for name, row in found.items():
            warped, times = runs[name]()
            row["median_seconds"].append(statistics.median(times))
            row["mean_seconds"].append(statistics.fmean(times))
            row["dice"].append(statistics.fmean(map(overlap, labels, warped, labels[1:])))
    return {name: {key: statistics.median(values) for key, values in row.items()} for name, row in found.items()}
