"""Waiting for another thread without going to sleep at once, on Linux.

A core that sleeps between two kernels comes back slow: in a virtual machine it has lost its place on the host. That
cost a tenth of an iteration's time. The waiting thread gives way to any other that wants its core.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function

from lddmm_torch.ops.cpu.compiler import intrinsic, kernel
from lddmm_torch.ops.cpu.memory import element_address

_POLLS = 10_000  # some milliseconds, which outlasts the Python between the kernels of an iteration


@intrinsic
def _poll(_: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.call(get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), "sched_yield"), [])
        return builder.load_atomic(element_address(context, builder, counter, args[0], ir.IntType(64)(0)), "acquire", 8)

    return types.int64(counter), emit


@kernel
def await_change(counter: np.ndarray, old: int) -> None:
    """Return when the counter is no longer `old`, or after a while."""
    for _ in range(_POLLS):
        if _poll(counter) != old:
            return
