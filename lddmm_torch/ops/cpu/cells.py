"""Inlined pieces that several kernels share: small linear algebra."""

import numpy as np

from lddmm_torch.ops.cpu.compiler import inline
from lddmm_torch.ops.cpu.memory import Address, load_point, store
from lddmm_torch.ops.cpu.simd import Vector, lane, shuffle


@inline
def dots(vectors: tuple[Vector, Vector, Vector, Vector], v: Vector) -> Vector:
    """The dot products of four vectors with v, as the lanes of one."""
    a, b, c, d = vectors[0] * v, vectors[1] * v, vectors[2] * v, vectors[3] * v
    ab = shuffle(a, b, 0, 4, 1, 5) + shuffle(a, b, 2, 6, 3, 7)
    cd = shuffle(c, d, 0, 4, 1, 5) + shuffle(c, d, 2, 6, 3, 7)
    return shuffle(ab, cd, 0, 1, 4, 5) + shuffle(ab, cd, 2, 3, 6, 7)


@inline
def cross(a: Vector, b: Vector) -> Vector:
    turned = a * shuffle(b, b, 1, 2, 0, 3) - shuffle(a, a, 1, 2, 0, 3) * b
    return shuffle(turned, turned, 1, 2, 0, 3)


@inline
def combine(columns: np.ndarray, v: Vector) -> Vector:
    """An affine map of a point, given the rows (4, 4) of its transposed matrix."""
    linear = (
        lane(v, 0) * load_point(columns, 0) + lane(v, 1) * load_point(columns, 4) + lane(v, 2) * load_point(columns, 8)
    )
    return linear + load_point(columns, 12)


@inline
def add_to(field: Address, index: int, value: Vector) -> None:
    store(field, index, load_point(field, index) + value)
