import subprocess
import sys
from pathlib import Path

import pytest
from phantoms import pair

from lddmm_torch import write_image


def test_shooting_works_in_a_process_of_its_own(tmp_path):
    files = tmp_path / "fixed.nii", tmp_path / "moving.nii"
    for image, file in zip(pair(), files, strict=True):
        write_image(image, file)
    command = [sys.executable, "-m", "lddmm_torch", "register", *files, "-o", tmp_path / "out", "--init", "none"]
    assert "verdict good" in subprocess.check_output([*command, "--shooting"], text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_output_that_cannot_be_written_is_one_error_and_the_usual_status(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "lddmm_torch", "--version"]
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 1 and run.stderr.count("\n") == 1 and "No space" in run.stderr
