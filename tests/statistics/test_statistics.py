"""Means, samples and inference, on data whose truth is known."""

import json

import numpy as np
import pytest
import torch

from lddmm_torch import Grid, Image, InputWarning
from lddmm_torch.io.images.files import read_image, write_image
from lddmm_torch.shapes.matching import match_shapes
from lddmm_torch.shapes.model import ShapeModel
from lddmm_torch.statistics.frechet import mean_shape
from lddmm_torch.statistics.inference import infer_from_images, infer_from_shapes
from lddmm_torch.statistics.sampling import sample_images, sample_shapes
from lddmm_torch.statistics.simulators import LandmarkSimulator

ANGLES = np.arange(10) * 2 * np.pi / 10
ELLIPSE = np.c_[np.cos(ANGLES), 0.6 * np.sin(ANGLES)]
PUSH = np.c_[-0.15 * np.cos(ANGLES), 0.3 * np.sin(ANGLES)]
QUICK = {"time_steps": 4}


def blobs():
    grid = Grid.regular((32, 28), (1.0, 1.5))
    x, y = np.moveaxis(grid.points() - grid.centre, -1, 0)
    return Image(np.exp(-((x - 3) ** 2 + y**2) / 50) - np.exp(-((x + 6) ** 2 + (y - 7) ** 2) / 30), grid)


def test_noise_alone_moves_each_point_by_its_amplitude():
    moves = sample_shapes(ELLIPSE, samples=2000, noise=0.1, **QUICK) - ELLIPSE
    np.testing.assert_allclose(moves.std(0), 0.1, rtol=0.06)
    assert np.abs(moves.mean(0)).max() < 0.01


def test_the_momentum_of_a_match_shoots_to_its_end():
    match = match_shapes(ELLIPSE, ELLIPSE + PUSH, kernel_width=0.5)
    shot = sample_shapes(ELLIPSE, samples=1, momentum=match.initial_momenta[0], kernel_width=0.5, noise=0)
    np.testing.assert_allclose(shot[0], match.matched, atol=3e-3)


def test_the_mean_of_two_shapes_is_the_middle_of_their_geodesic():
    pair, options = [ELLIPSE, ELLIPSE + 2 * PUSH + [0.6, 0]], {"kernel_width": 0.6, "time_steps": 8}
    middle = match_shapes(*pair, symmetric=True, **options).strings[0, 4]
    error = np.abs(mean_shape(pair, **options).mean - middle).max()
    assert error < 0.01 and error < np.abs(np.mean(pair, axis=0) - middle).max() / 4


@pytest.mark.parametrize("method", ["zero-temperature", "finite-temperature"])
def test_the_mean_is_found_from_a_poor_start(method):
    template = ELLIPSE[::2]
    shapes = sample_shapes(template, samples=20, noise=0.05, **QUICK)
    start = 0.6 * template + np.random.default_rng(0).normal(0, 0.05, template.shape)
    result = mean_shape(shapes, method=method, strings=1, noise=0.05, start=start, time_steps=2)
    assert np.abs(result.mean - template).max() < 0.06 and result.history[-1] < 0.3


def test_the_mean_states_how_far_its_size_is_from_the_shapes(lddmm, tmp_path):
    shapes = ELLIPSE + np.random.default_rng(0).normal(0, 0.1, (4, *ELLIPSE.shape))
    np.save(tmp_path / "shapes.npy", shapes)
    with pytest.warns(InputWarning, match=r"the mean is .*% larger than the shapes"):
        run = lddmm("mean", tmp_path / "shapes.npy", "-o", tmp_path, "--kernel-width", 0.7, "--time-steps", 2)
    ratio = np.sqrt(np.load(tmp_path / "mean.npy").var(0).sum()) / np.sqrt(shapes.var(1).sum(1)).mean()
    assert json.loads((tmp_path / "result.json").read_text())["relative_size"] == pytest.approx(ratio)
    assert f"{ratio:.1%}" in run.stdout
    assert mean_shape(shapes, kernel_width=0.1, time_steps=2).relative_size == pytest.approx(1, abs=0.02)


def test_mean_string_follows_the_average_velocity(lddmm, tmp_path):
    np.save(tmp_path / "ends.npy", [[[0.02, 0]], [[0, 0.04]]])
    np.save(tmp_path / "origin.npy", [[0.0, 0]])
    flags = ["--source", tmp_path / "origin.npy", "--kernel-width", 1, "--lambda", 0.5, "--time-steps", 2]
    assert lddmm("mean", tmp_path / "ends.npy", "-o", tmp_path / "out", *flags).returncode == 0
    np.testing.assert_allclose(np.load(tmp_path / "out/mean.npy"), [[0.01, 0.02]], atol=1e-6)
    string = np.load(tmp_path / "out/mean_string.npy")[:, 0]
    np.testing.assert_allclose(string, np.outer([0, 0.5, 1], [0.01, 0.02]) / 1.25, atol=1e-5)


@pytest.mark.parametrize("noise", [0.02, 0.15])
def test_noise_is_recovered_from_200_shapes(lddmm, tmp_path, noise):
    np.save(tmp_path / "template.npy", ELLIPSE)
    lddmm("sample", tmp_path / "template.npy", "-o", tmp_path / "data", "--samples", 200, "--noise", noise)
    run = lddmm("infer", tmp_path / "data/samples.npy", "-o", tmp_path / "out")
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert record["noise"] == pytest.approx(noise, rel=0.15)
    assert abs(record["noise"] - noise) < 3 * record["standard_errors"]["noise"] < 0.15 * noise
    assert record["kernel_width"] is None and "kernel width: not identifiable" in run.stdout
    assert np.abs(np.loadtxt(tmp_path / "out/template.csv", delimiter=",", skiprows=1) - ELLIPSE).max() < 0.3 * noise


