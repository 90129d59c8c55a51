"""What can be done with the folder of a match, and the frames that shapes are read and written in."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from lddmm_torch import (
    Grid,
    Image,
    InputWarning,
    Mesh,
    match_shapes,
    mean_shape,
    read_image,
    sample_shapes,
    write_image,
)
from lddmm_torch.io.meshes.files import read_mesh_file, write_mesh
from lddmm_torch.io.points.files import read_point_file, write_points
from lddmm_torch.io.transforms.results import MATCH_VERSION
from lddmm_torch.shapes.inputs import as_pair, as_sample

STORED = Path(__file__).parents[1] / "stored"
ANGLES = np.arange(40) * 2 * np.pi / 40
# Dense and rough for the kernel, which is what leaves a string's momenta unsettled.
SOURCE = np.c_[np.cos(ANGLES), 0.7 * np.sin(ANGLES)] * 8 + 20
TARGET = SOURCE + np.c_[np.sin(2 * ANGLES) + 1, np.cos(3 * ANGLES)] + np.random.default_rng(0).normal(0, 0.2, (40, 2))
SOLID = np.array([[1.0, 2, 0], [5, 2, 1], [1, 7, 2], [2, 3, 6]])
FACES, FLIP = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]), np.array([-1, -1, 1])


def rms(differences):
    return np.sqrt(np.square(differences).sum(-1).mean())


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.fixture
def run(lddmm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_points(SOURCE, "a.csv")
    write_points(TARGET, "b.csv")

    def succeeding(line):
        done = lddmm(*line.split())
        assert done.returncode == 0, done.stderr
        return done

    return succeeding


@pytest.mark.parametrize("flags", ["", "--shooting", "--symmetric", "--strings 2", "--method finite-temperature"])
def test_the_flow_and_the_momentum_both_end_on_the_matched_shape(run, flags):
    model = "--kernel-width 3 --time-steps 4"
    run(f"match a.csv b.csv -o out --iterations 40 {model} {flags}")
    write_points(start := np.load("out/mean_string.npy")[0], "a.csv")  # not the source, if the match is symmetric
    run("apply out a.csv -o there.csv")
    run("apply out there.csv -o back.csv --inverse")
    run(f"sample a.csv -o shot --samples 1 --noise 0 --momentum out/initial_momentum.npy {model}")
    matched = table("out/matched.csv")
    motion = rms(matched - start)
    assert rms(table("there.csv") - matched) < (0.01 if flags else 1e-7) * motion
    assert rms(table("back.csv") - start) < 0.002 * motion
    assert rms(np.load("shot/samples.npy")[0] - matched) < 0.01 * motion


def test_the_momentum_of_real_outlines_ends_on_the_matched_shape(data):
    source, target = np.load(data / "shapes-cardiac-stegmann/cardiac.npy")[:2]
    match = match_shapes(source, target)
    geodesic = {"momentum": match.initial_momenta[0], "kernel_width": match.model.kernel_width, "noise": 0}
    assert rms(sample_shapes(source, samples=1, **geodesic)[0] - match.matched) < 0.005 * rms(target - source)


@pytest.mark.parametrize("spacing", [1, 0.05], ids=["voxel by voxel", "through the field"])
def test_images_and_exports_follow_the_points(run, spacing):
    run("match a.csv b.csv -o out --kernel-width 4 --time-steps 4")
    matched, grid = table("out/matched.csv"), Grid((int(40 / spacing),) * 2, np.diag([-spacing, -spacing, 1]))
    write_image(Image(-grid.points()[..., 0], grid), "x.nii")
    run("apply out x.nii -o moved.nii --reference x.nii")
    carried = map_coordinates(read_image("moved.nii").array, matched.T / spacing)
    np.testing.assert_allclose(carried, SOURCE[:, 0], atol=0.02)

    itk = pytest.importorskip("SimpleITK")
    run("export out -o ants")
    for name, starts, ends in ("1Warp", matched, SOURCE), ("1InverseWarp", SOURCE, matched):
        field = itk.DisplacementFieldTransform(itk.ReadImage(f"ants/{name}.nii.gz", itk.sitkVectorFloat64))
        np.testing.assert_allclose([field.TransformPoint(point) for point in starts.tolist()], ends, atol=0.01)


@pytest.mark.parametrize("suffix", ["csv", "vtk"])
@pytest.mark.parametrize("frame", ["lps", "ras"])
def test_results_state_their_frame(run, frame, suffix):
    def write(ras, name, frame):
        points = ras * (FLIP if frame == "lps" else 1)
        write_points(points, name, frame) if suffix == "csv" else write_mesh(Mesh(points, FACES), name, frame)

    def world(name):
        file = read_point_file(name) if name.endswith("csv") else read_mesh_file(name)
        assert file.frame is not None
        return file.in_world()

    write(SOLID, f"a.{suffix}", frame)
    write(SOLID + 0.2, f"b.{suffix}", "ras" if frame == "lps" else "lps")
    pair = f"a.{suffix} b.{suffix} --time-steps 2"
    run(f"match {pair} -o match --landmarks")
    run(f"apply match a.{suffix} -o moved.{suffix}")
    run(f"mean {pair} -o mean --start b.{suffix}")
    run(f"infer {pair} a.{suffix} b.{suffix} -o model --simulations 64")
    for name in f"match/matched.{suffix}", f"moved.{suffix}":
        np.testing.assert_allclose(world(name), SOLID + 0.2, atol=0.01)
    for name in f"mean/mean.{suffix}", "model/template.csv":
        np.testing.assert_allclose(world(name), SOLID + 0.1, atol=0.05)
    if suffix == "vtk":
        run("sample a.vtk -o samples --samples 1 --noise 0")
        np.testing.assert_allclose(world("samples/sample_000.vtk"), SOLID)


def test_points_and_meshes_meet_in_one_frame(run):
    write_points(SOLID * FLIP, "lps.csv", "lps")
    write_mesh(Mesh(SOLID * FLIP, FACES), "lps.vtk", "lps")
    np.testing.assert_allclose(as_sample(["lps.vtk", "lps.csv"])[0], [SOLID * FLIP] * 2)
    with pytest.warns(InputWarning, match="source: states no frame, and is taken as RAS"):
        assert as_pair(SOLID, "lps.csv")[0].frame == "ras"


@pytest.mark.parametrize("version", range(1, MATCH_VERSION + 1))
def test_a_stored_match_opens(run, lddmm, version):
    folder = shutil.copytree(STORED / f"match-{version}", Path("stored"))
    run("report stored")
    page, record = (
        (folder / "report.html").read_text(encoding="utf-8"),
        json.loads((folder / "result.json").read_text()),
    )
    assert "data:image/png" in page and f"{record['residual']:.4g}" in page
    np.save("start.npy", np.load(folder / "strings.npy")[0, 0])
    done = lddmm("apply", folder, "start.npy", "-o", "end.npy")
    if version == 1:
        assert done.returncode == 2 and "match the shapes again" in done.stderr
        return
    np.testing.assert_allclose(np.load("end.npy"), table(folder / "matched.csv"), atol=1e-9)
    (folder / "flow.npz").write_bytes((folder / "flow.npz").read_bytes()[:200])
    assert "flow.npz: truncated" in lddmm("apply", folder, "start.npy", "-o", "again.npy").stderr


def test_released_pickles_and_names_still_work(tmp_path):
    for name, result in pickle.loads((STORED / "shapes-1.pickle").read_bytes()).items():
        assert result.model.lambda_ == result.model.lam == 0.2
        result.save(tmp_path / name)
    assert match_shapes(SOLID, SOLID, lam=0.3).model.lambda_ == mean_shape([SOLID] * 2, lam=0.3).model.lambda_ == 0.3


def test_one_string_alone_means_no_noise():
    for result in match_shapes(SOLID, SOLID, strings=1), mean_shape([SOLID] * 2, strings=1):
        assert (result.method, result.model.noise) == ("beg", 0)


def test_a_match_is_not_exported_for_fsl(lddmm, tmp_path):
    done = lddmm("export", STORED / "match-2", "-o", tmp_path / "fsl", "--format", "fsl")
    assert done.returncode == 2 and "is a match of shapes" in done.stderr and not (tmp_path / "fsl").exists()
