"""What only a real GPU can show: races, waiting, and full memory."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

from lddmm_torch import RegistrationLayer, nn, ops
from lddmm_torch.images.registration import Registration
from lddmm_torch.matching import captured
from lddmm_torch.ops import reference
from lddmm_torch.ops.cuda.graphs import can_capture
from lddmm_torch.ops.devices import explained_memory_errors
from lddmm_torch.ops.layout import index_grid
from lddmm_torch.ops.samples import cases

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def test_many_threads_that_add_to_few_nodes_lose_nothing():
    generator = torch.Generator("cuda").manual_seed(0)
    increments = 0.2 * torch.randn(2, 3, 4, 4, 4, 4, device="cuda", generator=generator)
    start = index_grid((64, 64, 64), increments) / 21
    path, covector = ops.trace(increments, start), torch.ones_like(start).expand(2, -1, -1, -1, -1)
    exact = reference.trace_adjoint(*(x.double() for x in (increments, start, path, covector)))[0]
    torch.testing.assert_close(
        ops.trace_adjoint(increments, start, path, covector)[0].double(), exact, rtol=1e-3, atol=1
    )


def test_a_registration_repeats_in_deterministic_mode(pair):
    torch.use_deterministic_algorithms(True)
    try:
        results = [Registration("fast", device="cuda")(*pair((48, 52, 56))) for _ in range(2)]
    finally:
        torch.use_deterministic_algorithms(False)
    np.testing.assert_array_equal(*(result.transform.displacement(result.fixed.grid).array for result in results))


def test_no_operation_waits_for_the_device():
    for name, arguments, _ in cases():
        arguments = [x.cuda() if isinstance(x, torch.Tensor) else x for x in arguments]
        getattr(ops, name)(*arguments)
        torch.cuda.set_sync_debug_mode("error")
        try:
            getattr(ops, name)(*arguments)
        finally:
            torch.cuda.set_sync_debug_mode("default")


def test_full_memory_is_explained():
    with pytest.raises(MemoryError, match="out of GPU memory: use less"), explained_memory_errors("use less"):
        torch.empty(2**44, device="cuda")


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def solved_by_a_layer(images, similarity):
    fixed, moving = (torch.tensor(image, device="cuda")[None, None] for image in images)
    layer = RegistrationLayer(similarity=similarity, iterations=12, noise=0.2, seed=0).cuda()
    return layer(fixed, moving, noise=True).displacement.detach().cpu().numpy()


def solved(images, **settings):
    return Registration(device="cuda", init="none", keep_failed=True, **settings)(*images).displacement.array


JOBS = {
    "default": solved,
    "mi": partial(solved, similarity="mi"),
    "mind": partial(solved, similarity="mind"),
    "lbfgs": partial(solved, optimiser="lbfgs"),
    "strings": partial(solved, strings=3, method="finite-temperature", string_iterations=6),
    "layer": partial(solved_by_a_layer, similarity=None),
    "layer with correlation": partial(solved_by_a_layer, similarity=nn.LNCC()),
}


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
@pytest.mark.parametrize("shape", [(60, 64), (30, 32, 34)], ids=str)
@pytest.mark.parametrize("job", JOBS)
def test_graphs_change_no_bit(pair, monkeypatch, deterministic, job, shape):
    replays, replay = [], torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: replays.append(replay(graph)))
    monkeypatch.setattr(captured, "can_capture", lambda _: True)  # pytest may have threads of its own
    found = JOBS[job](pair(shape))
    assert replays
    monkeypatch.setattr(captured, "can_capture", lambda _: False)
    np.testing.assert_array_equal(found, JOBS[job](pair(shape)))


def test_graphs_hold_on_to_no_more_memory_with_each_registration(pair, monkeypatch):
    monkeypatch.setattr(captured, "can_capture", lambda _: True)
    reserved = [(solved(pair((30, 32, 34))), torch.cuda.memory_reserved())[1] for _ in range(6)]
    assert reserved[-1] == reserved[2]


def test_nothing_is_captured_while_another_thread_may_use_the_device():
    with ThreadPoolExecutor(1) as thread:
        assert not thread.submit(can_capture, torch.ones(1, device="cuda")).result()
        assert not can_capture(torch.ones(1, device="cuda"))
