"""A record of the kernels that some operations have launched, as a CUDA graph is. `replay` runs them again.

On a small level a kernel takes less time than the Python around it.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops.cpu.pool import on_this_thread


class Tape:
    """What was launched. Whatever torch or NumPy did between the launches is not in it.

    Attributes:
        launches: each kernel with its arguments, which keep their arrays alive.
        sums: the partial sums (B, ...) that the kernels leave, in the order of the operations that returned a total.
    """

    def __init__(self) -> None:
        self.launches: list[tuple[Any, tuple[Any, ...]]] = []
        self.sums: list[np.ndarray] = []

    def run(self) -> None:
        """Once more, from Python."""
        for kernel, arguments in self.launches:
            kernel(*arguments)


class _Local(threading.local):
    tape: Tape | None = None


_local = _Local()


@contextlib.contextmanager
def recording() -> Iterator[Tape]:
    _local.tape = tape = Tape()
    try:
        with on_this_thread():
            yield tape
    finally:
        _local.tape = None


def launch(kernel: Any, *arguments: Any) -> None:
    kernel(*arguments)
    if _local.tape is not None:
        _local.tape.launches.append((kernel, arguments))


def partial_sums(*shape: int) -> np.ndarray:
    """For a kernel to fill, with the batch first."""
    sums = np.zeros(shape)
    if _local.tape is not None:
        _local.tape.sums.append(sums)
    return sums


def totals(sums: np.ndarray, leading: int = 1) -> Tensor:
    """Over all but the leading axes."""
    return torch.from_numpy(sums.reshape(*sums.shape[:leading], -1).sum(-1).astype(np.float32))
