"""How kernels are compiled: serial, free of the interpreter lock, without allocation, and cached on disk."""

from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

kernel = numba.njit(nogil=True, cache=True, **_OPTIONS)
inline = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
