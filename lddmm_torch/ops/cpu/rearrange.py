"""Between the two uses of a vector: one point with its coordinates as lanes, or one coordinate of eight points."""

from typing import Any

from llvmlite import ir
from numba import types

from lddmm_torch.ops.cpu.compiler import intrinsic
from lddmm_torch.ops.cpu.memory import element_address
from lddmm_torch.ops.cpu.simd import FLOAT, INT, POINT, ROW, WIDE, integers, repeated


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    return ROW(POINT, POINT), lambda context, builder, signature, args: builder.shuffle_vector(
        *args, integers(range(8))
    )


@intrinsic
def halves(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.shuffle_vector(args[0], args[0], integers(range(k, k + 4))) for k in (0, 4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(POINT, 2)(ROW), emit


@intrinsic
def transpose(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Two 4×4 transpositions at once: of the four low halves, and of the four high ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def mixed(p: Any, q: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(p, q, integers([*lanes, *(k + 4 for k in lanes)]))

        pairs = [(mixed(*args[:2], *lanes), mixed(*args[2:], *lanes)) for lanes in ((0, 8, 1, 9), (2, 10, 3, 11))]
        columns = [mixed(*pair, *lanes) for pair in pairs for lanes in ((0, 1, 8, 9), (2, 3, 10, 11))]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(ROW, 4)(ROW, ROW, ROW, ROW), emit


@intrinsic
def store_offsets(_: Any, offsets: Any, index: Any, coordinates: Any, strides: Any) -> Any:
    """Write eight int32 flat indices Σ ⌊coordinate⌋ · stride, and return the three ⌊coordinates⌋."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(INT, WIDE)
        flat, floors = ir.Constant(kind, None), []
        for axis in range(3):
            whole = builder.fptosi(builder.extract_value(args[2], axis), kind)
            stride = repeated(builder, builder.trunc(builder.extract_value(args[3], axis), INT), WIDE)
            flat = builder.add(flat, builder.mul(whole, stride))
            floors.append(builder.sitofp(whole, ir.VectorType(FLOAT, WIDE)))
        builder.store(flat, element_address(context, builder, offsets, args[0], args[1], kind), align=4)
        return context.make_tuple(builder, signature.return_type, floors)

    return types.UniTuple(ROW, 3)(offsets, types.intp, coordinates, strides), emit


@intrinsic
def gather_pairs(_: Any, image: Any, shift: Any, offsets: Any) -> Any:
    """For eight offsets o: the values image[shift + o], and their right neighbours.

    A pair is one 64-bit load, which is faster than the gather instruction on most processors.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = ir.DoubleType()
        vectors = []
        # This order leaves both results to shuffles that stay within 128-bit halves.
        for voxels in (0, 1, 4, 5), (2, 3, 6, 7):
            vector = ir.Constant(ir.VectorType(pair, 4), None)
            for slot, voxel in enumerate(voxels):
                offset = builder.load(element_address(context, builder, offsets, args[2], args[1].type(voxel), INT))
                at = builder.add(args[1], builder.sext(offset, args[1].type))
                loaded = builder.load(element_address(context, builder, image, args[0], at, pair), align=4)
                vector = builder.insert_element(vector, loaded, INT(slot))
            vectors.append(builder.bitcast(vector, ir.VectorType(FLOAT, WIDE)))
        sides = [
            builder.shuffle_vector(*vectors, integers([k + side for k in (0, 2, 8, 10, 4, 6, 12, 14)]))
            for side in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, sides)

    return types.UniTuple(ROW, 2)(image, types.intp, offsets), emit
