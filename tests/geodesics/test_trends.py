"""Planted modes and trends come back, from images and from shapes."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from geodesic_cases import GRID, bumped, curve, outline, share, tissue

from lddmm_torch import (
    Geodesic,
    InputError,
    InputWarning,
    Registration,
    build_atlas,
    mean_shape,
    principal_modes,
    read_image,
    sample_shapes,
    write_image,
)
from lddmm_torch.io.points.files import read_points

SIZES = [0, 0.3, -0.3, 0.6, -0.6, 0.9, 1, -1]
STORED = Path(__file__).parents[1] / "stored"


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    for number, size in enumerate(SIZES):
        write_image(bumped(size), folder / f"s{number}.nii")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def atlas(files, tmp_path_factory):
    build_atlas(files, folder := tmp_path_factory.mktemp("atlas") / "out")
    return folder


def test_an_atlas_has_one_metric_and_files_for_statistics(atlas):
    rows, record = table(atlas / "subjects.csv"), json.loads((atlas / "result.json").read_text())
    series, mask = (nibabel.load(atlas / f"{name}.nii.gz") for name in ("log_jacobians", "mask"))
    assert (
        series.shape == (*GRID.shape, 1, 8) and mask.shape == series.shape[:3] and (mask.affine == series.affine).all()
    )
    assert mask.get_fdata().sum() == pytest.approx(np.pi * 25**2, rel=0.15)
    for number, row in enumerate(rows):
        own = json.loads((atlas / row["folder"] / "result.json").read_text())
        assert (own["kernel"], own["metric"]) == (record["kernel"], record["metric"])
        geodesic = Geodesic.of(atlas / row["folder"])
        assert geodesic._with_covector(geodesic._covector).distance == pytest.approx(float(row["distance"]), rel=1e-3)
        jacobian = read_image(atlas / row["folder"] / "jacobian.nii.gz").array
        np.testing.assert_allclose(series.dataobj[..., 0, number], np.log(jacobian), atol=1e-6)
    assert np.corrcoef(series.get_fdata()[23:30, 27:34].mean((0, 1, 2)), SIZES)[0, 1] > 0.98


def test_a_planted_mode_of_images_comes_back(lddmm, atlas, tmp_path):
    assert lddmm("pca", atlas, "-o", tmp_path / "pca").returncode == 0
    rows = table(tmp_path / "pca" / "scores.csv")
    assert list(rows[0])[:3] == ["name", "pc1", "pc2"] and [row["name"] for row in rows] == [f"s{n}" for n in range(8)]
    correlation = np.corrcoef([float(row["pc1"]) for row in rows], SIZES)[0, 1]
    assert abs(correlation) > 0.98 and (tmp_path / "pca" / "index.html").read_text("utf-8").count("<figure") == 12


def test_a_modes_geodesic_is_the_planted_change_in_standard_deviations(files, tmp_path):
    build_atlas(files[3:], tmp_path, Registration(init="none"))  # an affine start would take a part of it
    found, sizes = principal_modes(tmp_path, modes=1), SIZES[3:]
    (mode,), step = found.geodesics, np.sign(found.scores[:, 0] @ sizes) * np.std(sizes, ddof=1)
    planted = bumped(np.mean(sizes) + 2 * step).array - bumped(np.mean(sizes) - 2 * step).array
    assert share(mode.at(2).array - mode.at(-2).array, planted, 0) < 1 / 3


def test_an_atlas_without_momenta_has_modes_too(files, tmp_path):
    build_atlas(files[3:7], tmp_path, Registration(strings=2, noise=0.2), rounds=2)
    assert not list(tmp_path.glob("subjects/*/momentum.nii.gz"))
    assert abs(np.corrcoef(principal_modes(tmp_path).scores[:, 0], SIZES[3:7])[0, 1]) > 0.98


def test_a_planted_trend_of_images_predicts_other_ages(lddmm, files, tmp_path):
    lines = [f"{file},{70 + 10 * size}" for file, size in zip(files[3:], SIZES[3:], strict=True)]
    (tmp_path / "ages.csv").write_text("\n".join(["File,Time (years)", *lines]))
    assert lddmm("regress", tmp_path / "ages.csv", "-o", tmp_path / "fit").returncode == 0
    for age in 55, 62, 85:
        assert lddmm("shoot", tmp_path / "fit", "--time", age, "-o", tmp_path / f"{age}").returncode == 0
        assert share(read_image(tmp_path / f"{age}" / "warped.nii.gz"), bumped(age / 10 - 7).array, tissue()) < 0.35


def test_modes_of_shapes_are_orthogonal_in_the_kernel_and_have_the_planted_variances():
    """Two momenta far apart are orthogonal, and a lone one's length is its size."""
    template = np.array([[0.0, 0], [0, 9], [9, 0]])
    scores = np.linalg.qr(np.c_[np.ones(12), np.random.default_rng(0).normal(size=(12, 2))])[0][:, 1:] * [0.9, 0.3]
    shapes = template + scores[:, None] * np.array([[1, 0], [0, 1], [0, 0]])
    found = principal_modes(mean_shape(shapes, kernel_width=1, lambda_=1e-3))
    np.testing.assert_allclose(found.variances[:2], scores.var(0, ddof=1), rtol=1e-3)
    np.testing.assert_allclose(np.abs(found.scores[:, :2]), np.abs(scores), atol=1e-3)
    assert found.geodesics[0].distance == pytest.approx(scores[:, 0].std(ddof=1), rel=1e-3)


