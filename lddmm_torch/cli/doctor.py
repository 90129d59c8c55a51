"""What `lddmm doctor` finds out. It names no path, user or host, so that its report can be shared."""

import importlib
import importlib.metadata
import importlib.util
import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from lddmm_torch import __version__
from lddmm_torch.cli.demo_images import demo_subjects, true_match
from lddmm_torch.images.registration import Registration
from lddmm_torch.io.messages import one_line
from lddmm_torch.ops import cpu, samples
from lddmm_torch.ops.cpu.compiler import cache_folder, is_cached
from lddmm_torch.ops.devices import available_devices

_PACKAGES = "torch", "numpy", "numba", "triton", "nibabel"


class Finding(NamedTuple):
    name: str
    text: str
    is_sound: bool = True


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


def _described(device: torch.device) -> str:
    if device.type != "cuda":
        return f"{platform.machine()}, {os.cpu_count()} cores" if device.type == "cpu" else "Apple's GPU"
    card = torch.cuda.get_device_properties(device)
    return f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"


def _cache() -> str:
    if (folder := cache_folder()) is None:
        return "no folder can be written, so every run compiles; set NUMBA_CACHE_DIR"
    missing = [name for name in cpu.__all__ if not is_cached(getattr(cpu, name).__module__, folder)]
    place = "beside the package" if folder.is_relative_to(Path(__file__).parents[1]) else "in a folder of its own"
    return f"{place}; " + (f"{', '.join(missing)} still to be compiled" if missing else "all are compiled")


def _kernels(device: torch.device) -> tuple[str, bool]:
    if device.type != "cpu" and (device.type != "cuda" or importlib.util.find_spec("triton") is None):
        return "none; plain torch is used, which is slower", True
    checks = samples.checks(importlib.import_module(f"lddmm_torch.ops.{device.type}"), device)
    if faults := samples.faults(checks):
        return f"FAILED: {faults}", False
    largest = max(check.error for check in checks.values())
    return f"all {len(checks)} equal the reference, to {largest:.0e} of their largest value", True


def _registration(device: torch.device) -> tuple[str, bool]:
    (fixed, _), (moving, _) = demo_subjects()
    points, seconds = moving.grid.points()[moving.array > 0.1], []
    for _ in range(2):
        started = time.perf_counter()
        result = Registration(device=device, keep_failed=True)(fixed, moving)
        seconds.append(time.perf_counter() - started)
    truth = true_match(points)
    before, after = (np.linalg.norm(x - points, axis=1).mean() for x in (truth, result.transform.map_points(truth)))
    text = f"{seconds[0]:.2f} s, and {seconds[1]:.2f} s when warm; verdict {result.verdict}"
    return f"{text}; error {after:.2f} mm, from {before:.2f}", result.verdict == "good" and after < before / 2


def tried(name: str, check: Callable[[], tuple[str, bool]]) -> Finding:
    try:
        return Finding(name, *check())
    except Exception as error:  # a driver, a compiler and torch each have their own, and the rest must still be told
        return Finding(name, f"FAILED: {one_line(error)}", False)


def versions() -> Iterator[Finding]:
    yield Finding("lddmm_torch", f"{__version__}, on Python {platform.python_version()} and {platform.system()}")
    yield Finding("packages", ", ".join(f"{package} {_version(package)}" for package in _PACKAGES))
    yield Finding("threads", f"{torch.get_num_threads()}; OMP_WAIT_POLICY is {os.environ.get('OMP_WAIT_POLICY')}")


def device_findings(device: torch.device) -> Iterator[Finding]:
    yield tried(str(device), lambda: (_described(device), True))
    yield tried(f"{device} kernels", partial(_kernels, device))
    yield tried(f"{device} registration", partial(_registration, device))


def findings() -> Iterator[Finding]:
    yield from versions()
    yield Finding("kernel cache", _cache())
    for device in available_devices():
        yield from device_findings(device)
