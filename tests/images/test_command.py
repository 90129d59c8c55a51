"""`lddmm register`, and the folder that it writes."""

import json
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from phantoms import bend, centred_grid, labels_of, pair, probes, sampled

from lddmm_torch import Image, InputError, InputWarning, RegistrationResult, read_image, write_image


def stored(folder, fixed, moving):
    for name, image in {"f": fixed, "m": moving, "fl": labels_of(fixed), "ml": labels_of(moving)}.items():
        write_image(image, folder / f"{name}.nii.gz")
    return folder / "f.nii.gz", folder / "m.nii.gz"


@pytest.fixture
def files(tmp_path):
    return stored(tmp_path, *pair())


@pytest.mark.parametrize("ndim", [2, 3])
def test_simpleitk_reproduces_the_outputs_on_oblique_grids(lddmm, tmp_path, ndim):
    fixed = sampled(centred_grid((40, 44, 20)[:ndim], np.array([1.1, 1.3, 2.0][:ndim]), 25), bend)
    moving = sampled(centred_grid((26, 44, 36)[:ndim], np.array([-1.4, 1.0, 1.2][:ndim]), -40, 3.0))
    paths, out = stored(tmp_path, fixed, moving), tmp_path / "out"
    assert lddmm("register", *paths, "-o", out, "--moving-labels", tmp_path / "ml.nii.gz").returncode == 0

    def read(path):
        return sitk.ReadImage(path, sitk.sitkFloat64)

    warp, back = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(out / f"{name}.nii.gz", sitk.sitkVectorFloat64))
        for name in ("warp", "inverse_warp")
    )
    for source, name, kind in ("m", "warped", sitk.sitkLinear), ("ml", "labels", sitk.sitkNearestNeighbor):
        theirs = sitk.Resample(read(tmp_path / f"{source}.nii.gz"), read(paths[0]), warp, kind)
        assert (sitk.GetArrayFromImage(sitk.Abs(theirs - read(out / f"{name}.nii.gz"))) > 1e-3).mean() < 1e-4
    returned = [back.TransformPoint(warp.TransformPoint(point)) for point in probes(ndim).tolist()]
    assert np.linalg.norm(returned - probes(ndim), axis=1).mean() < 0.05


def test_a_result_loads_whole_and_its_configuration_reruns(lddmm, files, tmp_path):
    labels = "--moving-labels", tmp_path / "ml.nii.gz", "--fixed-labels", tmp_path / "fl.nii.gz"
    first, second, third = (tmp_path / name for name in "abc")
    assert (
        "Dice"
        in lddmm("register", *files, *labels, "-o", first, "--strings", 3, "--seed", 4, "--preset", "fast").stdout
    )
    assert lddmm("register", *files, *labels, "-o", second, "--config", first / "config.yaml", "--quiet").stdout == ""
    RegistrationResult.load(first).save(third)
    names = sorted(path.name for path in first.glob("*.nii.gz"))
    assert [name.split(".")[0] for name in names] == [
        "inverse_warp", "jacobian", "label_entropy", "labels", "uncertainty", "warp", "warped", "weights",
    ]  # fmt: skip
    records = [json.loads((folder / "result.json").read_text()) for folder in (first, second, third)]
    assert records[0]["format_version"] == 2 and records[0]["folded_voxels"] == 0 and records[0]["dice"] > 0.9
    for folder, record in zip((second, third), records[1:], strict=True):
        assert record | {"timings": 0} == records[0] | {"timings": 0}
        for name in names:
            np.testing.assert_array_equal(read_image(folder / name).array, read_image(first / name).array)


def test_a_doubtful_header_is_noted_in_the_result(lddmm, files, tmp_path):
    nib.save(nib.Nifti1Image(pair()[1].array, None), files[1])
    with pytest.warns(InputWarning, match="no orientation"):
        lddmm("register", *files, "-o", tmp_path / "out", "--keep-failed")  # such a file is taken as mirrored
    assert "m.nii.gz: the header gives no orientation" in RegistrationResult.load(tmp_path / "out").warnings[0]


def test_only_the_named_outputs_are_written(lddmm, files, tmp_path):
    lddmm("register", *files, "-o", tmp_path / "out", "--outputs", "warp")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["config.yaml", "result.json", "warp.nii.gz"]
    with pytest.raises(InputError, match="no state"):
        RegistrationResult.load(tmp_path / "out")


