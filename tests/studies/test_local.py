import os
from concurrent.futures import Future
from contextlib import closing

from lddmm_torch.futures import in_order
from lddmm_torch.studies.local import LocalWorkers, share_out
from lddmm_torch.studies.workers import Lost, surviving


class Evaluated:
    """Turns into the value of an expression in the process that unpickles it, which need not import this file."""

    def __init__(self, expression):
        self.expression = expression

    def __reduce__(self):
        return eval, (self.expression, {})


def test_cores_and_gpus_are_shared_out():
    assert share_out(4, [], None, 100) == ({"cpu": 4}, 1)
    assert share_out(8, [], None, 3) == ({"cpu": 3}, 2)
    assert share_out(8, [], None, 0) == ({"cpu": 1}, 8)
    assert share_out(8, ["cuda:0", "cuda:1"], None, 100) == ({"cuda:0": 1, "cuda:1": 1}, 4)
    assert share_out(2, ["cuda:0", "cuda:1"], 3, 1) == ({"cuda:0": 2, "cuda:1": 1}, 1)


def test_no_more_than_the_window_is_under_way():
    submitted = []
    for taken, item in enumerate(in_order(lambda item: submitted.append(item) or item, range(20), lambda: 3)):
        assert item == taken and len(submitted) == min(taken + 3, 20)


def test_workers_stay_warm_and_a_death_costs_one_task():
    pid, fatal = Evaluated("lambda device: __import__('os').getpid()"), Evaluated("__import__('os')._exit(9)")
    with closing(LocalWorkers("cpu", workers=1)) as workers:
        first, second, lost, device, third = workers.run([pid, pid, fatal, str, pid], 1)
    assert first == second and len({first, third, os.getpid()}) == 3
    assert (lost, device) == (Lost(), "cpu")


def test_more_tasks_get_more_workers():
    threads = Evaluated("lambda device: __import__('torch').get_num_threads()")
    with closing(LocalWorkers("cpu", threads=2)) as workers:
        assert list(workers.run([threads], 1)) == [2]
        assert list(workers.run([threads] * 3, 1)) == [1, 1, 1]


def test_a_death_costs_none_of_the_tasks_beside_it():
    """As on a cluster, a worker takes all its waiting tasks with it."""
    waiting = []

    def submit(item):
        waiting.append(future := Future())
        future.item = item
        return future

    def fetch(future):
        is_fatal = any(each.item == 2 for each in waiting)
        while waiting:
            each = waiting.pop()
            each.set_exception(EOFError()) if is_fatal else each.set_result(each.item)
        return future.result()

    assert list(surviving(submit, fetch, EOFError, range(9), lambda: 4)) == [0, 1, Lost(), *range(3, 9)]
