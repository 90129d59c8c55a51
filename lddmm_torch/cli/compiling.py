"""The first run on a machine: other processes help to compile the kernels. Free of torch."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

_KERNELS = Path(__file__).parents[1] / "ops" / "cpu"
_MODULES = "correlation", "descent", "filters", "flow", "folding", "forces", "maps", "momenta", "warping"
# The longest first. Those of a group share parts, which each process has to compile for itself.
_GROUPS = (
    ("trace", "trace_adjoint", "displace"),
    ("warp", "warp_adjoint"),
    ("lncc",),
    ("separable",),
    ("distortion",),
    ("determinant",),
    ("kinetic",),
    ("adam",),
)
_MOST_HELPERS = 3  # with more, the first group would be waited for
_PATIENCE = 30  # seconds; several times what a group takes


def cache_folder() -> Path | None:
    """Where numba keeps the compiled kernels; None if it can write nowhere."""
    from numba.core.caching import FunctionCache

    beside_them = FunctionType(cache_folder.__code__.replace(co_filename=str(_KERNELS / "flow.py")), {})
    try:
        return Path(FunctionCache(beside_them).cache_path)
    except RuntimeError:
        return None


def uncompiled(folder: Path) -> list[str]:
    """The modules that have nothing in the cache that is newer than the kernels' source."""
    from lddmm_torch.ops.cpu.compiler import last_change

    def is_cached(module: str) -> bool:
        return any(index.stat().st_mtime >= last_change() for index in folder.glob(f"{module}.*.nbi"))

    return [module for module in _MODULES if not is_cached(module)]


def compile_with_helpers(threads: int | None) -> None:
    """If most kernels are missing from the cache. Whatever a helper fails to compile is compiled when it is needed."""
    folder, count = cache_folder(), min((threads or os.cpu_count() or 1) - 1, _MOST_HELPERS)
    if not count or folder is None or len(uncompiled(folder)) < len(_MODULES) / 2:
        return
    import multiprocessing

    # A fork has torch and numba loaded already, which saves a second.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ExitStack() as stack, suppress(OSError):  # no shared memory, or no more processes
        taken, helpers = context.Value("i", 0), []
        for _ in range(count):
            helpers.append(context.Process(target=_help, args=(taken,)))
            helpers[-1].start()
            stack.callback(helpers[-1].kill)
        _compile(_not_yet(taken))
        for helper in helpers:
            helper.join(_PATIENCE)


def _not_yet(taken: Any) -> Iterator[str]:
    """The operations of each group that no other process has taken."""
    while True:
        with taken:
            number, taken.value = taken.value, taken.value + 1
        if number >= len(_GROUPS):
            return
        yield from _GROUPS[number]


def _help(taken: Any) -> None:
    try:
        logging.disable()
        import torch

        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
        _compile(_not_yet(taken))
    finally:
        os._exit(0)  # in silence, and without taking torch apart


def _compile(operations: Iterable[str]) -> None:
    from lddmm_torch.ops import cpu, samples

    calls = {name: arguments for name, arguments, _ in samples.cases(for_cpu=True)}
    for name in operations:
        getattr(cpu, name)(*calls[name])
