"""Refusing work that cannot fit in memory, before the system kills it; and making room."""

import mmap
import tempfile
from pathlib import Path
from typing import Literal

import numpy as np

from lddmm_torch.errors import InputError

_ALWAYS_FITS = 64 << 20


def _cgroup_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """The memory limits of the container or batch job that this process is in, and of those around it."""
    try:
        groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for folder in {folder for group in groups for folder in (group, *group.parents)}:
        for file in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
            try:
                limits.append(int(file.read_text()))
            except (OSError, ValueError):  # absent, or "max"
                continue
    return limits


def available_memory() -> int:
    """Bytes that this process can still take."""
    import psutil

    own = psutil.Process().memory_info().rss
    return max(0, min([psutil.virtual_memory().available, *(limit - own for limit in _cgroup_limits())]))


def require_memory(bytes_needed: float, what: str) -> None:
    """Raise InputError, saying that `what` needs too much, unless that many bytes are free."""
    if bytes_needed > _ALWAYS_FITS and bytes_needed > (free := available_memory()):
        raise InputError(f"{what} needs about {bytes_needed / 1e9:.1f} GB of memory, but {free / 1e9:.1f} GB is free")


def set_aside(array: np.ndarray) -> np.ndarray:
    """A read-only copy in a nameless temporary file, which takes memory only once it is read."""
    order: Literal["C", "F"] = "F" if array.flags.f_contiguous else "C"
    try:
        with tempfile.TemporaryFile() as file:
            file.write(array.ravel(order).data)
            file.flush()
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # no room on the disk
        return array
    return np.frombuffer(pages, array.dtype).reshape(array.shape, order=order)
