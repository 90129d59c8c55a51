import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.output import atomic_file, read_record, result_directory, write_record


def publish(path, *names, overwrite=False):
    with result_directory(path, overwrite=overwrite) as folder:
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(" ".join(names))
        write_record(folder, "test", 1, {"names": names})


def contents(path):
    return {file.relative_to(path).as_posix(): file.read_text() for file in path.rglob("*") if file.is_file()}


def test_overwriting_replaces_the_result_and_nothing_else(tmp_path):
    publish(path := tmp_path / "new/result", "a", "b", "strings/c")
    (path / "notes.txt").write_text("mine")
    (path / "report.html").write_text("of the earlier result")
    with pytest.raises(InputError, match="already holds a result"):
        publish(path, "a")
    publish(path, "a", "d", overwrite=True)
    assert contents(path).keys() == {"a", "d", "notes.txt", "result.json"}
    assert contents(path)["a"] == "a d"


def test_a_users_file_of_the_same_name_is_kept(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.warns(InputWarning, match="moved a out of the way"):
        publish(tmp_path, "a")
    assert [file.read_text() for file in tmp_path.glob("kept-*/a")] == ["mine"]


def test_a_record_cannot_claim_files_outside_its_folder(tmp_path):
    (mine := tmp_path / "mine").write_text("mine")
    write_record(tmp_path / "result", "test", 1, {"written_files": ["../mine", str(mine)]})
    publish(tmp_path / "result", "a", overwrite=True)
    assert mine.exists()


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize("failing_rename", range(8))
def test_a_failure_at_any_rename_leaves_the_earlier_result(tmp_path, monkeypatch, failure, failing_rename):
    publish(tmp_path, "a", "b")
    before, calls, rename = contents(tmp_path), iter(range(99)), Path.replace

    def unreliable(source, target):
        if next(calls) == failing_rename:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(type(failure)):
        publish(tmp_path, "a", "c", overwrite=True)
    assert contents(tmp_path) == before


def test_a_killed_run_leaves_the_earlier_result(tmp_path):
    publish(tmp_path, "a")
    script = f"""
import os
from lddmm_torch.io.output import result_directory
with result_directory({str(tmp_path)!r}, overwrite=True) as folder:
    (folder / "a").write_text("half")
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert (tmp_path / "a").read_text() == "a"
    assert read_record(tmp_path, "test", 1)["names"] == ["a"]


def test_a_failed_write_leaves_no_trace(tmp_path):
    with pytest.raises(OSError, match=r"deep.a\.txt"), atomic_file(tmp_path / "deep/a.txt") as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_way_is_refused_at_entry(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(InputError, match="is a file"):
        result_directory(tmp_path / "a", overwrite=True).__enter__()


def test_records_are_strict_json_with_a_kind_and_a_version(tmp_path):
    write_record(tmp_path, "test", 2, {"energy": np.array([1, np.nan]), "count": np.int64(3)})
    expected = {"format": "test", "format_version": 2, "energy": [1, None], "count": 3}
    assert json.loads((tmp_path / "result.json").read_text()) == read_record(tmp_path, "test", 3) == expected
    with pytest.raises(InputError, match="version 2 is newer"):
        read_record(tmp_path, "test", 1)
    with pytest.raises(InputError, match="'match' is needed"):
        read_record(tmp_path, "match", 2)
