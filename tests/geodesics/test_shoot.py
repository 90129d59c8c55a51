"""The momentum and the distance of a result, and its geodesic at any time."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from geodesic_cases import GRID, bumped, curve, outline, share, tissue
from phantoms import least_determinant, pair

from lddmm_torch import (
    Geodesic,
    Grid,
    Image,
    InputError,
    Registration,
    RegistrationError,
    RegistrationResult,
    match_shapes,
    nn,
    read_image,
    read_transform,
    write_image,
)
from lddmm_torch.io.meshes.files import read_mesh

STORED = Path(__file__).parents[1] / "stored"


def test_the_momentum_has_the_distance_and_the_map_by_another_scheme(shot):
    kernel = nn.SumOfGaussiansKernel(**shot.metric, spacing=shot.momentum.grid.spacing.tolist())
    assert float(2 * kernel.energy(shot.momentum.tensor())) ** 0.5 == pytest.approx(shot.distance, rel=0.01)
    velocities = nn.EPDiff(kernel)(shot.momentum.tensor()).velocities
    forwards = nn.Advection(spacing=kernel.spacing).displacement(velocities)[0].movedim(0, -1).numpy()
    nodes = shot.momentum.grid.points().reshape(-1, 2)
    assert share(nodes + forwards.reshape(-1, 2), shot.transform.map_points(nodes), nodes) < 0.05


def test_the_distance_is_in_world_units_and_the_momentum_along_the_arrays_axes(shot):
    grid = Grid(GRID.shape[::-1], [[0, -3, 3 * 55], [3, 0, 0], [0, 0, 1]])
    turned = Registration(shooting=True, init="none")(*(Image(x.array[::-1].T, grid) for x in (tissue(), bumped(1))))
    assert turned.distance == pytest.approx(3 * shot.distance, rel=0.02)
    expected = shot.momentum.array[::-1].transpose(1, 0, 2)[..., ::-1] * [1, -1] / 3
    assert share(turned.momentum.array, expected, 0 * expected) < 0.05


@pytest.mark.parametrize("shooting", [False, True])
def test_the_distance_grows_with_the_change_from_nothing(shooting):
    none, half, whole = (
        Registration(shooting=shooting, init="none")(tissue(), bumped(size)).distance for size in (0, 0.5, 1)
    )
    assert none < 0.02 * whole and half / whole == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("options", [[], ["--shooting"]], ids=str)
def test_a_result_is_shot_to_its_own_map_and_beyond(lddmm, tmp_path, monkeypatch, ndim, options):
    monkeypatch.chdir(tmp_path)
    for image, name in zip(pair(ndim), "fm", strict=True):
        write_image(image, f"{name}.nii")
    assert lddmm("register", "f.nii", "m.nii", "-o", "result", "--init", "none", *options).returncode == 0
    record, own = json.loads(Path("result/result.json").read_text()), read_transform("result/warp.nii.gz").field.array
    assert record["distance"] > 0 and record["metric"] and Path("result/momentum.nii.gz").exists() == bool(options)
    for time, tolerance in (1, 0.01), (0, 1e-4), (0.5, 0.15), (1.5, 0.4), (-0.5, 0.4):
        assert lddmm("shoot", "result", "--time", time, "-o", "out", "--overwrite").returncode == 0
        field = read_transform("out/warp.nii.gz").field
        assert (
            np.linalg.norm(field.array - time * own) < tolerance * np.linalg.norm(own) and least_determinant(field) > 0
        )
        if time == 1:
            np.testing.assert_allclose(
                read_image("out/warped.nii.gz").array, read_image("result/warped.nii.gz").array, atol=0.02
            )


def test_a_planted_change_is_continued(shot):
    """The geodesic runs from the moving image to the fixed one, so it goes on to the opposite change."""
    geodesic = Geodesic.of(shot)
    for time in 0.5, 2:
        assert share(geodesic.at(time), bumped(1 - time).array, bumped(1)) < 0.35


@pytest.mark.parametrize("shooting", [False, True])
def test_a_shape_is_shot_to_its_match_and_is_a_geodesic_beyond(lddmm, tmp_path, shooting):
    match = match_shapes(curve(outline()), curve(outline(30, 0.5, 0.15)), shooting=shooting)
    match.save(tmp_path / "match")
    assert lddmm("shoot", tmp_path / "match", "-o", tmp_path / "one").returncode == 0
    written = read_mesh(tmp_path / "one" / "warped.vtk")
    assert share(written.points[:, :2], match.matched, outline()) < 0.05 and len(written.cells) == 24
    geodesic = Geodesic.of(match)
    assert geodesic.distance == pytest.approx(match.distance, rel=0.03)
    assert match_shapes(outline(), geodesic.at(2), lambda_=0.01).distance == pytest.approx(
        2 * geodesic.distance, rel=0.03
    )
    np.testing.assert_allclose(geodesic.transform_at(-1).inverse().map_points(outline()), geodesic.at(-1), atol=2e-3)


def test_what_cannot_be_shot_says_why(lddmm, tmp_path, shot):
    with pytest.raises(RegistrationError, match="cannot keep its energy"):
        Geodesic.of(shot).at(1e4)
    with pytest.raises(InputError, match="finite"):
        Geodesic.of(shot).at(np.nan)
    with pytest.raises(InputError, match="no path"):
        Geodesic.of(Registration(transform="rigid")(*pair()))
    shot.save(tmp_path / "result")
    run = lddmm("shoot", tmp_path / "result", "-o", tmp_path / "result", "--overwrite")
    assert run.returncode == 2 and RegistrationResult.load(tmp_path / "result").distance == shot.distance


@pytest.mark.parametrize("name", ["registration-1", "registration-2", "registration-2-strings", "shot-2"])
def test_a_stored_registration_is_shot_to_its_own_map(name):
    result = RegistrationResult.load(STORED / name)
    found = Geodesic.of(STORED / name).transform_at(1).displacement(result.fixed.grid)
    assert share(found, result.displacement.array, result.affine.displacement(result.fixed.grid)) < 0.05


@pytest.mark.parametrize("name", ["geodesic-1-image", "geodesic-1-shape"])
def test_a_stored_geodesic_goes_where_it_went(name, tmp_path):
    geodesic = Geodesic.of(shutil.copytree(STORED / name, tmp_path / "copy"))
    went = np.load(STORED / name / "at-75.npy")
    assert share(geodesic.at(75), went, geodesic.at(geodesic.time)) < 0.01


@pytest.mark.parametrize("options", [{}, {"shooting": True}, {"method": "finite-temperature"}], ids=str)
def test_each_string_is_kept_with_its_momenta(tmp_path, options):
    result = Registration(init="none", strings=3, noise=0.5, keep_strings=True, **options)(tissue(), bumped(1))
    result.save(tmp_path / "out")
    strings = RegistrationResult.load(tmp_path / "out").strings
    ends = np.array([string.displacement.array for string in strings])
    inner = (slice(8, -8),) * 2
    assert share(np.sqrt(ends.var(0, ddof=1).sum(-1))[inner], result.uncertainty.array[inner], 0) < 0.3
    np.testing.assert_allclose(read_transform(tmp_path / "out/strings/2/warp.nii.gz").field.array, ends[2], atol=1e-4)
    string = strings[1]
    momentum, velocity = string.momenta[0], string.velocities[0]
    kernel = nn.SumOfGaussiansKernel(**result.metric, spacing=momentum.grid.spacing.tolist())
    assert share(kernel(momentum.tensor())[0].permute(2, 1, 0), velocity.array, 0) < 0.05
    assert (string.momentum is not None) == ("shooting" in options) and string.string(0.5).grid.matches(GRID)


def test_stored_strings_and_momenta_open():
    strings = RegistrationResult.load(STORED / "registration-2-strings").strings
    written = read_transform(STORED / "registration-2-strings/strings/1/warp.nii.gz").field.array
    np.testing.assert_allclose(strings[1].displacement.array, written, atol=1e-4)
    geodesic = Geodesic.of(STORED / "shot-2")
    assert geodesic._with_covector(geodesic._covector).distance == pytest.approx(geodesic.distance, rel=1e-3)
