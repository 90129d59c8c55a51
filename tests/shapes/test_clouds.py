"""Points in no order, and several objects under one deformation."""

import json

import numpy as np
import pytest
import torch
from geodesic_cases import curve, outline, share

from lddmm_torch import Geodesic, InputError, InputWarning, PointCloud, match_shapes
from lddmm_torch.io.meshes.files import read_mesh
from lddmm_torch.io.points.files import read_points
from lddmm_torch.shapes.comparison import Comparison
from lddmm_torch.shapes.inputs import as_pair


def cells(count, seed, ndim=2):
    """Evenly dense in a ball, so that only their types show a turn."""
    points = np.random.default_rng(seed).uniform(-1, 1, (3 * count, ndim))
    points = points[np.linalg.norm(points, axis=1) < 1][:count]
    return points, (points > 0) @ 2 ** np.arange(ndim) + 8 * (np.linalg.norm(points, axis=1) > 0.6)


def twisted(points):
    turned = (points[:, :2] @ [1, 1j]) * np.exp(0.2j * (1 + np.square(points).sum(1)) / 2)
    return np.c_[turned.real, turned.imag, points[:, 2:]] + 0.1


def test_outlines_of_unequal_size_are_matched_as_measures():
    match = match_shapes(outline(40), outline(55, 0.3, 0.1) + 0.2)
    nearest = np.linalg.norm(match.matched[:, None] - outline(2000, 0, 0.1) - 0.2, axis=2).min(1)
    assert match.compared_as == ("measures",) and nearest.mean() < 0.03


@pytest.mark.parametrize("kind", ["numbers", "text", "amounts", "many amounts"])
def test_features_find_what_places_cannot(kind):
    (x, a), (y, b) = cells(8000, 0), cells(7000, 1)
    mixing = np.random.default_rng(0).normal(size=(16, 3 if kind == "amounts" else 40))
    a, b = ({"numbers": t, "text": np.char.mod("type %d", t)}.get(kind, mixing[t]) for t in (a, b))
    match = match_shapes(PointCloud(x, features=a), PointCloud(twisted(y), features=b))
    assert share(match.matched, twisted(x), x) < 1 / 3
    if kind == "numbers":
        assert share(match_shapes(x, twisted(y)).matched, twisted(x), x) > 1 / 2


def test_chance_alone_moves_little():
    assert np.linalg.norm(match_shapes(x := cells(300, 0)[0], cells(330, 1)[0]).matched - x, axis=1).mean() < 0.08


def test_a_weight_counts_as_so_many_points():
    x, y, weights = outline(30), outline(41, 0.2, 0.1), np.arange(41) % 3
    first, second = (
        Comparison.of(*as_pair(x, target)).distance(0.3, torch.device("cpu"))[1].target
        for target in (PointCloud(y, weights), np.repeat(y, weights, 0))
    )
    assert abs(float(first.distance_from(second.points, second.masses)[0])) < 1e-3 * float(first.squared_norm)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_gradient_is_that_of_the_distance(ndim):
    clouds = (PointCloud(*cells(n, n, ndim)[:1], features=cells(n, n, ndim)[1]) for n in (60, 70))
    points, distance = Comparison.of(*as_pair(*clouds)).distance(0.3, torch.device("cpu"))
    along = torch.randn(1, *points.shape, generator=torch.Generator().manual_seed(0), dtype=points.dtype)
    above, below = (float(distance(points + sign * 1e-5 * along)[0]) for sign in (1, -1))
    assert (above - below) / 2e-5 == pytest.approx(float((distance(points[None])[1] * along).sum()), rel=1e-5)


@pytest.mark.parametrize("options", [[], ["--shooting"], ["--strings", "2", "--noise", "0.01"]], ids=str)
def test_tables_of_cells_from_the_command_line(lddmm, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    (x, a), (y, b) = cells(3000, 0), cells(3000, 1)
    for name, points, types in ("a.csv", x, a), ("b.csv", twisted(y), b):
        rows = (f"{n},T{kind},{p},{q},2" for n, (kind, (p, q)) in enumerate(zip(types, points, strict=True)))
        (tmp_path / name).write_text("\n".join(["id,Cell Type,x,y,area", *rows]))
    run = lddmm("match", "a.csv", "b.csv", "-o", "out", "--feature", "cell type", "--weight", "area", *options)
    matched = read_points("out/matched.csv")
    assert run.returncode == 0 and share(matched, twisted(x), x) < 0.25
    assert share(Geodesic.of("out").at(1), matched, x) < 0.05
    assert "no column 'kind'" in lddmm("match", "a.csv", "b.csv", "-o", "other", "--feature", "kind").stderr


def test_several_objects_of_all_kinds_share_one_deformation(tmp_path):
    def moved(points):
        return points + 0.1 * np.sin(points[:, ::-1])

    marks, cloud = np.array([[0.0, 2], [1, 2], [2, 2]]), outline(50) + np.array([3, 0])
    sources = [curve(outline()), marks, PointCloud(cloud)]
    match = match_shapes(sources, [curve(moved(outline(30))), moved(marks), PointCloud(moved(cloud)[::-1])])
    assert match.compared_as == ("varifolds", "landmarks", "measures")
    assert share(match.matched_objects[1], moved(marks), marks) < 0.1
    along_cloud = moved(outline(2000) + np.array([3, 0]))  # its points are free to slide
    assert np.linalg.norm(match.matched_objects[2][:, None] - along_cloud, axis=2).min(1).mean() < 0.01
    match.save(tmp_path / "out")
    assert len(read_mesh(tmp_path / "out" / "matched_1.vtk").cells) == 24
    assert json.loads((tmp_path / "out" / "result.json").read_text())["residual"] < 0.1
    assert share(Geodesic.of(tmp_path / "out").at(1), match.matched, match.source.points) < 0.05


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (PointCloud(outline(), -np.ones(24)), "not negative"),
        (PointCloud(outline(), np.ones(5)), "each of its 24"),
        (PointCloud(outline(), "area"), "no table"),
        (PointCloud(outline(), features=np.full(24, np.nan)), "finite"),
        (PointCloud(outline(), features=np.zeros(24, int)), "same kind"),
        ([outline(), outline()], "2 object"),
    ],
)
def test_bad_clouds_are_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        match_shapes(source, outline(30))


def test_classes_that_one_cloud_lacks_are_named():
    kinds = np.array(["B cell", "T cell"] * 12)
    with pytest.warns(InputWarning, match="50% of one's points"):
        match_shapes(
            PointCloud(outline(), features=kinds), PointCloud(outline(), features=np.char.replace(kinds, "T ", "T-"))
        )
