"""How kernels are compiled: serial, free of the interpreter lock, without allocation, and cached on disk.

numba keeps the cache beside the source or, if that is read-only, in the user's own cache folder.
"""

import logging
from collections.abc import Callable
from typing import Any

import numba.extending
from numba.core import event

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

inline: Any = numba.njit(**_OPTIONS | {"forceinline": True, "no_cpython_wrapper": True})
intrinsic: Any = numba.extending.intrinsic(prefer_literal=True)


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)


class _Notice(event.Listener):
    given = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.given and compilation.data["dispatcher"].__module__.startswith("lddmm_torch"):
            self.given = True
            logging.getLogger(__name__).warning("compiling kernels for this processor; later runs will not wait for it")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