def test_a_start_from_a_file_is_stored_as_its_matrix(lddmm, files, tmp_path):
    sitk.WriteTransform(sitk.AffineTransform([1, 0, 0, 1], [1.0, -2.0]), tmp_path / "start.mat")
    assert lddmm("register", *files, "-o", tmp_path / "out", "--init", tmp_path / "start.mat").returncode == 0
    assert RegistrationResult.load(tmp_path / "out").settings.init == ((1, 0, -1), (0, 1, 2), (0, 0, 1))


def test_one_volume_of_a_series_can_be_chosen(lddmm, tmp_path):
    series = tmp_path / "series.nii"
    nib.save(nib.Nifti1Image(np.stack([image.array for image in pair(3)], -1), np.eye(4)), series)
    assert "--fixed-volume" in lddmm("register", series, series, "-o", tmp_path / "out").stderr
    volumes = "--fixed-volume", 0, "--moving-volume", 1
    assert lddmm("register", series, series, "-o", tmp_path / "out", "--preset", "fast", *volumes).returncode == 0


def spoil(kind, folder):
    """The arguments after FIXED that are wrong in that way, and what the message must hold."""
    bad, good, moving = folder / "bad.nii.gz", folder / "m.nii.gz", pair()[1]
    if kind in ("constant", "empty mask", "all NaN"):
        write_image(Image(moving.array * (np.nan if kind == "all NaN" else 0), moving.grid), bad)
    elif kind == "3D":
        write_image(pair(3)[0], bad)
    elif kind == "truncated":
        bad.write_bytes(good.read_bytes()[:-200])
    elif kind == "too large":
        header = nib.Nifti1Header()
        header.set_data_shape((3000,) * 3)
        header.set_sform(np.eye(4), 1)
        with (bad := folder / "bad.nii").open("wb") as file:
            header.write_to(file)
            file.truncate(4 * 3000**3 + 352)  # sparse
    return {
        "constant": ([bad], "bad.nii.gz: the image is constant"),
        "all NaN": ([bad], "bad.nii.gz: every voxel"),
        "empty mask": ([good, "--fixed-mask", bad], "bad.nii.gz: the mask is empty"),
        "3D": ([bad], "bad.nii.gz is 3D"),
        "truncated": ([bad], "bad.nii.gz"),
        "missing": ([bad], "bad.nii.gz: no such file"),
        "too large": ([bad], "GB of memory"),
        "output": ([good, "--outputs", "wrap"], "'warp'"),
        "device": ([good, "--device", "tpu"], "tpu"),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["constant", "all NaN", "empty mask", "3D", "truncated", "missing", "too large", "output", "device"]
)
def test_bad_input_gets_one_line_and_leaves_nothing(lddmm, files, tmp_path, kind):
    arguments, message = spoil(kind, tmp_path)
    before = set(tmp_path.iterdir())
    # A 2D image is sought in a volume, so it is the other order that is wrong.
    images = [*arguments, files[0]] if kind == "3D" else [files[0], *arguments]
    run = lddmm("register", *images, "-o", tmp_path / "out")
    assert run.returncode == 2 and message in run.stderr and run.stderr.count("\n") == 1
    assert set(tmp_path.iterdir()) == before


def test_a_failed_run_does_not_exit_0_nor_harm_an_earlier_result(lddmm, files, tmp_path):
    out = tmp_path / "out"
    lddmm("register", *files, "-o", out)
    before = (out / "warp.nii.gz").read_bytes()
    assert lddmm("register", *files, "-o", out).returncode == 2
    write_image(Image(pair()[1].array, centred_grid((48, 56), centre=900)), files[1])
    run = lddmm("register", *files, "-o", out, "--init", "none", "--overwrite")
    assert run.returncode == 1 and "does not overlap" in run.stderr
    assert (out / "warp.nii.gz").read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(files, tmp_path, sent):
    before = set(tmp_path.iterdir())
    command = [sys.executable, "-m", "lddmm_torch", "register", *files, "-o", tmp_path / "out", "--strings", "50000"]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(sent, signal.SIG_DFL)) as run:
        try:
            while set(tmp_path.iterdir()) == before and run.poll() is None:
                time.sleep(0.05)
            time.sleep(0.2)
            run.send_signal(sent)
            assert run.wait(120) == 128 + sent
        finally:
            run.kill()
    assert set(tmp_path.iterdir()) == before


def test_help_needs_no_torch():
    command = [sys.executable, "-X", "importtime", "-m", "lddmm_torch", "register", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "--strings" in run.stdout and "typer" in imported and not imported & {"torch", "numba", "numpy"}
