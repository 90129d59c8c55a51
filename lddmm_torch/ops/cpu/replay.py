"""Running a `Tape` many times in one compiled call, during which other threads can run Python."""

from typing import Any

import numpy as np
from numba import types
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array
from lddmm_torch.ops.cpu.compiler import intrinsic, kernel
from lddmm_torch.ops.cpu.correlation import _correlate
from lddmm_torch.ops.cpu.descent import _adam, _kinetic
from lddmm_torch.ops.cpu.filters import _filter_planes
from lddmm_torch.ops.cpu.flow import _trace
from lddmm_torch.ops.cpu.folding import _distortion
from lddmm_torch.ops.cpu.forces import _restrict
from lddmm_torch.ops.cpu.memory import element_address
from lddmm_torch.ops.cpu.momenta import _carry, _deposit
from lddmm_torch.ops.cpu.pool import aside
from lddmm_torch.ops.cpu.tape import Tape, totals
from lddmm_torch.ops.cpu.warping import _warp

_SLOT = 256  # words for the arguments of one launch


def _start(context: Any, builder: Any, kind: Any, slot: Any, pointee: Any) -> Any:
    return element_address(context, builder, kind, slot, context.get_constant(types.intp, 0), pointee)


@intrinsic
def _put(_: Any, slot: Any, arguments: Any, like: Any) -> Any:
    """Store a tuple as one of the type of `like`, which all launches of its kernel share."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = context.cast(builder, args[1], arguments, like)
        assert context.get_abi_sizeof(value.type) <= 8 * _SLOT
        builder.store(value, _start(context, builder, slot, args[0], value.type))

    return types.void(slot, arguments, like), emit


@intrinsic
def _got(_: Any, slot: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_start(context, builder, slot, args[0], args[1].type))

    return like(slot, like), emit


@kernel
def _note(slot: np.ndarray, arguments: tuple, like: tuple) -> None:
    _put(slot, arguments, like)


@kernel
def _play(kinds: np.ndarray, slots: np.ndarray, like: tuple, count: int) -> None:
    for turn in range(count):
        for number in range(len(kinds)):
            kind, slot = kinds[number], slots[number]
            if kind == 0:
                _kinetic(*_got(slot, like[0]))
            elif kind == 1:
                _filter_planes(*_got(slot, like[1]))
            elif kind == 2:
                _trace(*_got(slot, like[2]))
            elif kind == 3:
                _warp(*_got(slot, like[3]))
            elif kind == 4:
                _correlate(*_got(slot, like[4]))
            elif kind == 5:
                _restrict(*_got(slot, like[5]))
            elif kind == 6:
                _distortion(*_got(slot, like[6]))
            elif kind == 7:
                _carry(*_got(slot, like[7]))
            elif kind == 8:
                _deposit(*_got(slot, like[8]))
            elif kind == 9:
                _adam(*_got(slot, like[9]))
            elif kind == 10:
                inputs, target = _got(slot, like[10])
                for k in range(len(target)):
                    target[k] = inputs[turn, k]
            else:
                log, sums = _got(slot, like[11])
                for k in range(len(sums)):
                    log[turn, k] = sums[k]


_KERNELS = _kinetic, _filter_planes, _trace, _warp, _correlate, _restrict, _distortion, _carry, _deposit, _adam
_INPUT, _LOG = len(_KERNELS), len(_KERNELS) + 1


def replay(tape: Tape, inputs: Tensor, target: Tensor) -> list[Tensor]:
    """Run an iteration of a descent once for each row of `inputs`, which is first copied to `target`.

    Returns:
        For each operation that returned totals (B,), those of every turn: (len(inputs), B).
    """
    logs = [np.empty((len(inputs), *sums.shape)) for sums in tape.sums]
    launches = [(_INPUT, (array(inputs), array(target)))]
    launches += [(_KERNELS.index(each), arguments) for each, arguments in tape.launches]
    launches += [
        (_LOG, (log.reshape(len(log), -1), sums.reshape(-1))) for log, sums in zip(logs, tape.sums, strict=True)
    ]
    examples, slots = dict(launches), np.empty((len(launches), _SLOT), np.int64)
    for slot, (kind, arguments) in zip(slots, launches, strict=True):
        _note(slot, arguments, examples[kind])
    like = tuple(examples[kind] for kind in range(_LOG + 1))
    with aside():
        _play(np.array([kind for kind, _ in launches]), slots, like, len(inputs))
    return [totals(log, 2) for log in logs]
