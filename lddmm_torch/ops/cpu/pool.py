"""Serial kernels on a pool of threads.

numba's own parallel layer would bring a second OpenMP runtime and does not survive a fork. Every kernel here gives each
output element to one task, which sums in a fixed order, so the bits do not depend on how the work is cut.
"""

import contextlib
import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

_WORTH_A_THREAD = 40_000  # voxels; waking a thread costs about as much as this many
_local = threading.local()


@functools.cache
def _executor(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="lddmm")


@functools.cache
def _current_core() -> Callable[[], int] | None:
    return getattr(ctypes.PyDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None


def _other_cores() -> set[int]:
    """Those that the calling thread may use but is not on.

    Linux likes to wake a thread on the core that woke it, where a task of a few milliseconds then waits its turn.
    """
    core = _current_core()
    return os.sched_getaffinity(0) - {core()} if core else set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executor.cache_clear)


def in_parallel(
    task: Callable[[int, int], object], costs: np.ndarray | int, repeats: int = 1, pieces_per_thread: int = 3
) -> None:
    """Call `task(first, end)` on ranges that together cover the items, on as many threads as torch is set to use.

    Args:
        costs: the work in each item, in voxels.
        repeats: the items are that many copies of those in `costs`, end to end.
        pieces_per_thread: more pieces even out the load; use 1 where each piece repeats some of its neighbour's work.
    """
    items, work = (repeats, costs) if isinstance(costs, int) else (len(costs) * repeats, sum(costs.tolist()))
    threads = min(torch.get_num_threads(), items, int(work * repeats // _WORTH_A_THREAD))
    if threads < 2 or getattr(_local, "busy", False):
        task(0, items)
        return
    cumulative, count = np.cumsum(np.tile(costs, repeats)), threads * pieces_per_thread
    cuts = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, count) / count) + 1
    pieces = iter(list(itertools.pairwise(sorted({0, *cuts.tolist(), items}))))

    def drain() -> None:
        _local.busy = True
        try:
            for first, end in pieces:
                task(first, end)
        finally:
            _local.busy = False

    def help_on(cores: set[int]) -> None:
        if len(cores) >= threads - 1 and cores != getattr(_local, "cores", None):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, cores)
            _local.cores = cores
        drain()

    cores = _other_cores()
    helpers = [_executor(torch.get_num_threads() - 1).submit(help_on, cores) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
