"""`scripts/gpu_check`, on the CPU."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from lddmm_torch import ops
from lddmm_torch.ops import cpu, reference, samples

SCRIPT = Path(__file__).parents[2] / "scripts/gpu_check"


def verdicts(table):
    return dict(line.strip("| ").split(" | ")[:2] for line in table.splitlines()[2:])


def test_a_sound_device_passes_every_check_from_any_folder(tmp_path):
    done = subprocess.run([sys.executable, SCRIPT, "--device", "cpu"], cwd=tmp_path, capture_output=True, text=True)
    rows = verdicts(done.stdout)
    assert done.returncode == 0 and set(rows.values()) == {"yes"}, done.stdout + done.stderr
    assert {name.split(",")[0] for name in rows} >= {name for name, _, _ in samples.cases()} | {"16 strings"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_wrong_kernel_and_a_missing_pair_fail_their_own_rows_only(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(cpu, "determinant", lambda points: 1.01 * reference.determinant(points))
    monkeypatch.setattr(ops, "_fused", ops._fused.__wrapped__)  # or it would keep that for later tests
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # or the script would set it for good
    monkeypatch.syspath_prepend(SCRIPT.parent)
    monkeypatch.setattr(sys, "argv", ["gpu_check", "--device", "cpu", "--pair", *[str(tmp_path / "absent.nii")] * 2])
    with pytest.raises(SystemExit, match="1"):
        runpy.run_path(str(SCRIPT), run_name="__main__")
    rows = verdicts(capsys.readouterr().out)
    assert rows["determinant"] == rows["registration, cold"] == "NO"
    assert rows["distortion"] == rows["a training step of FlowLayer"] == "yes"
