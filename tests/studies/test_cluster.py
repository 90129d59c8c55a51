import json
import os
import socket
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager

import pytest

from lddmm_torch.errors import InputWarning
from lddmm_torch.studies.cluster import cluster_mapper

distributed = pytest.importorskip("distributed")
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster:
    """A real scheduler and its workers, each a process."""

    def __init__(self, folder):
        self.folder, self.processes = folder, {}

    def _start(self, program, *arguments, **variables):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *map(str, arguments)]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "DASK_TEMPORARY_DIRECTORY": str(self.folder)} | variables
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, env=environment)
        self.processes[process.pid] = process
        return process

    def start(self):
        file = self.folder / "scheduler.json"
        scheduler = self._start("scheduler", "--port", 0, "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None, (self.folder / "log").read_text()
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False)

    def fill(self):
        """Two workers. One has two threads, which must not disturb one another."""
        for threads in {1, 2} - set(self.client.nthreads().values()):
            self._start("worker", self.address, "--nthreads", threads, "--no-nanny", "--memory-limit", 0)
        self.client.wait_for_workers(2, timeout=300)

    def _states(self):
        return self.client.run(
            lambda dask_worker: (os.getpid(), dask_worker.state.executed_count, len(dask_worker.state.executing))
        )

    @contextmanager
    def killing_a_worker(self, after):
        """Kill a worker that is in the middle of a task, once so many tasks are done."""
        self.fill()
        start, killed, over = sum(state[1] for state in self._states().values()), [], threading.Event()

        def watch():
            while not killed and not over.wait(0.05):
                states = self._states().values()
                busy = [pid for pid, _, executing in states if executing]
                if busy and sum(state[1] for state in states) >= start + after:
                    self.processes[busy[0]].kill()
                    killed.append(busy[0])

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
        assert killed and len(self.client.nthreads()) == 1


@contextmanager
def started(folder):
    running = Cluster(folder)
    try:
        running.start()
        with running.client:
            yield running
    finally:
        for process in running.processes.values():
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started(tmp_path_factory.mktemp("dask")) as running:
        yield running


@pytest.mark.parametrize("command", ["batch", pytest.param("atlas", marks=pytest.mark.long), "register"])
def test_a_killed_worker_loses_nothing(lddmm, here, cluster, sample, tmp_path, contents, command, brief):
    table, images = sample
    arguments, after = {
        "batch": ([table, *brief, "--strings", 4], 1),
        "atlas": ([*images[:4], *brief, "--rounds", 3], 10),
        "register": ([*images[:2], "--strings", 24], 4),
    }[command]
    with cluster.killing_a_worker(after):
        done = lddmm(command, *arguments, "-o", tmp_path / "there", "--scheduler", cluster.address)
    assert done.returncode == 0 and not here.done, done.stderr
    assert lddmm(command, *arguments, "-o", tmp_path / "here").returncode == 0
    assert contents(tmp_path / "there") == contents(tmp_path / "here")


class Counted:
    pickled = 0

    def __reduce__(self):
        Counted.pickled += 1
        return getattr, (-1, "__mul__")


def test_the_function_is_sent_once_and_few_results_wait(cluster):
    cluster.fill()
    asked = []
    with cluster_mapper(cluster.address) as mapper:
        for number, result in enumerate(mapper(Counted(), (asked.append(n) or n for n in range(40)))):
            assert result == -number and len(asked) <= number + 6
    assert (len(asked), Counted.pickled) == (40, 1)


@pytest.mark.parametrize(
    ("package", "cause"), [("import absent_library", "absent_library"), ("__version__ = '0.0'", "version 0.0")]
)
def test_a_worker_without_this_package_is_named(lddmm, sample, tmp_path, package, cause):
    (tmp_path / "lddmm_torch.py").write_text(package)
    with started(tmp_path) as bare:
        bare._start("worker", bare.address, "--nthreads", 1, "--no-nanny", PYTHONPATH=str(tmp_path))
        bare.client.wait_for_workers(1, timeout=300)
        done = lddmm("batch", sample[0], "-o", tmp_path / "out", "--scheduler", bare.address)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "a worker cannot import lddmm_torch" in done.stderr and cause in done.stderr


@pytest.mark.parametrize("seconds", [0, 60], ids=["finished", "running"])
def test_a_warning_says_when_no_worker_is_left(tmp_path, monkeypatch, seconds):
    monkeypatch.setattr("lddmm_torch.studies.cluster._RECOUNT_SECONDS", 0.05)
    with started(tmp_path) as small:
        worker = small._start("worker", small.address, "--nthreads", 1, "--no-nanny")
        small.client.wait_for_workers(1, timeout=300)
        with cluster_mapper(small.address) as mapper, warnings.catch_warnings():
            warnings.simplefilter("error", InputWarning)
            results = mapper(time.sleep, [0, seconds])
            next(results)
            time.sleep(0.5)
            worker.kill()
            worker.wait()
            with pytest.raises(InputWarning, match="no workers left"):
                next(results)


def test_no_scheduler(lddmm, sample, tmp_path, monkeypatch):
    import dask

    command = "batch", sample[0], "-o", tmp_path / "out", "--scheduler"
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        refusals = {"cannot reach": lddmm(*command, address), "is empty": lddmm(*command, "")}
        refusals["this machine"] = lddmm(*command, address, "--workers", 2)
        monkeypatch.setitem(sys.modules, "distributed", None)
        refusals["lddmm_torch[cluster]"] = lddmm(*command, address)
    for cause, done in refusals.items():
        assert done.returncode == 2 and cause in done.stderr and done.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()
