"""Warm worker processes on this machine, in one of loky's pools for each device."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from functools import partial

import loky
import psutil

from lddmm_torch.io.memory import available_memory
from lddmm_torch.studies.workers import AHEAD, Lost, T, Task, surviving

_PROCESS_BYTES, _VOXEL_BYTES = 500e6, 200


def share_out(cores: int, gpus: list[str], wanted: int | None, most: int) -> tuple[Counter[str], int]:
    """The workers of each device, and the threads of each. Unless told, one for each GPU or else core, up to `most`."""
    count, devices = wanted or max(1, min(len(gpus) or cores, most)), gpus or ["cpu"]
    return Counter(devices[n % len(devices)] for n in range(count)), max(1, cores // count)


def _gpus(device: str) -> list[str]:
    import torch

    from lddmm_torch.ops.devices import choose_device

    chosen = choose_device(device)
    if chosen.type == "cuda" and chosen.index is None:
        return [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return [] if chosen.type == "cpu" else [str(chosen)]


def _start_worker(parent: int, threads: int) -> None:
    def end_with_parent() -> None:
        process = psutil.Process(parent)
        while os.getppid() == parent and process.is_running():
            time.sleep(0.1)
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
        self._named_gpus = None if device == "auto" else _gpus(device)  # a wrong name is refused at once
        self._wanted, self._cores = workers, threads or loky.cpu_count()
        self._sizes, self._threads = Counter[str](), 1
        self._pools: dict[str, loky.ProcessPoolExecutor] = {}
        self._busy: dict[str, list[Future]] = {}

    def run(self, tasks: Iterable[Task[T]], voxels: int) -> Iterator[T | Lost]:
        if not (tasks := list(tasks)):
            return iter(())
        gpus = _gpus("auto") if self._named_gpus is None else self._named_gpus
        fitting = int(available_memory() / (_PROCESS_BYTES + _VOXEL_BYTES * voxels))
        sizes, threads = share_out(self._cores, gpus, self._wanted, min(len(tasks), fitting))
        if sizes.total() > self._sizes.total():  # a resumed study may begin with few tasks
            self.close()
            self._sizes, self._threads = sizes, threads
        return surviving(self._submit, Future.result, loky.BrokenProcessPool, tasks, lambda: AHEAD * sizes.total())

    def _submit(self, task: Task[T]) -> Future:
        """To the device that has the least to do. A pool in which a worker has died is replaced."""
        self._busy = {name: [each for each in self._busy.get(name, ()) if not each.done()] for name in self._sizes}
        device = min(self._sizes, key=lambda name: len(self._busy[name]) / self._sizes[name])
        if device not in self._pools:
            start = partial(_start_worker, os.getpid(), self._threads)
            self._pools[device] = loky.ProcessPoolExecutor(self._sizes[device], initializer=start)
        try:
            self._busy[device].append(future := self._pools[device].submit(task, device))
        except loky.BrokenProcessPool:
            self._pools.pop(device).shutdown(kill_workers=True)
            return self._submit(task)
        return future

    def close(self) -> None:
        """Stop at once, also in mid-task: whatever a task writes appears whole or not at all."""
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)
