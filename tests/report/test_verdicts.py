"""How the verdict and the error map reach the user: exit status, pages, summaries and moved points."""

import csv
import hashlib
import json
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from phantoms import centred_grid, motion, pair, sampled
from ruamel.yaml import YAML

from lddmm_torch import Image, Registration, RegistrationResult, read_image, write_image
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.images import pipeline
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.report.errors import worst_regions
from lddmm_torch.report.page import write_report

STORED = Path(__file__).parents[1] / "stored"
REASON = "The <b>images</b> may not match."


@pytest.fixture
def files(tmp_path):
    fixed, moving = pair()
    noise = Image(np.random.default_rng(0).random(fixed.grid.shape).astype(np.float32), fixed.grid)
    images = {
        "fixed": fixed,
        "good": moving,
        "unsure": sampled(moving.grid, lambda points: 1.05 * points),
        "noise": noise,
    }
    for name, image in images.items():
        write_image(image, tmp_path / f"{name}.nii.gz")
    return {name: tmp_path / f"{name}.nii.gz" for name in images}


@pytest.fixture(autouse=True)
def verdict_by_name(monkeypatch):
    """What is done with a verdict is tested here. Whether it is right is tested beside the code that finds it."""

    assess = pipeline.assess

    def assessed(pair, *rest):
        grade = {"unsure": "doubtful", "noise.": "failed"}.get(Path(pair.moving.subject.image.name).name[:6], "good")
        verdict = Verdict(grade, [REASON] * (grade != "good"), {"edge_agreement": 0.125})
        return replace(assess(pair, *rest), verdict=verdict)

    monkeypatch.setattr(pipeline, "assess", assessed)


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def test_a_failed_result_is_written_only_on_request_and_fails_either_way(tmp_path, lddmm, files):
    command = "register", files["fixed"], files["noise"], "-o", (out := tmp_path / "out"), "--report", "--init", "none"
    assert lddmm(*command).returncode == 1 and not out.exists()
    with pytest.warns(UserWarning, match=REASON):  # pytest takes the warnings that the command would print
        done = lddmm(*command, "--keep-failed")
    assert done.returncode == 1 and "verdict failed" in done.stdout
    page = (out / "report.html").read_text(encoding="utf-8")
    order = "Verdict: failed", "&lt;b&gt;images", "Expected error", "Before and after", "noise.nii.gz</dd>"
    assert sorted(order, key=page.index) == list(order)
    assert "<b>" not in page and "the placement in the headers" in page
    assert RegistrationResult.load(out).verdict.reasons == (REASON,)


def test_a_doubtful_result_warns_in_one_line(tmp_path, lddmm, files):
    with pytest.warns(UserWarning, match=REASON) as caught:
        done = lddmm("register", files["fixed"], files["unsure"], "-o", tmp_path / "out")
        (line,) = warnings.formatwarning(caught[0].message, UserWarning, "", 0).splitlines()
    assert done.returncode == 0 and "verdict doubtful, expected error" in done.stdout and len(caught) == 1
    assert line.startswith("lddmm: warning:") and REASON in line


def test_a_batch_sorts_by_verdict_and_keeps_failures_without_repeating_the_rest(tmp_path, lddmm, files, here):
    rows = [f"{name},fixed.nii.gz,{name}.nii.gz" for name in ("good", "unsure", "noise")]
    (tmp_path / "pairs.csv").write_text("\n".join(["name,fixed,moving", *rows]))
    command = "batch", tmp_path / "pairs.csv", "-o", (out := tmp_path / "out"), "--init", "none"
    done = lddmm(*command)
    assert done.returncode == 1 and done.stderr.count("doubtful") == 1 and not (out / "noise").exists()
    assert [row["verdict"] for row in summary(out).values()] == ["good", "doubtful", "failed"]
    for _ in range(2):
        done = lddmm(*command, "--keep-failed")
        assert done.returncode == 1 and "0 registered, 2 already finished, 1 failed" in done.stdout
    assert len(here.done) == 4 and summary(out)["noise"]["folder"] == "noise"
    assert (
        0
        < float(summary(out)["good"]["expected_error_median"])
        < float(summary(out)["good"]["expected_error_percentile_90"])
    )
    assert float(summary(out)["unsure"]["match"]) != float(summary(out)["good"]["match"])
    page = (out / "index.html").read_text(encoding="utf-8")
    assert page.index('href="noise/') < page.index('href="unsure/') < page.index('href="good/') and "<b>" not in page


@pytest.mark.filterwarnings("ignore:round . went on without")
def test_an_atlas_leaves_a_failed_subject_out_and_says_so(tmp_path, lddmm, files, here):
    command = "atlas", *files.values(), "-o", (out := tmp_path / "out"), "--rounds", 2, "--init", "none"
    assert lddmm(*command, "--keep-failed").returncode == 1
    template = read_image(out / "template.nii.gz").array
    corner = template[:5, :5]  # where only the noise has anything
    assert corner.std() < 0.01 * np.ptp(template)
    assert "left out of the template" in (out / "index.html").read_text(encoding="utf-8")
    assert RegistrationResult.load(out / summary(out)["noise"]["folder"]).verdict == "failed"


