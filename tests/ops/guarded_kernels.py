"""Runs the CPU's kernels on arrays that touch a forbidden page, so that any step beyond one kills this process."""

import ctypes
import math
import mmap

import numpy as np
import torch

from lddmm_torch.ops import cpu, samples
from lddmm_torch.ops.cpu import arrays
from lddmm_torch.ops.layout import Placement, index_grid


def guarded(shape):
    size = 4 * math.prod(shape)
    room = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    pages = np.frombuffer(mmap.mmap(-1, room + 2 * mmap.PAGESIZE), np.uint8)
    for page in pages, pages[-mmap.PAGESIZE :]:
        assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(page.ctypes.data), mmap.PAGESIZE, 0)
    return pages[mmap.PAGESIZE + (room - size) * at_the_end :][:size].view(np.float32).reshape(shape)


def call(name, *arguments):
    copies = [torch.from_numpy(guarded(x.shape)).copy_(x) if isinstance(x, torch.Tensor) else x for x in arguments]
    return getattr(cpu, name)(*copies)


def call_all(shape):
    image, fields = torch.randn(2, 2, *shape), 3 * torch.randn(2, 2, *shape, 4)
    start, placement = index_grid(shape, image), Placement.spanning(shape, [n // 2 + 1 for n in shape])
    call("trace_adjoint", fields, start, call("trace", fields, start), fields[0])
    nodes = 9 * torch.randn(2, *placement.nodes, 4)
    slopes = call("warp", image, nodes, placement, torch.eye(4), True)[1]
    call("warp", torch.randn(2, 2, *(n + 2 * (n > 1) for n in shape)), nodes, placement, torch.eye(4), True, None, 2)
    call("separable", call("warp_adjoint", slopes, image, placement, torch.eye(4)), placement.bands)
    call("lncc", image, image.flip(0), image[:, :1], (2, 2, 2), 0.1)
    call("lncc", image, image.flip(0), None, (0, 1, 9), 0.1)
    call("displace", fields[0, 0], fields[1, 0], fields[0, 1], torch.eye(4))


arrays.scratch = lambda *shape: guarded(shape)  # before any kernel's module has taken it
arrays.zeros = lambda shape, _: torch.from_numpy(guarded(shape))
for at_the_end in False, True:  # noqa: B007
    for name, arguments, _ in samples.cases(for_cpu=True):
        call(name, *arguments)
    for width in range(1, 19):
        for plane in (1, 1), (1, 4), (6, 3):
            call_all((*plane, width))
