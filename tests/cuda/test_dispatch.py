"""Which device is chosen, and which back end runs on it. The GPU and its kernels are mocks."""

import sys
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode

from lddmm_torch import ops
from lddmm_torch.errors import InputError
from lddmm_torch.ops import cuda, reference, samples
from lddmm_torch.ops.cuda import selfcheck
from lddmm_torch.ops.devices import choose_device, explained_memory_errors

GPU = torch.device("cuda", 0)


def pretend(monkeypatch, gpus, mps=False):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)


@pytest.mark.parametrize(("gpus", "mps", "chosen"), [(0, False, "cpu"), (0, True, "cpu"), (2, True, "cuda")])
def test_auto_takes_a_gpu_when_there_is_one(monkeypatch, gpus, mps, chosen):
    pretend(monkeypatch, gpus, mps)
    assert choose_device() == choose_device(chosen) == choose_device(torch.device(chosen)) == torch.device(chosen)


@pytest.mark.parametrize(
    ("name", "gpus", "message"),
    [("gpu", 1, "unknown device 'gpu'"), ("meta", 1, "unknown"), ("cuda", 0, "no such GPU"), ("cuda:2", 2, "only 2")],
)
def test_devices_that_are_not_there_are_refused(monkeypatch, name, gpus, message):
    pretend(monkeypatch, gpus)
    with pytest.raises(InputError, match=message):
        choose_device(name)


def test_only_full_memory_is_explained():
    for error in torch.OutOfMemoryError("Tried to allocate\n2 GiB"), RuntimeError("MPS backend out of memory (…)"):
        with pytest.raises(MemoryError, match=r"^out of GPU memory: crop$"), explained_memory_errors("crop"):
            raise error
    with pytest.raises(MemoryError, match=r"^out of memory: crop$"), explained_memory_errors("crop"):
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="size"), explained_memory_errors("crop"):
        torch.zeros(2) + torch.zeros(3)


@pytest.fixture
def kernels(monkeypatch):
    """Stand-ins for the kernels, which the self-check of a GPU runs on the CPU. They are right until changed."""
    pytest.importorskip("triton")
    mocks, outcome = SimpleNamespace(**vars(reference)), samples.outcome
    mocks.trace_adjoint = lambda *arguments, repeatable: reference.trace_adjoint(*arguments)
    monkeypatch.setattr(selfcheck, "cuda", mocks)
    monkeypatch.setattr(samples, "outcome", lambda call, arguments, _: outcome(call, arguments, torch.device("cpu")))
    for cache in selfcheck.trusted, ops._fused:
        cache.cache_clear()
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        yield mocks
    for cache in selfcheck.trusted, ops._fused:
        cache.cache_clear()


def raising(error):
    def kernel(*_):
        raise error

    return kernel


def test_kernels_that_pass_are_used_and_checked_once(kernels):
    with torch.autocast("cpu"), torch.inference_mode():
        assert ops._fused("warp", GPU).__module__ == "lddmm_torch.ops.cuda.warping"
    kernels.lncc = raising(AssertionError("checked again"))
    assert ops._fused("lncc", GPU).__module__ == "lddmm_torch.ops.cuda.correlation"
    assert ops._fused("displace", GPU) is None


def test_the_self_check_covers_every_fused_operation():
    assert {name for name, _, _ in samples.cases()} == set(selfcheck.cuda.__all__)


@pytest.mark.parametrize(
    ("name", "kernel", "message"),
    [
        ("determinant", lambda points: 1.01 * reference.determinant(points), "determinant disagrees"),
        ("determinant", lambda points: torch.nan * reference.determinant(points), "determinant disagrees"),
        ("adam", lambda *_: None, "adam disagrees"),
        ("trace", raising(RuntimeError("at 3:11\nFailed to find C compiler")), r"trace failed .\w+: Failed to find C"),
        ("warp", lambda *given: reference.warp(*given[:4], False, given[5]), "warp failed"),  # one variant of two
    ],
)
def test_a_kernel_that_disagrees_or_does_not_build_is_named_and_dropped_alone(kernels, name, kernel, message):
    setattr(kernels, name, kernel)
    with pytest.warns(RuntimeWarning, match=f"on cuda:0, {message}.*plain torch") as caught:
        assert [each for each in cuda.__all__ if ops._fused(each, GPU) is None] == [name]
    assert len(caught) == 1


def test_one_warning_names_all_that_fail_and_gives_each_cause_once(kernels):
    del kernels.lncc  # as if its module could not be imported
    kernels.trace = kernels.warp = raising(RuntimeError("no compiler"))
    with pytest.warns(RuntimeWarning, match=r"trace, warp failed \(RuntimeError: no compiler\); lncc failed") as caught:
        assert {each for each in cuda.__all__ if ops._fused(each, GPU) is None} == {"lncc", "trace", "warp"}
    assert len(caught) == 1


def test_full_memory_does_not_condemn_the_kernels(kernels):
    kernels.trace = raising(torch.OutOfMemoryError())
    with pytest.raises(torch.OutOfMemoryError):
        ops._fused("warp", GPU)
    kernels.trace = reference.trace
    assert ops._fused("warp", GPU) is not None


def test_without_triton_and_on_mps_the_reference_runs_in_silence(kernels, monkeypatch):
    assert ops._fused("warp", torch.device("mps")) is None
    monkeypatch.setitem(sys.modules, "triton", None)
    assert ops._fused("warp", GPU) is None


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_fake_tensors_reach_no_kernel(monkeypatch, kind):
    monkeypatch.setattr(ops, "_fused", raising(AssertionError("asked for a kernel")))
    with FakeTensorMode():
        value, gradient = ops.kinetic(torch.empty(2, 5, 4, device=kind))
    assert value.shape == (2,) and gradient.device.type == kind


def test_meta_tensors_give_the_shapes_of_real_ones():
    for name, arguments, _ in samples.cases():
        meta = [x.to("meta") if isinstance(x, torch.Tensor) else x for x in arguments]
        found, real = getattr(ops, name)(*meta), getattr(reference, name)(*arguments)
        for ours, truth in zip(*(x if isinstance(x, tuple) else [x] for x in (found, real)), strict=True):
            assert truth is None or (ours.is_meta and ours.shape == truth.shape)
