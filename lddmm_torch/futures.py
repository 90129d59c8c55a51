"""Keeping an executor busy without holding all of its results at once, as `Executor.map` would."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

_Future = TypeVar("_Future")


def in_order(submit: Callable[[Any], _Future], items: Iterable[Any], window: Callable[[], int]) -> Iterator[_Future]:
    """The future of each item, with no more than `window()` of them submitted and not yet taken."""
    waiting: deque[_Future] = deque()
    for item in items:
        waiting.append(submit(item))
        while len(waiting) >= window():
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()
