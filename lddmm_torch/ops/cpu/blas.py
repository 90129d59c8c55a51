"""NumPy's linear algebra, kept off the cores that the kernels need."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()  # the limit is the whole process's
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """OpenBLAS's threads spin for a tenth of a second after they are used."""
    with _lock, _libraries().limit(limits=1, user_api="blas"):
        yield
