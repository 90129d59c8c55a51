"""A second run loses nothing that the first one finished, and trusts nothing that is damaged."""

import errno
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from lddmm_torch.errors import InputWarning
from lddmm_torch.images.settings import PRESETS
from lddmm_torch.studies.atlas.sums import save_share, sum_shares
from lddmm_torch.studies.fingerprints import first_fingerprints
from lddmm_torch.studies.folders import study_folder

QUICK = "--preset", "fast", "--init", "centre"


@pytest.fixture(params=["batch", "atlas"])
def study(request, lddmm, here, sample, tmp_path):
    """A finished study of two registrations: its command, its folder and the folder of one of them."""
    table, out = shutil.copytree(sample[0].parent, tmp_path / "in") / "pairs.csv", tmp_path / "out"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:3]))
    inputs, row = ([table], "p1") if request.param == "batch" else ([*sample[1][:2], "--rounds", 1], "subjects/s1")
    command = request.param, *inputs, "-o", out, *QUICK
    assert lddmm(*command).returncode == 0
    here.done.clear()
    return command, out, out / row


def visible(files):
    return {name: content for name, content in files.items() if not name.startswith(".study")}


def test_a_rerun_that_fails_keeps_the_results(lddmm, study, contents, monkeypatch):
    command, _, row = study
    before = contents(row)

    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("lddmm_torch.report.study.write_preview", full_disk)
    for more in ["--similarity", "ssd"], ["--overwrite"]:
        done = lddmm(*command, *more)
        assert done.returncode == 1 and "No space left" in done.stderr
        assert contents(row) == before


@pytest.mark.parametrize("study", ["batch"], indirect=True)
def test_a_start_that_fits_no_row_keeps_the_results(lddmm, study, contents, tmp_path):
    command, _, row = study
    before = contents(row)
    np.savetxt(tmp_path / "start.txt", np.eye(4))
    assert "2 failed" in lddmm(*command, "--init", tmp_path / "start.txt").stdout
    assert contents(row) == before and "2 already finished" in lddmm(*command).stdout


@pytest.mark.parametrize("study", ["atlas"], indirect=True)
@pytest.mark.parametrize("more", [["--similarity", "ssd"], ["--overwrite"]])
def test_an_atlas_stays_until_the_next_is_whole(lddmm, here, study, contents, more):
    command, out, _ = study
    before = visible(contents(out))
    for here.limit in 3, 7:  # in the first template, and between the subjects of the last round
        here.done.clear()
        shutil.rmtree(out / ".study")
        assert lddmm(*command, *more).returncode == 130
        assert visible(contents(out)) == before
    assert here.done[-1] == "RegisterSubject"


def test_reports_are_added_and_dropped_without_registering(lddmm, here, study):
    command, out, row = study
    written = (row / "warp.nii.gz").stat().st_mtime_ns
    assert "0 registered, 2 already finished" in lddmm(*command, "--report").stdout
    assert (row / "report.html").is_file() and "report.html" in (out / "index.html").read_text(encoding="utf-8")
    here.done.clear()
    assert lddmm(*command, "--report").returncode == lddmm(*command).returncode == 0
    assert not here.done and (row / "warp.nii.gz").stat().st_mtime_ns == written


def test_every_damaged_file_is_made_again(lddmm, study, contents):
    command, out, row = study
    whole = contents(out)
    names = "warp.nii.gz", "state/flow.npz", "preview.jpg", "result.json"
    for number, path in enumerate([*(row / name for name in names), *out.glob("*.*[!y]")]):
        path.write_bytes(path.read_bytes()[: 100 if number % 2 else 0])
        assert lddmm(*command).returncode == 0
        assert contents(out) == whole, path


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("command", ["batch", "atlas", "register"])
def test_names_need_not_be_unicode(lddmm, here, sample, tmp_path, command):
    home = shutil.copytree(sample[0].parent, tmp_path / os.fsdecode(b"caf\xe9"))
    (home / "pairs.csv").write_text("fixed,moving\ns0.nii.gz,s1.nii.gz\n")
    images = [home / "s0.nii.gz", home / "s1.nii.gz"]
    inputs = {"batch": [home / "pairs.csv"], "atlas": [*images, "--rounds", 1], "register": images}[command]
    done = lddmm(command, *inputs, "-o", home / "out", *QUICK)
    assert done.returncode == 0 and r"caf\udce9" in done.stdout, done.stderr


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".study").mkdir()
    (tmp_path / ".study" / "lock").write_text("1\nanother machine\n")
    with pytest.warns(InputWarning, match=r"study.lock: cannot be"), study_folder(tmp_path, "batch", overwrite=False):
        pass


def test_a_share_is_read_once_the_file_system_shows_it(tmp_path, monkeypatch):
    """Like NFS, this one shows what another machine wrote only after the folder is listed."""
    written, list_folder = {}, os.listdir

    def listing(folder):
        while written and Path(folder) == tmp_path:
            save_share(*written.popitem()[::-1])
        return list_folder(folder)

    class Elsewhere:
        def run(self, tasks, voxels):
            return (task("cpu") for task in tasks)

    def task(number, path):
        return lambda device: written.update({path: {"image": np.array([number + 1.0])}})

    monkeypatch.setattr(os, "listdir", listing)
    assert sum_shares(tmp_path, ["a", "b"], task, Elsewhere(), 1, lambda *_: None)["image"] == 3


def test_the_first_release_s_mark_of_each_preset_is_known_for_that_preset_alone():
    marks = {
        "fast": "31e998518cf13126169eef83c0a2578c335e297608b9615ae083e16845bfa563",
        "default": "126a6f7911df99bfb01b70f3609017ab49e8a9de644a6c476e91ed6d0027a0d4",
        "accurate": "69723ee41bcd9cdd78c2aed5416950848c78ea5af8c8fae02d4bb4591dcdcafb",
    }
    for name, settings in PRESETS.items():
        known = first_fingerprints("files", settings, outputs=["warp"])
        assert [preset for preset, mark in marks.items() if mark in known] == [name]