def test_a_planted_mode_of_curves_without_correspondence_comes_back(lddmm, tmp_path):
    lobes, random = np.linspace(-0.12, 0.12, 6), np.random.default_rng(0)
    mean = mean_shape([curve(outline(30 + 3 * n, random.uniform(0, 6), size)) for n, size in enumerate(lobes)])
    mean.save(tmp_path / "mean")
    assert lddmm("pca", tmp_path / "mean", "-o", tmp_path / "pca").returncode == 0
    assert abs(np.corrcoef([float(row["pc1"]) for row in table(tmp_path / "pca" / "scores.csv")], lobes)[0, 1]) > 0.98
    assert np.linalg.norm(mean.mean[:, None] - outline(1000), axis=2).min(1).max() < 0.03


def test_shapes_on_a_geodesic_are_fitted_by_it_in_their_own_unit(lddmm, tmp_path):
    push = 0.1 * np.sin(3 * outline(10)[:, ::-1])

    def at(days):
        return sample_shapes(outline(10), samples=1, momentum=push * (days - 900) / 365, kernel_width=0.5, noise=0)[0]

    for days in (ages := [100, 400, 500, 1200]):
        np.save(tmp_path / f"{days}.npy", at(days))
    (tmp_path / "ages.csv").write_text("time;file\n" + "".join(f"{days},0;{days}.npy\n" for days in ages))
    assert lddmm("regress", tmp_path / "ages.csv", "-o", tmp_path / "fit", "--kernel-width", 0.5).returncode == 0
    assert json.loads((tmp_path / "fit" / "result.json").read_text())["explained"] > 0.999
    for days in -200, 900, 1600:
        assert lddmm("shoot", tmp_path / "fit", "--time", days, "-o", tmp_path / "out", "--overwrite").returncode == 0
        assert share(read_points(tmp_path / "out" / "warped.csv"), at(days), at(550)) < 0.05


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("file,age\na.npy,1\nb.npy,2", "no column 'time'"),
        ("file,time\na.npy,1\nb.npy,", "line 3 needs"),
        ("file,time\na.npy,1\nb.npy,1", "two different times"),
        ("file,time\na.npy,1\nb.npy,2020-01-01", "line 3"),
        ("file,time\na.npy,1\nb.nii,2", "all be images"),
        ("file,time\na.npy,1\nb.npy,2", "a.npy"),
    ],
)
def test_a_bad_table_is_refused(lddmm, tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    run = lddmm("regress", tmp_path / "t.csv", "-o", tmp_path / "out")
    assert run.returncode == 2 and cause in run.stderr and not (tmp_path / "out").exists()


def test_one_curve_is_its_own_mean_however_it_is_numbered():
    numberings = [np.roll(outline(), first, 0) for first in (0, 8, 15)]
    np.testing.assert_allclose(
        np.sort(mean_shape(list(map(curve, numberings))).mean, 0), np.sort(outline(), 0), atol=1e-3
    )
    with pytest.warns(InputWarning, match="not taken to correspond"):
        assert mean_shape(numberings).relative_size == pytest.approx(1, abs=1e-3)
    with pytest.raises(InputError, match="do not differ"):
        principal_modes(mean_shape([outline()] * 3))


@pytest.mark.parametrize("correspond", [True, False])
@pytest.mark.parametrize("align", ["rigid", "similarity"])
def test_pose_and_size_are_taken_out(align, correspond):
    def posed(number):
        points = outline(24 + 4 * number * (not correspond), lobes=0.1) @ [1, 1j] * np.exp(2j * number) + 5 * number
        points = np.c_[points.real, points.imag] * (1 + number * (align == "similarity"))
        return points if correspond else curve(points)

    mean = mean_shape([posed(number) for number in range(3)], align=align)
    assert mean.distances.max() < 0.05 * np.ptp(mean.mean) and mean.relative_size == pytest.approx(1, abs=0.01)


def test_the_mean_of_real_hearts_keeps_their_size(data):
    hearts = np.load(data / "shapes-cardiac-stegmann" / "cardiac.npy")
    assert mean_shape(hearts, align="similarity", time_steps=6).relative_size == pytest.approx(1, abs=0.005)


def test_a_stored_mean_has_the_modes_that_it_had():
    np.testing.assert_allclose(
        principal_modes(STORED / "mean-1-momenta").scores, np.load(STORED / "mean-1-momenta" / "scores.npy")
    )
