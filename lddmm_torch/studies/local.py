"""Warm worker processes on this machine.

Each has an executor of its own, because a death breaks a whole executor with all of its tasks.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from lddmm_torch.futures import in_order
from lddmm_torch.io.memory import available_memory
from lddmm_torch.studies.workers import AHEAD, Lost, T, Task

_PROCESS_BYTES, _VOXEL_BYTES = 500e6, 200
_ATTEMPTS = 2  # the first death may not be the task's fault


def share_out(cores: int, gpus: list[str], wanted: int | None, most: int) -> list[tuple[str, int]]:
    """The device and threads of each worker. Unless told, one for each GPU or else core, but no more than `most`."""
    count = wanted or max(1, min(len(gpus) or cores, most))
    devices = gpus or ["cpu"]
    return [(devices[n % len(devices)], max(1, cores // count + (n < cores % count))) for n in range(count)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gpus(device: str) -> list[str]:
    import torch

    from lddmm_torch.ops.devices import choose_device

    chosen = choose_device(device)
    if chosen.type == "cuda" and chosen.index is None:
        return [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return [] if chosen.type == "cpu" else [str(chosen)]


def _process_context() -> Any:
    """Never a fork of this process, which neither CUDA nor threads survive.

    On Linux a server imports torch once for all workers, while this process is still reading its input.
    """
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["lddmm_torch.images.pipeline", "lddmm_torch.images.results.storage"])
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def _start_worker(lifeline: Connection, threads: int) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    import torch
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
    torch.set_num_threads(threads)


class LocalWorkers:
    """Workers start with the first task and stay until `close`, or until this process dies.

    Args:
        workers: how many; by default as `share_out` says, within the free memory.
        threads: the cores that all of them share.
    """

    def __init__(self, device: str = "auto", workers: int | None = None, threads: int | None = None) -> None:
        self._context = _process_context()
        self._named_gpus = None if device == "auto" else _gpus(device)  # a wrong name is refused at once
        self._wanted, self._cores = workers, threads or _cores()
        self._lifeline, self._holder = self._context.Pipe(duplex=False)
        self._places: list[tuple[str, int]] = []
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._idle: SimpleQueue[int] = SimpleQueue()
        self._callers: ThreadPoolExecutor | None = None

    def run(self, tasks: Iterable[Task[T]], voxels: int) -> Iterator[T | Lost]:
        tasks = list(tasks)
        if not tasks:
            return
        callers = self._enough_for(len(tasks), voxels)
        for future in in_order(lambda task: callers.submit(self._call, task), tasks, lambda: AHEAD * len(self._places)):
            yield future.result()

    def _enough_for(self, tasks: int, voxels: int) -> ThreadPoolExecutor:
        """A resumed study may begin with few tasks, so the workers are shared out again when more would help."""
        gpus = _gpus("auto") if self._named_gpus is None else self._named_gpus
        fitting = int(available_memory() / (_PROCESS_BYTES + _VOXEL_BYTES * voxels))
        places = share_out(self._cores, gpus, self._wanted, min(tasks, fitting))
        if self._callers is None or len(places) > len(self._places):
            self._stop()
            self._places, self._idle, self._callers = places, SimpleQueue(), ThreadPoolExecutor(len(places))
            for number in range(len(places)):
                self._idle.put(number)
        return self._callers

    def _call(self, task: Task[T]) -> T | Lost:
        number = self._idle.get()
        device, threads = self._places[number]
        try:
            for _ in range(_ATTEMPTS):
                if self._holder.closed:
                    break
                if number not in self._pools:
                    self._pools[number] = ProcessPoolExecutor(
                        1, self._context, _start_worker, (self._lifeline, threads)
                    )
                try:
                    return self._pools[number].submit(task, device).result()
                except BrokenProcessPool:
                    self._pools.pop(number).shutdown()
            return Lost()
        finally:
            self._idle.put(number)

    def _stop(self) -> None:
        if self._callers is not None:
            self._callers.shutdown(cancel_futures=True)
        while self._pools:
            self._pools.popitem()[1].shutdown()

    def close(self) -> None:
        """Stop at once, also in mid-task: whatever a task writes appears whole or not at all."""
        self._holder.close()
        self._stop()
        self._lifeline.close()
