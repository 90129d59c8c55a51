"""Where the tasks of a study run. Tasks exchange large data through files, so their results are small."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

Task = Callable[[str], T]
"""Can be pickled, and is called with the name of its device. Running it twice does no harm."""

Progress = Callable[[str, float], None]

AHEAD = 4  # tasks under way for each worker: enough that a slow one leaves none idle


@dataclass(frozen=True)
class Lost:
    """In place of the result of a task that killed every worker that tried it."""

    cause: str = "the worker died more than once; if it ran out of memory, use fewer workers or give each more"


def surviving(
    submit: Callable[[Any], Any],
    fetch: Callable[[Any], T],
    death: type[Exception],
    items: Iterable[Any],
    window: Callable[[], int],
) -> Iterator[T | Lost]:
    """The results in order, with up to `window()` under way.

    A worker's death fails the tasks that waited beside the one that killed it. So each is tried again, alone.
    """
    under_way: deque[tuple[Any, Any]] = deque()

    def next_result() -> T | Lost:
        item, future = under_way.popleft()
        with suppress(death):
            return fetch(future)
        for _, other in under_way:
            with suppress(death):
                fetch(other)
        with suppress(death):
            return fetch(submit(item))
        return Lost()

    for item in items:
        under_way.append((item, submit(item)))
        while len(under_way) >= window():
            yield next_result()
    while under_way:
        yield next_result()


class Workers(Protocol):
    def run(self, tasks: Iterable[Task[T]], voxels: int) -> Iterator[T | Lost]:
        """The results in order. `voxels`, of the largest image, says how many tasks fit in memory at once."""


@dataclass(frozen=True)
class OwnProcess:
    """Runs one task after another, here. Unlike new processes, that asks nothing of the program that calls it."""

    device: object

    def run(self, tasks: Iterable[Task[T]], voxels: int) -> Iterator[T | Lost]:
        return (task(str(self.device)) for task in list(tasks))
