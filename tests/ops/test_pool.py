"""The pool of threads, and the buffers that the kernels share."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from phantoms import pair
from threadpoolctl import threadpool_info, threadpool_limits

from lddmm_torch import Registration
from lddmm_torch.ops.cpu.blas import serial_blas
from lddmm_torch.ops.cpu.pool import in_parallel, sharing_the_pool


@pytest.mark.parametrize("costs", [10**6, np.array([0, 0, 10**7, 0, 5]), np.full(7, 10**5), np.zeros(3, int)], ids=str)
@pytest.mark.parametrize("repeats", [0, 1, 4])
def test_every_item_is_done_once(three_threads, costs, repeats):
    done = []
    in_parallel(lambda first, end: done.extend(range(first, end)), costs, repeats)
    assert sorted(done) == list(range(np.size(costs) * repeats))


def test_a_helper_s_error_reaches_the_caller(three_threads):
    caller, all_there = threading.current_thread(), threading.Barrier(3)

    def task(*_):
        all_there.wait(60)
        if threading.current_thread() is not caller:
            raise MemoryError

    for _ in range(2):  # the helpers survive it
        with pytest.raises(MemoryError):
            in_parallel(task, 10**6, 3)


def test_threads_that_share_the_pool_cut_their_work_for_their_own_part_of_it(three_threads):
    def pieces():
        found = []
        in_parallel(lambda *piece: found.append(piece), 10**6, 100)
        return len(found)

    def beside_another():
        with sharing_the_pool():
            return pieces()

    with ThreadPoolExecutor(1) as other:
        with sharing_the_pool():
            assert other.submit(beside_another).result() == 1
        assert other.submit(beside_another).result() > 1


def test_a_program_ends_cleanly_straight_after_a_kernel_and_can_still_call_one_on_its_way_out():
    code = """
import atexit, torch
from lddmm_torch.ops import cpu
torch.set_num_threads(3)
run = lambda: print(int(cpu.kinetic(torch.ones(1, 500_000, 4))[0]))
atexit.register(run)
run()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1000000"] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_process_gets_helpers_of_its_own(three_threads):
    def meet():
        all_there = threading.Barrier(3)
        in_parallel(lambda *_: all_there.wait(60), 10**6, 3)

    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_blas_gets_its_threads_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if "numpy" in library["filepath"]}

    with threadpool_limits(2, "blas"):
        before = threads()
        with serial_blas():
            assert threads() <= {1}
        assert threads() == before


def test_the_buffers_of_a_large_image_give_the_same_bits(monkeypatch):
    usual = Registration(init="none")(*pair()).displacement.array
    monkeypatch.setattr("lddmm_torch.ops.layout._LARGE_BUFFER", 1)
    np.testing.assert_array_equal(Registration(init="none")(*pair()).displacement.array, usual)
