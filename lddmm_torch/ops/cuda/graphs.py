"""CUDA graphs. On a small level a kernel takes a tenth of the time that Python needs to launch it."""

import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_last: dict[torch.cuda.Stream, tuple[torch.cuda.Stream, torch.cuda.CUDAGraph]] = {}
"""For each stream that replays, the one that captures and its last graph, whose memory the next takes over.

Torch frees the memory of a graph only when the device is full, so with a pool for each it would seem to leak.
"""


def can_capture(like: Tensor) -> bool:
    """During a capture other threads may neither wait for the whole device nor draw random numbers on it."""
    workers = [thread for thread in threading.enumerate() if not thread.daemon]
    return like.is_cuda and workers == [threading.current_thread()] and not torch.cuda.is_current_stream_capturing()


class Graph:
    """A function that is captured at its second call, and then replayed. Autograd cannot follow it.

    After its first call, which may send tables, it must repeat the same launches, and neither read nor send anything.
    Every call must have inputs of the same shapes.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self._function, self._is_warm = function, False
        self._graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if not self._is_warm:
            self._is_warm = True
            return self._function(*inputs)
        if self._graph is None:
            self._inputs = [given.clone() for given in inputs]
            self._graph = self._captured()
        else:
            for own, given in zip(self._inputs, inputs, strict=True):
                own.copy_(given)
        self._graph.replay()
        return [output.clone() for output in self._outputs]

    def _captured(self) -> torch.cuda.CUDAGraph:
        """`torch.cuda.graph` would wait for the device and empty the allocator's cache, at a far greater cost."""
        current, graph = torch.cuda.current_stream(self._inputs[0].device), torch.cuda.CUDAGraph()
        stream, earlier = _last.get(current) or (torch.cuda.Stream(current.device), None)
        with torch.cuda.stream(stream):
            graph.capture_begin(earlier.pool() if earlier else None, capture_error_mode="thread_local")
            try:
                self._outputs = self._function(*self._inputs)
            finally:
                graph.capture_end()
        _last[current] = stream, graph
        return graph
