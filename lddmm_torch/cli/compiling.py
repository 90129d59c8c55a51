"""The first run on a machine: a second process compiles half of the kernels. Free of torch."""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any

from lddmm_torch.io.late_imports import postpone_torch_tracing

_KERNELS = Path(__file__).parents[1] / "ops" / "cpu"
_MODULES = "correlation", "descent", "filters", "flow", "folding", "forces", "maps", "momenta", "warping"
# The halves take equally long, and only one needs the parts that interpolate.
_OWN_HALF = "trace", "trace_adjoint", "warp", "warp_adjoint", "displace", "determinant", "kinetic", "adam"
_HELPERS_HALF = "separable", "lncc", "distortion"


def cache_folder() -> Path | None:
    """Where numba keeps the compiled kernels; None if it can write nowhere."""
    from numba.core.caching import FunctionCache

    beside_them = FunctionType(cache_folder.__code__.replace(co_filename=str(_KERNELS / "flow.py")), {})
    try:
        return Path(FunctionCache(beside_them).cache_path)
    except RuntimeError:
        return None


def uncompiled(folder: Path) -> list[str]:
    """The modules that have nothing in the cache that is newer than their source."""

    def is_cached(module: str) -> bool:
        written = (_KERNELS / f"{module}.py").stat().st_mtime
        return any(index.stat().st_mtime >= written for index in folder.glob(f"{module}.*.nbi"))

    return [module for module in _MODULES if not is_cached(module)]


@contextmanager
def help_to_compile(threads: int | None) -> Iterator[Callable[[], None]]:
    """Gives a function that compiles this process's half and waits for the other. A helper that fails stops nothing."""
    folder = cache_folder()
    if (threads or os.cpu_count() or 1) < 2 or folder is None or len(uncompiled(folder)) < len(_MODULES) / 2:
        yield lambda: None
        return
    streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen([sys.executable, "-m", __name__], **streams) as helper:

        def compile_both_halves() -> None:
            _compile(_OWN_HALF)
            helper.wait()

        try:
            yield compile_both_halves
        finally:
            helper.kill()


def _compile(operations: Sequence[str]) -> None:
    from lddmm_torch.ops import cpu, samples

    calls = {name: arguments for name, arguments, _ in samples.cases(for_cpu=True)}
    for name in operations:
        getattr(cpu, name)(*calls[name])


if __name__ == "__main__":
    gc.disable()
    postpone_torch_tracing()
    _compile(_HELPERS_HALF)
    os._exit(0)  # taking torch apart would keep the other process waiting
