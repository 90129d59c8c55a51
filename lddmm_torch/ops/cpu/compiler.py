"""How kernels are compiled: serial, free of the interpreter lock, without allocation, and cached on disk.

numba keeps the cache beside the source or, if that is read-only, in the user's own cache folder.
"""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import numba.extending
from numba.core import event
from numba.core.caching import FunctionCache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}

inline: Any = numba.njit(**_OPTIONS, **_INLINED)
intrinsic: Any = numba.extending.intrinsic(prefer_literal=True)


class _BareCache(FunctionCache):
    """Loads a kernel without first loading all of numba's library and SciPy, which takes most of a second.

    These kernels allocate nothing and call nothing, so they need none of it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except (AttributeError, OSError):
            return super().load_overload(sig, target_context)


def kernel(function: Callable[..., Any]) -> Any:
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = _BareCache(function)
    return compiled


class _Notice(event.Listener):
    given = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.given and compilation.data["dispatcher"].__module__.startswith("lddmm_torch"):
            self.given = True
            logging.getLogger(__name__).warning("compiling kernels for this processor; later runs will not wait for it")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
