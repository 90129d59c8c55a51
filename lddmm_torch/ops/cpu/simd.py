"""Short float32 vectors for numba, as LLVM's own portable vector type.

numba's auto-vectoriser gives up on loops that interpolate. With these, one point (z, y, x, 0) or eight neighbouring
voxels are one value with ordinary arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from lddmm_torch.ops.cpu.compiler import intrinsic

Vector = Any  # what annotations in kernels call a value of `_VectorType`
WIDE = 8

FLOAT, INT = ir.FloatType(), ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float32x{lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(FLOAT, kind.lanes))


POINT, ROW = _VectorType(4), _VectorType(WIDE)


def integers(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(INT, len(values)), list(values))


def repeated(builder: Any, scalar: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, INT(0))
    return builder.shuffle_vector(one, one, integers([0] * lanes))


def _lanewise(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Give a function of two arguments a meaning for vectors. A scalar stands for itself in every lane."""

    @type_callable(function)
    def _type(_: Any) -> Any:
        return lambda a, b: next((x for x in (a, b) if isinstance(x, _VectorType)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = signature.return_type.lanes
        a, b = (
            x if isinstance(t, _VectorType) else repeated(builder, context.cast(builder, x, t, types.float32), lanes)
            for x, t in zip(args, signature.args, strict=True)
        )
        return emit(builder, a, b)

    for kinds in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
        lower_builtin(function, *kinds)(lower)


def larger(a: Vector, b: Vector) -> Vector:
    """Lane by lane; b where a is NaN, which keeps indices in bounds."""


def smaller(a: Vector, b: Vector) -> Vector:
    """Lane by lane."""


def equal(a: Vector, b: Vector) -> Vector:
    """1 in the lanes that are equal, 0 in the others."""


for _functions, _name in [
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
]:
    for _function in _functions:
        _lanewise(_function, lambda builder, a, b, name=_name: getattr(builder, name)(a, b, flags=["contract"]))
_lanewise(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_lanewise(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_lanewise(equal, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("==", a, b), a.type))


@intrinsic
def point(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(ir.VectorType(FLOAT, 4), None)
        for lane, scalar in enumerate(args):
            vector = builder.insert_element(vector, scalar, INT(lane))
        return vector

    return POINT(*[types.float32] * 4), emit


@intrinsic
def row(_: Any, value: Any) -> Any:
    """The scalar in all eight lanes."""
    return ROW(types.float32), lambda context, builder, signature, args: repeated(builder, args[0], WIDE)


def lanes_between(builder: Any, first: Any, end: Any) -> Any:
    lanes = integers(range(WIDE))
    above, below = (builder.icmp_signed(op, lanes, repeated(builder, x, WIDE)) for op, x in ((">=", first), ("<", end)))
    return builder.and_(above, below)


@intrinsic
def between(_: Any, value: Any, first: Any, end: Any) -> Any:
    """The row with zeros in all lanes but `first` <= lane < `end`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(lanes_between(builder, *args[1:]), args[0], ir.Constant(args[0].type, None))

    return ROW(ROW, types.int32, types.int32), emit


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return types.float32(value, types.intp), lambda context, builder, signature, args: builder.extract_element(*args)


@intrinsic
def shuffle(_: Any, a: Any, b: Any, i: Any, j: Any, k: Any, m: Any) -> Any:
    """Four lanes, by literal number: 0 to 3 are those of a, 4 to 7 those of b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.shuffle_vector(args[0], args[1], integers([x.literal_value for x in (i, j, k, m)]))

    return POINT(a, b, i, j, k, m), emit


@intrinsic
def truncate(_: Any, value: Any) -> Any:
    """Each lane rounded towards zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(builder.fptosi(args[0], ir.VectorType(INT, value.lanes)), args[0].type)

    return value(value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, half = args[0], value.lanes // 2
        while half:
            swapped = builder.shuffle_vector(vector, vector, integers([k ^ half for k in range(value.lanes)]))
            vector, half = builder.fadd(vector, swapped), half // 2
        return builder.extract_element(vector, INT(0))

    return types.float32(value), emit