def test_a_momentum_reveals_the_width_or_the_template_but_not_both():
    shapes = sample_shapes(ELLIPSE, samples=200, momentum=PUSH, kernel_width=0.7, noise=0.05, **QUICK)
    options = {"momentum": PUSH, "simulations": 128, **QUICK}
    found = infer_from_shapes(shapes, template=ELLIPSE, **options)
    assert (found.kernel_width, found.noise) == pytest.approx((0.7, 0.05), rel=0.1)
    assert np.abs(infer_from_shapes(shapes, kernel_width=0.7, **options).template - ELLIPSE).max() < 0.02
    assert "template" in infer_from_shapes(shapes, **options).unidentifiable["kernel_width"]


def test_local_amplitudes_are_found_where_there_are_landmarks():
    corners = np.array([[0.0, 0], [0, 4], [4, 0], [4, 4]])
    for spacing, told in [(4.0, True), (1.0, False)]:
        simulator = LandmarkSimulator(ShapeModel.suiting([corners], noise_spacing=spacing, **QUICK), corners, None, 0)
        truth = 0.05 + simulator.centres[..., 0] / 80
        shapes = torch.cat(list(simulator.ends(torch.tensor(corners), torch.tensor(truth), 1.0, range(500))))
        found = infer_from_shapes(shapes, template=corners, noise_spacing=spacing, local_noise=True, **QUICK)
        if told:
            np.testing.assert_allclose(found.local_noise, truth, rtol=0.2)
        else:
            assert np.isnan(found.local_noise[1:-1, 1:-1]).all()


def test_noise_is_recovered_from_images_despite_intensity_noise():
    template, random = blobs(), np.random.default_rng(0)
    images = [
        Image(image.array + random.normal(0, 0.03, image.array.shape), image.grid)
        for image in sample_images(template, samples=200, noise=1.0, **QUICK)
    ]
    found = infer_from_images(images, **QUICK)
    assert found.noise == pytest.approx(1.0, rel=0.15)
    blurred = np.mean([image.array for image in images], axis=0)
    assert np.abs(found.template.array - template.array).max() < np.abs(blurred - template.array).max()


def test_kernel_width_is_recovered_from_images(lddmm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    template, momentum = blobs(), np.zeros((32, 28, 2), np.float32)
    momentum[18, 14] = [2, 1]
    write_image(template, "template.nii.gz")
    write_image(Image(momentum, template.grid), "momentum.nii.gz")
    shared = ["--momentum", "momentum.nii.gz", "--time-steps", 3]
    run = lddmm("sample", "template.nii.gz", "-o", "data", "--samples", 40, "--kernel-width", 6, *shared)
    assert run.returncode == 0 and read_image("data/sample_039.nii.gz").grid.matches(template.grid)
    files = sorted((tmp_path / "data").glob("*.nii.gz"))
    lddmm("infer", *files, "-o", "out", "--template", "template.nii.gz", "--simulations", 32, *shared)
    assert json.loads((tmp_path / "out/result.json").read_text())["kernel_width"] == pytest.approx(6, rel=0.15)


def test_shapes_that_do_not_vary_have_no_noise():
    assert infer_from_shapes([ELLIPSE] * 3, simulations=4).noise == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("mean a.npy short.npy --landmarks", "short.npy has 4"),
        ("infer a.npy a.npy", "at least 3"),
        ("sample a.npy --momentum a.npy", "kernel width"),
        ("sample a.npy --samples 0", "samples must be"),
        ("sample a.npy --time-steps 1000000000", "time steps must be at most"),
        ("sample a.nii --time-steps 1000000000", "time steps must be at most"),
        ("sample a.nii --samples 1000000000", "--samples"),
        ("sample a.nii --noise 1e20", "noise must be from"),
        ("infer a.nii a.nii a.nii --kernel-width 1e-20", "kernel width must be from"),
        ("infer a.npy a.npy a.npy --simulations 1000000000", "simulations must be at most"),
        ("mean a.npy --iterations 1000000000", "iterations must be at most"),
        ("mean a.npy --strings 100000000000", "memory"),
    ],
)
def test_bad_input(lddmm, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", ELLIPSE)
    write_image(blobs(), "a.nii")
    np.save("short.npy", ELLIPSE[:4])
    run = lddmm(*arguments.split(), "-o", "out")
    assert run.returncode == 2 and cause in run.stderr and not (tmp_path / "out").exists()


def test_inference_from_images_is_calibrated_and_its_template_beats_the_mean():
    template, rows = blobs(), []
    for seed in range(30):
        random = np.random.default_rng(seed)
        sample = sample_images(template, samples=30, noise=0.7, seed=seed, time_steps=2)
        images = [Image(image.array + random.normal(0, 0.02, image.array.shape), image.grid) for image in sample]
        found, mean = infer_from_images(images, time_steps=2, seed=seed), np.mean([image.array for image in images], 0)
        misses = (np.linalg.norm(image - template.array) for image in (found.template.array, mean))
        rows.append((found.noise - 0.7, found.standard_errors["noise"], *misses))
    scatter, stated, of_template, of_mean = np.sqrt(np.mean(np.square(rows), 0))
    assert 0.68 < scatter / stated < 1.34  # the middle 99% of √(χ²(30)/30)
    assert of_template < of_mean
