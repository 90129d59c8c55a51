import json

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from lddmm_torch.io.meshes.files import Mesh, read_mesh, write_mesh
from lddmm_torch.shapes.matching import match_shapes

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.4]])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.csv", SQUARE, delimiter=",", header="x,y", comments="")
    np.savetxt("b.csv", SQUARE * [1.2, 0.9], delimiter=",")
    np.save("short.npy", SQUARE[:4])
    np.save("solid.npy", np.eye(5, 3))
    np.save("stack.npy", [SQUARE, SQUARE])
    np.save("endless.npy", SQUARE + np.inf)
    return tmp_path


@pytest.mark.parametrize("method", ["zero-temperature", "finite-temperature", "em"])
def test_result_folder(lddmm, files, method):
    flags = f"--method {method} --strings 5 --noise 0.02 --noise-spacing 0.5 --kernel-width 0.6 --lambda 0.1 --seed 3"
    run = lddmm("match", "a.csv", "b.csv", "-o", "out", "--time-steps", 3, "--iterations", 20, *flags.split())
    assert run.returncode == 0, run.stderr
    strings, record = np.load("out/strings.npy"), json.loads((files / "out/result.json").read_text())
    assert strings.shape == (5, 4, 5, 2) and (strings[:, 0] == SQUARE).all() and strings[:, 2].std(0).min() > 0
    np.testing.assert_allclose(np.loadtxt("out/matched.csv", delimiter=",", skiprows=1), strings[:, -1].mean(0))
    assert record["residual"] < 0.03 and record["lambda"] == 0.1 and (files / "out/figure.png").exists()
    assert ("effective sample size" in run.stdout) == (record["effective_sample_size"] is not None) == (method == "em")
    assert "already holds" in lddmm("match", "a.csv", "b.csv", "-o", "out").stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("short.npy --landmarks", "short.npy has 4"),
        ("solid.npy", "solid.npy is 3D"),
        ("stack.npy", "holds 2 shapes"),
        ("endless.npy", "endless.npy"),
        ("absent.csv", "absent.csv"),
        ("b.csv --lambda 0", "lambda must be"),
        ("b.csv --noise nan", "noise must be"),
        ("b.csv --strings 0", "strings must be"),
        ("b.csv --time-steps 0", "time steps must be"),
        ("b.csv --time-steps 1000000000", "time steps must be at most"),
        ("b.csv --iterations 1000000000", "iterations must be at most"),
        ("b.csv --kernel-width 1e20", "kernel width must be from"),
        ("b.csv --kernel-width 1e-20", "kernel width must be from"),
        ("b.csv --varifold-width 1e20", "varifold width must be from"),
        ("b.csv --lambda 1e20", "lambda must be from"),
        ("b.csv --noise 1e20", "noise must be from"),
        ("b.csv --noise 1 --noise-spacing 1e-5", "too fine"),
        ("b.csv --strings 100000000000", "memory"),
    ],
)
def test_bad_input(lddmm, files, arguments, cause):
    run = lddmm("match", "a.csv", *arguments.split(), "-o", "out")
    assert run.returncode == 2 and cause in run.stderr and run.stderr.count("\n") == 1
    assert not (files / "out").exists()


@pytest.mark.parametrize("method", ["beg", "zero-temperature", "finite-temperature", "em"])
@pytest.mark.parametrize("points", [SQUARE[[0, 0, 1]], SQUARE[:1]])
def test_a_shape_matched_to_itself_stays(method, points):
    match = match_shapes(points, points, method=method, noise=0, time_steps=2, iterations=3)
    assert (match.strings == points).all() and not match.strings.flags.writeable


def test_curves_need_no_correspondence():
    def ellipse(count, axes, phase):
        angles = phase + np.arange(count) * 2 * np.pi / count
        return Mesh(np.c_[np.cos(angles), np.sin(angles)] * axes, np.c_[range(count), np.roll(range(count), 1)])

    match = match_shapes(ellipse(40, [1, 1], 0), ellipse(57, [1.5, 0.6], 2), time_steps=4)
    assert np.abs(np.linalg.norm(match.matched / [1.5, 0.6], axis=1) - 1).max() < 0.04


def test_surfaces_need_no_correspondence(lddmm, files):
    for name, count, axes in [("ball.ply", 80, 1), ("egg.stl", 110, [1.4, 1, 0.8])]:
        z, angles = np.linspace(-1, 1, count), np.arange(count) * 2.399963
        points = np.c_[np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]
        write_mesh(Mesh(points * axes, ConvexHull(points).simplices), name)
    assert lddmm("match", "ball.ply", "egg.stl", "-o", "out", "--time-steps", 3).returncode == 0
    matched = read_mesh("out/matched.vtk")
    assert np.abs(np.linalg.norm(matched.points / [1.4, 1, 0.8], axis=1) - 1).mean() < 0.03
    assert (matched.cells == read_mesh("ball.ply").cells).all()


def test_real_outlines_converge_with_the_defaults(data):
    outlines = np.load(data / "shapes-cardiac-stegmann/cardiac.npy")
    match = match_shapes(outlines[0], outlines[5], time_steps=8)
    assert match.converged and match.residual < 0.15 * np.sqrt(np.square(outlines[0] - outlines[5]).sum(1).mean())
