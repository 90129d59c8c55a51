import csv
import html
import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from lddmm_torch import write_image
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.studies.entry import correlation_ratio
from lddmm_torch.studies.folders import study_folder
from lddmm_torch.studies.workers import Lost


def summary(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def table(sample, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(sample[0].parent, tmp_path / "in") / "pairs.csv"


def test_a_row_is_what_register_gives(lddmm, here, table, tmp_path, contents):
    assert lddmm("batch", table, "-o", tmp_path / "out", "--report").returncode == 0
    assert lddmm("register", *(table.parent / f"s{n}.nii.gz" for n in (0, 3)), "-o", tmp_path / "one").returncode == 0
    assert contents(tmp_path / "one")["warp.nii.gz"] == contents(tmp_path / "out")["p3/warp.nii.gz"]
    rows, page = summary(tmp_path / "out"), (tmp_path / "out" / "index.html").read_text(encoding="utf-8")
    assert [row["name"] for row in rows] == ["p1", "p2", "p3", "p4", "p5"]
    dice = {row["name"]: float(row["dice"]) for row in rows}
    shown = [dice[name] for name in re.findall(r'href="(p\d)/report.html"', page)]
    assert shown == sorted(dice.values()) and shown[0] > 0.85
    assert all((tmp_path / "out" / link).is_file() for link in re.findall(r'(?:href|src)="([^":]*)"', page))


def test_bad_rows_fail_alone(lddmm, here, table, tmp_path, disc):
    home = table.parent
    (home / "cut.nii.gz").write_bytes((home / "s1.nii.gz").read_bytes()[:600])
    disc(home / "flat.nii.gz", gain=0)
    disc(home / "ball.nii.gz", (5, 5, 5), shape=(16, 16, 16))
    movings = "absent.nii.gz", "s1.nii.gz", "cut.nii.gz", "flat.nii.gz", "ball.nii.gz", "", "x" * 300
    table.write_text("fixed,moving\n" + "".join(f"s0.nii.gz,{moving}\n" for moving in movings))
    done = lddmm("batch", table, "-o", tmp_path / "out", "--quiet")
    assert (done.returncode, done.stdout) == (1, "") and "6 of 7 failed" in done.stderr
    causes = "no such file", "^$", "cut.nii.gz", "constant", "is 3D", "line 7 .* no moving", "x{300}: "
    for row, cause in zip(summary(tmp_path / "out"), causes, strict=True):
        assert re.search(cause, row["error"]) and (row["status"] == "ok") == (not row["error"])
    assert [path.name for path in (tmp_path / "out").glob("[!.]*") if path.is_dir()] == ["s1_to_s0"]
    page = (tmp_path / "out" / "index.html").read_text(encoding="utf-8")
    assert page.index("absent_to_s0") < page.index("s1_to_s0")


def test_a_lost_worker_fails_its_row_until_the_next_run(lddmm, here, table, tmp_path, monkeypatch, brief):
    command = "batch", table, "-o", tmp_path / "out", *brief
    with monkeypatch.context() as patch:
        patch.setattr(here, "run", lambda tasks, _: (Lost() if t.entry.name == "p2" else t("cpu") for t in tasks))
        assert lddmm(*command).returncode == 1
    assert [row["name"] for row in summary(tmp_path / "out") if "worker died" in row["error"]] == ["p2"]
    assert "1 registered, 4 already finished, 0 failed" in lddmm(*command).stdout


def test_names_stay_inside_and_stay_text(lddmm, here, table, tmp_path, brief):
    names = ["../up", str(tmp_path / "abs"), "<script>x</script>", "=1+1", "Same", "same", "same", "INDEX.html"]
    with table.open("w", newline="") as file:
        csv.writer(file).writerows([["name", "fixed", "moving"], *([name, "s0.nii.gz", "s1.nii.gz"] for name in names)])
    out = tmp_path / "out"
    assert lddmm("batch", table, "-o", out, "--outputs", "warp", *brief).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]
    assert len({path.parent.name.lower() for path in out.glob("*/warp.nii.gz")} - {"index.html"}) == len(names)
    assert [row["name"] for row in summary(out)] == [name.replace("=", "'=") for name in names]
    page = (out / "index.html").read_text(encoding="utf-8")
    assert "<script>" not in page and all(f">{html.escape(name)}</a>" in page for name in names)


def test_only_what_changed_is_redone(lddmm, here, table, tmp_path, disc, contents, brief):
    def redone(*options):
        here.done.clear()
        assert lddmm("batch", table, "-o", tmp_path / "out", *brief, *options).returncode == 0
        return len(here.done)

    assert redone() == 5
    (table.parent / "s0.nii.gz").touch()
    assert redone() == 0
    disc(table.parent / "s2.nii.gz", (10, 10))
    (tmp_path / "out" / "p4" / "warp.nii.gz").unlink()
    assert redone() == 2
    assert redone("--preset", "fast", "--outputs", "warp") == 5
    lddmm("batch", table, "-o", tmp_path / "fresh", *brief, "--preset", "fast", "--outputs", "warp")
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")
    assert redone("--preset", "fast", "--outputs", "warp", "--overwrite") == 5

    disc(table.parent / "s2.nii.gz", gain=0)
    assert (
        lddmm("batch", table, "-o", tmp_path / "out", *brief, "--preset", "fast", "--outputs", "warp").returncode == 1
    )
    assert contents(tmp_path / "out" / "p2") == contents(tmp_path / "fresh" / "p2")
    row = summary(tmp_path / "out")[1]
    assert (row["status"], row["folder"]) == ("failed", "") and "the earlier result in p2 is kept" in row["error"]


def test_the_voxels_beside_a_header_are_watched(lddmm, here, table, tmp_path):
    table.write_text("fixed,moving\ns0.nii.gz,m.hdr\n")
    for source in "s1", "s2":
        nib.save(nib.load(table.parent / f"{source}.nii.gz"), table.parent / "m.img")
        assert "1 registered" in lddmm("batch", table, "-o", tmp_path / "out").stdout


def test_a_killed_run_resumes(lddmm, here, sample, tmp_path, kill_when, contents, brief):
    out, command = tmp_path / "out", ("batch", sample[0], *brief, "--strings", 4, "-o")
    kill_when(out, "p*/result.json", *command, out, "--workers", 2)
    finished = {path: path.stat().st_mtime_ns for path in out.glob("p*/result.json")}
    assert 0 < len(finished) < 5
    assert lddmm(*command, out).returncode == 0
    assert len(here.done) == 5 - len(finished) and all(path.stat().st_mtime_ns == at for path, at in finished.items())
    lddmm(*command, tmp_path / "unbroken")
    assert contents(out) == contents(tmp_path / "unbroken")


def test_what_is_not_the_study_s_is_left_alone(lddmm, here, table, tmp_path):
    out = tmp_path / "out"
    lddmm("register", table.parent / "s0.nii.gz", table.parent / "s1.nii.gz", "-o", out / "p1")
    (out / "p2").symlink_to(table.parent)
    (out / "p3").mkdir()
    shutil.copy(table.parent / "s3_labels.nii.gz", out / "p3" / "labels.nii.gz")
    table.write_text(table.read_text().replace("s3_labels.nii.gz", "../out/p3/labels.nii.gz"))
    assert lddmm("batch", table, "-o", out / "p1").returncode == 2
    assert lddmm("batch", table, "-o", out).returncode == 1
    assert [row["status"] for row in summary(out)] == ["failed", "failed", "failed", "ok", "ok"]
    assert (out / "p1" / "warp.nii.gz").exists() and not (table.parent / "warp.nii.gz").exists()
    with study_folder(out, "batch", overwrite=False):
        assert "another run" in lddmm("batch", table, "-o", out).stderr
    (out / "result.json").write_text(json.dumps({"format": "batch", "format_version": 2}))
    assert "newer" in lddmm("batch", table, "-o", out).stderr


def test_match_ignores_contrast():
    x, noise = np.random.default_rng(0).uniform(-1, 1, (2, 200, 200))
    fixed, folded, noisy = (Image(values, Grid.regular(x.shape)) for values in (x, np.abs(x), x + noise))
    assert correlation_ratio(fixed, folded) > 0.99
    assert correlation_ratio(fixed, noisy) == pytest.approx(np.sqrt(0.5), abs=0.01)


def test_absent_files_of_itk_are_named_on_standard_error(tmp_path, lddmm, here):
    pytest.importorskip("SimpleITK")
    for number in range(12):
        write_image(Image(np.eye(9, dtype=np.float32), Grid.regular((9, 9))), tmp_path / f"{number}.mha")
    (tmp_path / "pairs.csv").write_text("fixed,moving\n" + "".join(f"{n}.mha,absent.mha\n" for n in range(12)))
    before, done = os.fstat(2), lddmm("batch", tmp_path / "pairs.csv", "-o", tmp_path / "out")
    assert done.stderr.count("absent.mha: no such file") == 12 and os.path.samestat(before, os.fstat(2))
