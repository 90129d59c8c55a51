"""The first run on a machine: other processes help to compile the kernels. Free of torch."""

import gc
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import DEVNULL, Popen
from types import FunctionType

from lddmm_torch.io.late_imports import postpone_torch_tracing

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


@contextmanager
def help_to_compile(threads: int | None) -> Iterator[Callable[[], None]]:
    """Gives a function that compiles what no helper has begun, and waits for them. One that fails stops nothing."""
    folder, count = cache_folder(), min((threads or os.cpu_count() or 1) - 1, _MOST_HELPERS)
    if not count or folder is None or len(uncompiled(folder)) < len(_MODULES) / 2:
        yield lambda: None
        return
    with ExitStack() as stack:
        queue, inlet = os.pipe()  # each byte names a group, and reaches one reader only
        stack.callback(os.close, queue)
        os.write(inlet, bytes(range(len(_GROUPS))))
        os.close(inlet)
        command, helpers = [sys.executable, "-m", __name__], []
        for _ in range(count):
            helpers.append(stack.enter_context(Popen(command, stdin=queue, stdout=DEVNULL, stderr=DEVNULL)))
            stack.callback(helpers[-1].kill)

        def compile_all() -> None:
            _compile(_taken_from(queue))
            for helper in helpers:
                helper.wait()

        yield compile_all


def _taken_from(queue: int) -> Iterator[str]:
    while number := os.read(queue, 1):
        yield from _GROUPS[ord(number)]


def _compile(operations: Iterable[str]) -> None:
    from lddmm_torch.ops import cpu, samples

    calls = {name: arguments for name, arguments, _ in samples.cases(for_cpu=True)}
    for name in operations:
        getattr(cpu, name)(*calls[name])


if __name__ == "__main__":
    gc.disable()
    postpone_torch_tracing()
    _compile(_taken_from(sys.stdin.fileno()))
    os._exit(0)  # taking torch apart would keep the other process waiting