@pytest.mark.parametrize(
    ("preset", "then"), [("default", {}), ("fast", {"iterations": [12, 10, 3], "map_spacing": 3.0})]
)
def test_a_batch_of_the_first_release_is_resumed_and_not_repeated(tmp_path, lddmm, files, here, preset, then):
    (tmp_path / "pairs.csv").write_text("name,fixed,moving\na,fixed.nii.gz,good.nii.gz")
    command = "batch", tmp_path / "pairs.csv", "-o", (out := tmp_path / "out"), "--outputs", "warp", "--preset", preset
    lddmm(*command)
    old, new = (
        YAML(typ="safe").load((folder / "config.yaml").read_text()) for folder in (STORED / "registration-1", out / "a")
    )
    new |= {"string_iterations": 12} | then
    contents = {
        role: {"digest": hashlib.sha256(files[name].read_bytes()).hexdigest(), "voxels": 48 * 56}
        for role, name in (("fixed", "fixed"), ("moving", "good"))
    }
    job = json.dumps(
        ["0.1.0", contents, {key: new[key] for key in old if key != "version"}, ["warp"], False], sort_keys=True
    )
    record = {k: v for k, v in json.loads((out / "a/result.json").read_text()).items() if "verdict" not in k}
    record |= {"format_version": 1, "fingerprint": hashlib.sha256(job.encode()).hexdigest()}
    (out / "a/result.json").write_text(json.dumps(record))
    assert lddmm(*command).returncode == 0 and len(here.done) == 1
    assert summary(out)["a"]["verdict"] == "" and "earlier release" in summary(out)["a"]["warnings"]
    assert lddmm(*command, "--transform", "affine").returncode == 0 and (out / "a/affine.mat").exists()


def test_results_of_the_first_release_chose_no_kernel_and_have_no_verdict(tmp_path):
    pickled = pickle.loads((STORED / "pickles-1/RegistrationResult.pickle").read_bytes())
    for result in pickled, RegistrationResult.load(STORED / "registration-1"):
        assert result.settings.choose_kernel is False and result.verdict is None and result.error is None
    write_report(result, tmp_path / "a.html")
    assert "Verdict" not in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def mapped():
    """A moving subject of twice the size, with an error map that rises to the right and, less, to the front."""
    grid, zoom = centred_grid((48, 56)), motion(2, zoom=2)
    moving = sampled(centred_grid((48, 56), 2.0), lambda points: points / 2)
    corners = np.array([[-9.0, -9], [9, -8], [0, 10]])
    points = {"fixed_points": corners, "moving_points": apply_matrix(zoom, corners)}
    result = Registration(transform="similarity")(sampled(grid), moving, **points)
    return replace(result, error=Image((5 + grid.points() @ [0.1, 0.02]).astype(np.float32), grid))


def test_the_report_names_the_worst_regions_or_labels(tmp_path, mapped):
    assert worst_regions(mapped)[0].name == "Right anterior"
    stripes = Image(np.digitize(mapped.fixed.grid.points()[..., 0], [-10, 0, 10]).astype(np.uint8), mapped.fixed.grid)
    regions = worst_regions(replace(mapped, fixed_labels=stripes))
    assert [region.name for region in regions] == ["Label 3", "Label 2", "Label 1"]
    assert regions[1].typical == pytest.approx(5.5, abs=0.05)
    write_report(mapped, tmp_path / "a.html")
    assert all(
        text in (tmp_path / "a.html").read_text(encoding="utf-8") for text in ("Nine times in ten", "Right anterior")
    )


def test_moved_points_get_their_bound_in_either_direction(tmp_path, lddmm, mapped):
    mapped.save(out := tmp_path / "out")
    (source := tmp_path / "a.csv").write_text("name,r,a\nx,10,0\ny,-20,0\nfar,900,0\n")
    for options, expected in ([], [5.5 / 2, 4 / 2]), (["--inverse"], [6, 3]):
        done = lddmm("apply", out, source, "-o", tmp_path / "b.csv", "--overwrite", *options)
        assert done.returncode == 0, done.stderr
        with (tmp_path / "b.csv").open(encoding="utf-8-sig") as file:
            *near, far = (row["error_bound"] for row in csv.DictReader(file))
        assert list(map(float, near)) == pytest.approx(expected, abs=1e-3) and far == "NA"
    assert lddmm("apply", out, tmp_path / "b.csv", "-o", tmp_path / "c.csv").returncode == 0
    assert (tmp_path / "c.csv").read_text(encoding="utf-8-sig").startswith("name,r,a,error_bound,error_bound_2\n")


def test_points_with_no_room_for_a_column_get_a_second_file(tmp_path, lddmm, mapped):
    mapped.save(out := tmp_path / "out")
    (source := tmp_path / "a.txt").write_text("10 0\n-20 0\n")
    (beside := tmp_path / "b.txt.error.csv").write_text("mine")
    command = "apply", out, source, "-o", tmp_path / "b.txt", "--inverse", "--frame", "ras"
    assert lddmm(*command).returncode == 2 and beside.read_text() == "mine" and not (tmp_path / "b.txt").exists()
    assert str(beside) in lddmm(*command, "--overwrite").stdout
    assert np.loadtxt(tmp_path / "b.txt").shape == (2, 2)
    np.testing.assert_allclose(np.loadtxt(beside, delimiter=",", skiprows=1), [[1, 6], [2, 3]], atol=1e-3)
