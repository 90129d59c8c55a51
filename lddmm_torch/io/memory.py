"""Making room: refusing work that cannot fit, before the system kills it, and touching pages before they are needed."""

import ctypes
import os
from collections.abc import Callable
from pathlib import Path

from lddmm_torch.errors import InputError

_ALWAYS_FITS = 64 << 20
_HEAP_BLOCK, _PAGE = 16 << 20, 4096
_MOST_WARMED = 512 << 20  # about as much as can be touched while torch loads
_IS_GLIBC, _M_ARENA_MAX = "CS_GNU_LIBC_VERSION" in getattr(os, "confstr_names", ()), -8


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


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, whose pages are all fresh. For a process that is ours."""
    if _IS_GLIBC:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def warm_heap(size: float) -> Callable[[], None]:
    """Take that many bytes for the calling thread. The task touches and frees them, and may run on an idle core.

    The first touch of memory costs up to seconds a gigabyte in a virtual machine. glibc hands freed blocks out again.
    """
    import numpy as np

    # So large a job's arrays would not fit in, and it would raise the peak.
    if not _IS_GLIBC or size > 4 * _MOST_WARMED:
        return lambda: None
    np.empty(_HEAP_BLOCK + _PAGE, np.uint8)  # having freed one, glibc takes smaller blocks from its heap
    blocks = [np.empty(_HEAP_BLOCK, np.uint8) for _ in range(int(min(size, _MOST_WARMED)) // _HEAP_BLOCK)]

    def touch() -> None:
        for block in blocks:
            block[::_PAGE] = 0
        del blocks[:-1]  # the last stays, or the heap would shrink again

    return touch
