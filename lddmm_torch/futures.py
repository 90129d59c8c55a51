"""Keeping an executor busy without holding all of its results at once, as `Executor.map` would."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Future = TypeVar("_Future")
_Result = TypeVar("_Result")
_WORTH_A_THREAD = 500_000  # voxels


def in_order(submit: Callable[[Any], _Future], items: Iterable[Any], window: Callable[[], int]) -> Iterator[_Future]:
    """The future of each item, with no more than `window()` of them submitted and not yet taken."""
    waiting: deque[_Future] = deque()
    for item in items:
        waiting.append(submit(item))
        while len(waiting) >= window():
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def on_threads(
    function: Callable[[Any], _Result], items: Iterable[Any], threads: int
) -> Generator[_Result, None, None]:
    """`map`, a few items ahead. Closing it waits for those."""
    with ThreadPoolExecutor(threads) as pool:
        for future in in_order(lambda item: pool.submit(function, item), items, lambda: 2 * threads + 1):
            yield future.result()


def both(first: Callable[[], _Result], second: Callable[[], _Result], voxels: int) -> tuple[_Result, _Result]:
    """NumPy's work on two images of about that size, at once if they are large. The first one's error comes first."""
    if voxels < _WORTH_A_THREAD:
        return first(), second()
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(second)
        return first(), other.result()
