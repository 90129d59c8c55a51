"""Serial kernels on a pool of threads.

numba's own parallel layer would bring a second OpenMP runtime and does not survive a fork. Every kernel here gives each
output element to one task, which sums in a fixed order, so the bits do not depend on how the work is cut.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from queue import SimpleQueue

import numpy as np
import torch

_WORTH_A_THREAD = 12_000  # voxels; waking a thread costs about as much as this many
_WORTH_A_TURN = 100_000  # voxels
_AS_IT_IS = contextlib.nullcontext()
_WORTH_AN_OVERLAP = 8  # planes; a piece of local correlation repeats two or three
_LEFT_AFTER_ROUNDS = 0.45, 0.2, 0.08  # a core may run at half the speed of another, so each round takes about half


class _Local(threading.local):
    busy = False
    turn: threading.Lock | None = None


_local = _Local()
_sharers: set[int] = set()


@contextlib.contextmanager
def sharing_the_pool() -> Iterator[None]:
    """The threads that are in this context divide the pool between them."""
    _sharers.add(threading.get_ident())
    try:
        yield
    finally:
        _sharers.discard(threading.get_ident())


@contextlib.contextmanager
def taking_turns(turn: threading.Lock) -> Iterator[None]:
    """Of the threads with this lock, one runs at a time until it steps `aside`. Their kernels get no helpers.

    Left to themselves they would pass the interpreter's lock on at every call of torch, which on small images costs
    more than the call.
    """
    with turn, on_this_thread():
        _local.turn = turn
        try:
            yield
        finally:
            _local.turn = None


@contextlib.contextmanager
def aside() -> Iterator[None]:
    """Around a long call that does not need the interpreter."""
    if turn := _local.turn:
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()


@contextlib.contextmanager
def on_this_thread() -> Iterator[None]:
    """Its kernels get no helpers."""
    before, _local.busy = _local.busy, True
    try:
        yield
    finally:
        _local.busy = before


def threads_at_hand() -> int:
    """How many a kernel of this thread may use."""
    return 1 if _local.busy else max(torch.get_num_threads() // (len(_sharers) or 1), 1)


class _Job:
    """The pieces of one call, which its own thread and any helpers take in turn."""

    def __init__(self, task: Callable[[int, int], object], pieces: tuple[tuple[int, int], ...]) -> None:
        self.task, self.pieces = task, iter(pieces)
        self.errors: list[BaseException] = []

    def drain(self) -> None:
        _local.busy = True
        try:
            for first, end in self.pieces:
                self.task(first, end)
        except BaseException as error:
            self.errors.append(error)
        finally:
            _local.busy = False


class _Helpers:
    """Threads that wait for jobs. An executor's futures would cost as much as a small kernel does."""

    def __init__(self, count: int) -> None:
        self._jobs: SimpleQueue[tuple[_Job, threading.Lock] | None] = SimpleQueue()
        self._threads = [threading.Thread(target=self._serve, name=f"lddmm_{n}", daemon=True) for n in range(count)]
        for thread in self._threads:
            thread.start()
        atexit.register(self._stop)  # none may be in a kernel while Python is taken apart

    def _serve(self) -> None:
        while offer := self._jobs.get():
            job, seat = offer
            if seat.acquire(blocking=False):  # or else the job is over
                job.drain()
                seat.release()
            del job, offer  # they hold the caller's arrays

    def _stop(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        while self._threads:
            self._threads.pop().join()

    def run(self, job: _Job, helpers: int) -> None:
        seats = [threading.Lock() for _ in range(helpers)]
        for seat in seats:
            self._jobs.put((job, seat))
        job.drain()
        for seat in seats:
            seat.acquire()
        if job.errors:
            raise job.errors[0]


_helpers = functools.cache(_Helpers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)
    os.register_at_fork(after_in_child=_sharers.clear)


@functools.lru_cache(256)
def _plan(costs: bytes | int, repeats: int, threads: int, overlapping: bool) -> tuple[int, tuple[tuple[int, int], ...]]:
    """How many threads the work is worth, and pieces for them."""
    cumulative = np.cumsum(np.tile(costs if isinstance(costs, int) else np.frombuffer(costs), repeats))
    threads = min(threads, len(cumulative), int(cumulative[-1:].sum() // _WORTH_A_THREAD))
    if threads < 2:
        return 1, ()
    # Pieces get smaller, so that a thread which starts late, or has a slower core, does not keep the others waiting.
    least = threads * max(_WORTH_A_THREAD / cumulative[-1], overlapping * _WORTH_AN_OVERLAP / len(cumulative))
    left = [share for share in _LEFT_AFTER_ROUNDS if share >= least]
    shares = -np.diff([1, *left, 0])
    ends = np.cumsum(np.repeat(shares, threads))[:-1, None] / threads
    cuts = np.abs(cumulative - cumulative[-1] * ends).argmin(1) + 1
    return threads, tuple(itertools.pairwise(sorted({0, *cuts.tolist(), len(cumulative)})))


def in_parallel(
    task: Callable[[int, int], object], costs: np.ndarray | int, repeats: int = 1, overlapping: bool = False
) -> None:
    """Call `task(first, end)` on ranges that together cover the items, on as many threads as torch is set to use.

    Args:
        costs: the work in each item, in voxels.
        repeats: the items are that many copies of those in `costs`, end to end.
        overlapping: whether each piece repeats some of its neighbour's work, so that there should be fewer.
    """
    count = repeats if isinstance(costs, int) else len(costs) * repeats
    if (threads := threads_at_hand() if count > 1 else 1) > 1:
        key = costs if isinstance(costs, int) else costs.astype(float).tobytes()
        threads, pieces = _plan(key, repeats, threads, overlapping)
    if threads < 2:
        is_long = _local.turn and np.sum(costs) * repeats > _WORTH_A_TURN
        with aside() if is_long else _AS_IT_IS:
            task(0, count)
        return
    _helpers(torch.get_num_threads() - 1).run(_Job(task, pieces), threads - 1)
