"""Loads and stores of vectors, at a flat index from an array's start or from an `address`. Nothing checks bounds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once, get_or_insert_function, memset, unpack_tuple

from lddmm_torch.ops.cpu.compiler import intrinsic
from lddmm_torch.ops.cpu.simd import FLOAT, INT, POINT, ROW, WIDE, lanes_between

Address = Any  # what annotations in kernels call a pointer


def element_address(context: Any, builder: Any, kind: Any, memory: Any, index: Any, pointee: Any = None) -> Any:
    data = memory if isinstance(kind, types.CPointer) else context.make_array(kind)(context, builder, memory).data
    element = builder.gep(data, [index])
    return element if pointee is None else builder.bitcast(element, pointee.as_pointer())


@intrinsic
def address(_: Any, memory: Any, index: Any) -> Any:
    """A pointer to an element. It takes one register where a view takes seven, and compiles faster."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return element_address(context, builder, memory, *args)

    return types.CPointer(memory.dtype)(memory, types.intp), emit


def _loader(kind: Any) -> Any:
    def load(_: Any, memory: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = ir.VectorType(FLOAT, kind.lanes)
            return builder.load(element_address(context, builder, memory, args[0], args[1], vector), align=4)

        return kind(memory, types.intp), emit

    return intrinsic(load)


load_point, load_row = _loader(POINT), _loader(ROW)


@intrinsic
def read(_: Any, memory: Any, index: Any) -> Any:
    """One element, without the test for a negative index that `array[index]` would make."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(element_address(context, builder, memory, *args))

    return memory.dtype(memory, types.intp), emit


@intrinsic
def store(_: Any, memory: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], element_address(context, builder, memory, args[0], args[1], args[2].type), align=4)

    return types.void(memory, types.intp, value), emit


def _call(builder: Any, operation: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{operation}"), operands)


def _whole_or_masked(builder: Any, count: Any) -> Any:
    """Masked loads and stores are many times slower on AMD's processors, so only the end of a row gets them."""
    return builder.if_else(builder.icmp_signed(">=", count, INT(WIDE)), likely=True)


@intrinsic
def load_some(_: Any, memory: Any, index: Any, count: Any) -> Any:
    """Up to eight values, then zeros. Nothing beyond them is read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(FLOAT, WIDE)
        at, value = element_address(context, builder, memory, args[0], args[1], vector), alloca_once(builder, vector)
        with _whole_or_masked(builder, args[2]) as (whole, masked):
            with whole:
                builder.store(builder.load(at, align=4), value)
            with masked:
                operands = at, INT(4), lanes_between(builder, INT(0), args[2]), ir.Constant(vector, None)
                builder.store(_call(builder, "masked.load.v8f32.p0", vector, *operands), value)
        return builder.load(value)

    return ROW(memory, types.intp, types.int32), emit


@intrinsic
def store_some(_: Any, memory: Any, index: Any, count: Any, value: Any) -> Any:
    """Up to eight values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at = element_address(context, builder, memory, args[0], args[1], args[3].type)
        with _whole_or_masked(builder, args[2]) as (whole, masked):
            with whole:
                builder.store(args[3], at, align=4)
            with masked:
                operands = args[3], at, INT(4), lanes_between(builder, INT(0), args[2])
                _call(builder, "masked.store.v8f32.p0", ir.VoidType(), *operands)

    return types.void(memory, types.intp, types.int32, ROW), emit


@intrinsic
def store_rows(_: Any, memory: Any, apart: Any, rows: Any) -> Any:
    """Each of a tuple of rows, that many elements after the last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for number, value in enumerate(unpack_tuple(builder, args[2])):
            index = builder.mul(args[1], args[1].type(number))
            builder.store(value, element_address(context, builder, memory, args[0], index, value.type), align=4)

    return types.void(memory, types.intp, rows), emit


@intrinsic
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Ask for an element that will be needed soon; any index is safe. Rows are too short for the processor to guess."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at = element_address(context, builder, memory, args[0], args[1], ir.IntType(8))
        _call(builder, "prefetch.p0", ir.VoidType(), at, INT(0), INT(3), INT(1))  # to read, into every cache, as data

    return types.void(memory, types.intp), emit


@intrinsic
def clear(_: Any, memory: Any, first: Any, end: Any) -> Any:
    """Zeros from `first` up to `end`, which must not lie before it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        size = builder.mul(builder.sub(args[2], args[1]), args[1].type(memory.dtype.bitwidth // 8))
        memset(builder, element_address(context, builder, memory, *args[:2]), size, 0)

    return types.void(memory, types.intp, types.intp), emit
