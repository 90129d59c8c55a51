import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets."""
    folder = os.environ.get("LDDMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set LDDMM_DATA to its folder")
    return Path(folder)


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
