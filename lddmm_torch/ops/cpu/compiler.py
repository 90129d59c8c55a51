"""How kernels are compiled: serial, free of the interpreter lock, without allocation, and cached on disk.

numba keeps the cache beside the source or, if that is read-only, in the user's own cache folder.
"""

import contextlib
import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba.extending
from numba.core import event
from numba.core.caching import FunctionCache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

intrinsic: Any = numba.extending.intrinsic(prefer_literal=True)


def part(function: Callable[..., Any], forceinline: bool = False) -> Any:
    """A function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": forceinline}
    return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    return part(function, forceinline=True)


@functools.cache
def last_change() -> float:
    """When a source file of the kernels was last written."""
    return max(source.stat().st_mtime for source in Path(__file__).parent.glob("*.py"))


class _Cache(FunctionCache):
    """A cache only saves time, so one that is damaged or full stops nothing: the kernel is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index = self._cache_file  # numba would notice a change to the kernel's own file only, not to its parts
        index._source_stamp = index._source_stamp, last_change()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file raises every kind
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # saving reads the index too
            super().save_overload(sig, data)


def cached(compiled: Any) -> Any:
    """A function of `numba.njit`, kept on disk. Use it in place of `cache=True`."""
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = _Cache(compiled.py_func)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    return cached(numba.njit(nogil=True, **_OPTIONS)(function))


def cache_folder() -> Path | None:
    """Where numba keeps what it compiles from the files beside this one; None if it can write nowhere."""
    try:
        return Path(FunctionCache(cache_folder).cache_path)
    except RuntimeError:
        return None


def is_cached(module: str, folder: Path) -> bool:
    """Whether the folder holds a kernel of that module that is newer than the kernels' source."""
    indices = folder.glob(f"{module.rpartition('.')[2]}.*.nbi")
    return any(index.stat().st_mtime >= last_change() for index in indices)


class _Notice(event.Listener):
    given = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.given and compilation.data["dispatcher"].__module__.startswith("lddmm_torch"):
            self.given = True
            logging.getLogger(__name__).warning("compiling kernels for this processor; later runs will not wait for it")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
