"""Descents that do not depend on one another, each on a thread of its own.

Two of them gain more from two cores than one does by cutting every kernel in two: one's Python runs during the other's
kernels, and no data passes between the cores' caches. The results are the same either way.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import torch

from lddmm_torch import constants
from lddmm_torch.futures import in_order
from lddmm_torch.io.memory import available_memory
from lddmm_torch.matching.level import Level
from lddmm_torch.ops.cpu.pool import sharing_the_pool

_Result = TypeVar("_Result")
_Other = TypeVar("_Other")
_BYTES_PER_VOXEL = 150  # of a descent, with room to spare


def room_side_by_side(level: Level) -> int:
    """How many descents on this level may run at once."""
    (least, most), size = constants.VOXELS_SIDE_BY_SIDE, level.values.numel()
    if not level.values.is_cpu or level.voxels < least or torch.get_num_threads() == 1:
        return 1
    return max(min(torch.get_num_threads(), min(most, available_memory() // _BYTES_PER_VOXEL) // size), 1)


def _shared(function: Callable[..., _Result], *arguments: Any) -> _Result:
    with sharing_the_pool(), torch.no_grad():
        return function(*arguments)


def side_by_side(function: Callable[[Any], _Result], items: Iterable[Any], at_once: int) -> Iterator[_Result]:
    """`map`, without autograd, on that many threads."""
    if at_once < 2:
        yield from map(function, items)
        return
    threads = ThreadPoolExecutor(at_once)
    try:
        for future in in_order(partial(threads.submit, _shared, function), items, lambda: 2 * at_once):
            yield future.result()
    finally:
        threads.shutdown(cancel_futures=True)


def together(level: Level, first: Callable[[], _Result], second: Callable[[], _Other]) -> tuple[_Result, _Other]:
    """Two tasks that are about as large as a descent on this level. The first stays on the caller's thread."""
    if room_side_by_side(level) < 2:
        return first(), second()
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(_shared, second)
        return _shared(first), other.result()
