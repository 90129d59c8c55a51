import gc
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name != "test_docs.py")  # slow, so at the end they would leave a core idle


def pytest_collection_finish():
    gc.freeze()  # or every collection walks through all that torch, VTK and Dask have imported


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets."""
    folder = os.environ.get("LDDMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set LDDMM_DATA to its folder")
    return Path(folder)


@pytest.fixture
def three_threads():
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def lddmm(capsys, monkeypatch):
    """Run the command line in this process, which spares each test the import of torch."""
    from lddmm_torch.cli.app import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["lddmm", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(arguments, stop.value.code or 0, *capsys.readouterr())

    return run


class InThisProcess:
    """Workers that spare a test the start of a process. They count their tasks, and can be interrupted."""

    def __init__(self):
        self.done, self.limit = [], None

    def run(self, tasks, voxels):
        for task in tasks:
            if len(self.done) == self.limit:
                raise KeyboardInterrupt
            self.done.append(type(task).__name__)
            yield task("cpu")


@pytest.fixture
def here(monkeypatch):
    """Commands without --scheduler run their tasks in this process."""
    from lddmm_torch.studies import placement

    workers, real = InThisProcess(), placement.open_workers
    monkeypatch.setattr(placement, "open_workers", lambda *given: real(*given) if given[0] else nullcontext(workers))
    return workers
