"""Banded filters, one axis at a time. Unlike a matrix product, they skip the zeros and never round to TF32."""

import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.cuda.launching import expect, in_place, kernel, launch, tables_of
from lddmm_torch.ops.cuda.tiles import own_voxels
from lddmm_torch.ops.layout import Band, Bands


@kernel
def _filter(
    source: tl.tensor, outer: tl.int32, inputs: tl.int32, outputs: tl.int32, inner: tl.int32,
    firsts: tl.tensor, runs: tl.tensor, taps: tl.int32, out: tl.tensor, add: tl.int32, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    size = outer * outputs * inner
    item, index, valid = own_voxels(size, BLOCK)
    row, target = index // inner % outputs, out + item * size + index
    line = (item * outer + index // inner // outputs) * inputs + tl.load(firsts + row)
    total = tl.load(target, valid & (add != 0), 0.0)
    for tap in range(taps):
        total += tl.load(runs + row * taps + tap) * tl.load(source + (line + tap) * inner + index % inner, valid, 0.0)
    tl.store(target, total, valid)


def along(source: Tensor, axis: int, band: Band, out: Tensor | None = None, add: bool = False) -> Tensor:
    """Filter (N, Z, Y, X, C) along one of its axes 1, 2 and 3."""
    (outputs, inputs), before, after = band.matrix.shape, source.shape[:axis], source.shape[axis + 1 :]
    out = source.new_empty((*before, outputs, *after)) if out is None else out
    expect(source, *before, inputs, *after)
    size, (firsts, runs) = expect(out, *before, outputs, *after), tables_of(band, source)
    lines = before[1:].numel(), inputs, outputs, after.numel()
    with in_place(out) as target:
        launch(_filter, len(source), size, source, *lines, firsts, runs, runs.shape[1], target, int(add))
    return out


def separable(source: Tensor, bands: Bands, out: Tensor | None = None, add: bool = False) -> Tensor:
    # The axis that shrinks most goes first, which keeps the intermediate volumes small.
    *early, last = sorted(enumerate(bands, 1), key=lambda pair: len(pair[1].matrix) / pair[1].matrix.shape[1])
    for axis, band in early:
        source = along(source, axis, band)
    return along(source, *last, out, add and out is not None)
