"""Descents that do not depend on one another, each on a thread of its own.

Two of them gain more from two cores than one does by cutting every kernel in two: one's Python runs during the other's
kernels, and no data passes between the cores' caches. The results are the same either way.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch

from lddmm_torch import constants
from lddmm_torch.futures import in_order
from lddmm_torch.io.memory import available_memory
from lddmm_torch.matching.level import Level
from lddmm_torch.ops.cpu.pool import sharing_the_pool, taking_turns, threads_at_hand

_Result = TypeVar("_Result")
_Other = TypeVar("_Other")
_BYTES_PER_VOXEL = 150  # of a descent, with room to spare


class Room(NamedTuple):
    """How many tasks may run at once, and whether they are so small that they had better take turns at Python."""

    threads: int = 1
    is_small: bool = False

    @classmethod
    def for_images(cls, voxels: int) -> "Room":
        """On the threads that are not taken already."""
        (least, most), threads = constants.VOXELS_SIDE_BY_SIDE, threads_at_hand()
        if threads > 1 and voxels >= least:
            threads = max(min(threads, min(most, available_memory() // _BYTES_PER_VOXEL) // voxels), 1)
        return cls(threads, voxels < least)

    @classmethod
    def on(cls, level: Level) -> "Room":
        return cls.for_images(level.values.numel()) if level.values.is_cpu else cls()

    def runner(self) -> Callable[..., Any]:
        """Calls a function, without autograd, as one of those tasks."""
        turn = threading.Lock()

        def run(function: Callable[..., _Result], *arguments: Any) -> _Result:
            with taking_turns(turn) if self.is_small else sharing_the_pool(), torch.no_grad():
                return function(*arguments)

        return run


def side_by_side(function: Callable[[Any], _Result], items: Iterable[Any], room: Room) -> Iterator[_Result]:
    """`map`, on as many threads as there is room for."""
    if room.threads < 2:
        yield from map(function, items)
        return
    threads = ThreadPoolExecutor(room.threads)
    try:
        for future in in_order(partial(threads.submit, room.runner(), function), items, lambda: 2 * room.threads):
            yield future.result()
    finally:
        threads.shutdown(cancel_futures=True)


def together(level: Level, first: Callable[[], _Result], second: Callable[[], _Other]) -> tuple[_Result, _Other]:
    """Two tasks that are about as large as a descent on this level. The first stays on the caller's thread."""
    if (room := Room.on(level)).threads < 2:
        return first(), second()
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(run := room.runner(), second)
        return run(first), other.result()
