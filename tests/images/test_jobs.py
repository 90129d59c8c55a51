"""Linear transforms, further channels, steering labels, and motion along one axis."""

import json

import numpy as np
import pytest
import torch
from phantoms import anatomy, bend, centred_grid, error, labels_of, motion, pair, probes, sampled

from lddmm_torch import (
    FlowLayer,
    Grid,
    Image,
    InputError,
    Registration,
    RegistrationLayer,
    RegistrationResult,
    read_transform,
    write_image,
)
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.images.along import restricted
from lddmm_torch.images.components import Components
from lddmm_torch.images.pair import prepare
from lddmm_torch.images.prepare.extras import label_codes
from lddmm_torch.images.prepare.pair import load_pair
from lddmm_torch.images.selection import select
from lddmm_torch.images.start.fit import fit_affine

SHEAR = np.array([[1.05, 0.12, 2], [-0.04, 0.92, -1], [0, 0, 1]])
KINDS = {
    "translation": motion(2, 0, [3.3, -2.1]),
    "rigid": motion(2, 12, [3.3, -2.1]),
    "similarity": motion(2, 12, [3.3, -2.1], 1.1),
    "affine": SHEAR,
}


def moved(matrix):
    ndim = len(matrix) - 1
    grid = centred_grid((64, 64)) if ndim == 2 else centred_grid((32, 38, 28), 1.6)
    return sampled(grid, lambda points: apply_matrix(matrix, points)), sampled(grid)


def miss(result, matrix):
    return error(result, lambda points: apply_matrix(matrix, points)) / result.fixed.grid.spacing[0]


def written(folder, **images):
    for name, image in images.items():
        write_image(image, folder / f"{name}.nii.gz")
    return [folder / f"{name}.nii.gz" for name in images]


@pytest.mark.parametrize("init", ["affine", "none", "centre", motion(2, 0, [1, 1])], ids=lambda init: str(init)[:6])
@pytest.mark.parametrize("kind", KINDS)
def test_each_linear_kind_is_found_to_a_tenth_of_a_voxel(kind, init):
    result = Registration(transform=kind, init=init)(*moved(KINDS[kind]))
    assert miss(result, KINDS[kind]) < 0.1 and result.verdict == "good"
    assert not any(velocity.array.any() for velocity in result.velocities) and not len(result.history.energy)


@pytest.mark.parametrize("similarity", ["ssd", "mi", "mind"])
def test_a_linear_transform_takes_any_similarity(similarity):
    result = Registration(transform="rigid", similarity=similarity)(*moved(KINDS["rigid"]))
    assert miss(result, KINDS["rigid"]) < 0.25


@pytest.mark.parametrize("init", ["affine", "none"])
@pytest.mark.parametrize("kind", ["translation", "rigid", "similarity"])
def test_a_kind_is_kept_when_more_freedom_would_fit_better(kind, init):
    linear = Registration(transform=kind, init=init)(*moved(SHEAR)).affine.matrix[:2, :2]
    zoom = np.linalg.det(linear) if kind == "similarity" else 1
    np.testing.assert_allclose(linear if kind == "translation" else linear.T @ linear, zoom * np.eye(2), atol=1e-9)


def test_points_decide_a_linear_transform_or_are_refused():
    points = np.array([[-9.0, -9], [9, -8], [0, 10]])
    given = {"fixed_points": points, "moving_points": apply_matrix(KINDS["rigid"], points)}
    registration, images = Registration(transform="rigid", init="none"), moved(KINDS["rigid"])
    np.testing.assert_allclose(registration(*images, **given).affine.matrix, KINDS["rigid"], atol=1e-9)
    with pytest.raises(InputError, match="too few"):
        registration(*images, **{name: value[:2] for name, value in given.items()})


def test_the_command_writes_a_matrix_that_is_the_whole_transform(tmp_path, lddmm):
    truth, out = motion(3, 9, [2, -3, 1]), tmp_path / "out"
    files = written(tmp_path, **dict(zip("fm", moved(truth), strict=True)))
    done = lddmm("register", *files, "-o", out, "--transform", "rigid", "--report")
    assert done.returncode == 0 and "verdict good" in done.stdout, done.stderr
    result = RegistrationResult.load(out)
    assert miss(result, truth) < 0.1 and "energies" not in json.loads((out / "result.json").read_text())
    field = read_transform(out / "affine.mat").displacement(result.fixed.grid)
    np.testing.assert_allclose(field.array, read_transform(out / "warp.nii.gz").field.array, atol=1e-4)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert 'id="verdict"' in page and 'id="energy"' not in page and 'id="string"' not in page
    assert not any("Energy" in axes.get_title("left") for axes in result.plot().axes)


def half(grid, side, transform=lambda points: points):
    """One side of the body, fading out towards the other."""
    points = transform(grid.points())
    return Image((anatomy(points) * np.clip(side * points[..., 0] / 4 + 0.5, 0, 1)).astype(np.float32), grid)


def error_on_the_right(result):
    points = np.random.default_rng(0).uniform([6, -9], [12, 9], (100, 2))
    return np.linalg.norm(result.transform.map_points(points) - bend(points), axis=1).mean()


def test_a_channel_on_its_own_grids_matches_what_only_it_shows(tmp_path, lddmm):
    grid, turned, fine = centred_grid((48, 56)), centred_grid((50, 50), 1.2, 30), centred_grid((70, 80), 0.7)
    main, more = (half(grid, -1, bend), half(grid, -1)), (half(turned, 1, bend), half(fine, 1))
    alone, both = (Registration(init="none")(*main, channels=channels) for channels in ([], [more]))
    assert error_on_the_right(both) < 0.5 < 1 < error_on_the_right(alone)
    files = written(tmp_path, f=main[0], m=main[1], a=more[0], b=more[1])
    options = "--channel", *files[:2], "--channel", *files[2:], "--init", "none", "--channel-weight", 0
    for weight in 0, 1:
        done = lddmm("register", *files[:2], "-o", tmp_path / str(weight), *options, "--channel-weight", weight)
        assert done.returncode == 0, done.stderr
        assert (error_on_the_right(RegistrationResult.load(tmp_path / str(weight))) < 0.5) == bool(weight)
    refused = lddmm("register", *files[:2], "-o", tmp_path / "x", *options)
    assert refused.returncode == 2 and "one for each" in refused.stderr


def test_a_batch_takes_channels_from_its_columns(tmp_path, lddmm, here):
    grid = centred_grid((48, 56))
    written(tmp_path, f=half(grid, -1, bend), m=half(grid, -1), a=half(grid, 1, bend), b=half(grid, 1))
    rows = ["name,fixed,moving,Fixed Channel,moving_channel_1", "both,f,m,a,b", "lone,f,m,a,", ""]
    lines = [
        rows[0],
        *(row[:4] + "".join(f",{n}.nii.gz" if n else "," for n in row[5:].split(",")) for row in rows[1:3]),
    ]
    (tmp_path / "pairs.csv").write_text("\n".join(lines))
    done = lddmm("batch", tmp_path / "pairs.csv", "-o", tmp_path / "out", "--init", "none")
    assert done.returncode == 1 and "moving_channel_1 is empty" in done.stderr
    assert error_on_the_right(RegistrationResult.load(tmp_path / "out" / "both")) < 0.5


def test_a_channel_decides_the_turn_that_a_round_image_leaves_open():
    grid, turn = centred_grid((64, 64)), motion(2, 8)
    ring = Image(np.exp(-((np.linalg.norm(grid.points(), axis=-1) - 22) ** 2) / 18), grid)
    result = Registration(transform="rigid", init="none")(ring, ring, channels=[moved(turn)])
    assert miss(result, turn) < 0.1


def test_labels_steer_where_the_images_are_blank(tmp_path, lddmm):
    grid = centred_grid((64, 64))
    body = Image(np.clip(28 - np.linalg.norm(grid.points(), axis=-1), 0, 1), grid)
    discs = [np.linalg.norm(grid.points() - centre, axis=-1) for centre in ([-3, 0], [3, 2])]
    first, second = (Image((1000 * (radius < 11) + 7 * (radius < 6)).astype(np.int16), grid) for radius in discs)
    image, fixed, moving = written(tmp_path, image=body, fixed=first, moving=second)
    for weight in 0, 1:
        options = "--fixed-labels", fixed, "--moving-labels", moving, "--label-weight", weight, "--init", "none"
        out = tmp_path / str(weight)
        assert lddmm("register", image, image, "-o", out, *options, "--report").returncode == 0
        record = json.loads((out / "result.json").read_text())
        assert (record["dice"] > 0.9) == bool(weight) and record["folded_voxels"] == 0
        assert ("no independent test" in (out / "report.html").read_text(encoding="utf-8")) == bool(weight)


@pytest.mark.parametrize("count", [1, 6, 7, 63, 64, 300])
def test_every_label_has_its_own_code(count):
    codes = label_codes(count)
    assert len(np.unique(codes, axis=0)) == count and codes.shape[1] <= 9
    np.testing.assert_allclose(np.linalg.norm(codes, axis=1), 1, atol=1e-6)


def test_the_gradient_of_all_terms_together_is_that_of_their_energy():
    images, settings = pair(), Registration(init="none", along="j", label_weight=0.3, channel_weights=[2]).settings
    grid = images[0].grid
    channels = half(grid, 1, bend), half(grid, 1)
    sources = [{"source": i, "labels": labels_of(i), "channels": [c]} for i, c in zip(images, channels, strict=True)]
    prepared = prepare(*load_pair(*sources, settings), settings, Components(), torch.device("cpu"))
    start = fit_affine(prepared)
    selection = select(restricted(prepared, start.matrix)["fixed-j"], start)
    problem = selection.solver.problem(selection.plan.stages[-1])
    state = problem.at_rest()
    state[..., 1:3].normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
    problem.mismatch.calibrate(problem.nodes(state))
    gradient = problem.evaluate(state, None).gradient.clone()
    step = 1e-2 * gradient / gradient.norm()
    ahead, behind = (float(problem.evaluate(state + sign * step, None).energy) for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(float((gradient * step).sum()), rel=0.02)


@pytest.mark.parametrize(("ndim", "axis", "more"), [(2, 0, []), (2, 1, ["--strings", 2]), (3, 1, []), (3, 2, [])])
def test_along_one_axis_the_others_stay_exactly_still(tmp_path, lddmm, ndim, axis, more):
    plain = pair(ndim)[0].grid
    order = [1, 0] if ndim == 2 else [2, 0, 1]  # voxel axes that are not the world's, far from its origin
    affine = plain.affine[:, [*order, ndim]].copy()
    affine[:-1, -1] += 101.3
    grid, along = Grid(tuple(plain.shape[n] for n in order), affine), np.eye(ndim)[order[axis]]

    def truth(points):
        return points + along * (bend(points - 101.3) - (points - 101.3))

    files = written(tmp_path, f=sampled(grid, lambda p: truth(p) - 101.3), m=sampled(grid, lambda p: p - 101.3))
    done = lddmm("register", *files, "-o", tmp_path / "out", "--along", "ijk"[axis], *more)
    assert done.returncode == 0, done.stderr
    for name in "warp", "inverse_warp":
        field = read_transform(tmp_path / "out" / f"{name}.nii.gz").field.array
        assert field[..., along == 1].any() and not field[..., along == 0].any()
    points = 101.3 + np.random.default_rng(0).uniform(-9, 9, (100, ndim))
    found = read_transform(tmp_path / "out" / "warp.nii.gz").map_points(points)
    assert np.linalg.norm(found - truth(points), axis=1).mean() < grid.spacing[0] / 4


def test_along_starts_from_the_headers_unless_told_otherwise(tmp_path):
    (config := tmp_path / "a.yaml").write_text("init: affine")
    assert Registration(along="j").settings.init == "none"
    assert Registration(along="j", config=config).settings.init == Registration(along="j", init="affine").settings.init
    assert Registration(along="j", init="affine").settings.init == "affine"


FAR = sampled(centred_grid((20, 20), centre=500.0), lambda points: points - 500)


@pytest.mark.parametrize(
    ("settings", "inputs", "cause"),
    [
        ({"transform": "rigid", "strings": 4}, {}, "no deformation"),
        ({"transform": "affine", "along": "j"}, {}, "no deformation"),
        ({"along": "j", "shooting": True}, {}, "shooting"),
        ({"along": "k"}, {}, "axes i and j"),
        ({"label_weight": 1}, {"moving_labels": np.ones((48, 56))}, "both fixed labels and moving labels"),
        ({"label_weight": 1}, {"fixed_labels": np.ones((48, 56)), "moving_labels": np.full((48, 56), 2)}, "in common"),
        ({}, {"channels": pair()}, "list of pairs"),
        ({}, {"channels": [(np.eye(5), np.eye(5))]}, "must have the shape"),
        ({}, {"channels": [(FAR, FAR)]}, "same space"),
        ({}, {"channels": [pair(3)]}, "is 3D"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(settings, inputs, cause):
    with pytest.raises(InputError, match=cause):
        Registration(**settings)(*pair(), **inputs)


@pytest.mark.parametrize(("ndim", "count"), [(2, 3), (2, 5), (3, 4), (3, 7)])
def test_the_fewest_points_give_the_affine_map(ndim, count):
    truth = SHEAR if ndim == 2 else motion(3, 9, [2, -3, 1]) @ np.diag([1.1, 0.9, 1, 1])
    points = np.random.default_rng(3).uniform(-9, 9, (count, ndim))
    given = {"fixed_points": points, "moving_points": apply_matrix(truth, points)}
    np.testing.assert_allclose(Registration(transform="affine")(*moved(truth), **given).affine.matrix, truth, atol=1e-9)


@pytest.mark.parametrize("kind", ["translation", "rigid", "similarity"])
def test_a_result_is_of_its_kind_whatever_its_start(kind):
    start = KINDS[kind] @ np.array([[1.06, 0.03, 0], [0, 1.04, 0], [0, 0, 1]])
    result = Registration(transform=kind, init=start)(*moved(KINDS[kind]))
    stretches = np.linalg.svd(result.affine.matrix[:2, :2])[1]
    np.testing.assert_allclose(stretches, stretches[0] if kind == "similarity" else 1, atol=1e-6)
    assert miss(result, KINDS[kind]) < 0.1 and any("init is not" in warning for warning in result.warnings)


@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_a_channel_that_lies_elsewhere_is_refused(role):
    channel = (pair()[0], FAR) if role == "moving" else (FAR, pair()[1])
    with pytest.raises(InputError, match="same space"):
        Registration()(*pair(), channels=[channel])


@pytest.mark.parametrize("degrees", [25, 90])
@pytest.mark.parametrize(("role", "along"), [("moving", "j"), ("fixed", "j"), ("moving", "moving-j")])
def test_along_follows_the_axis_of_the_distorted_image(role, along, degrees):
    tilted = centred_grid((60, 60), 1.0, degrees)
    axis = tilted.affine[:2, 1]

    def distortion(points):
        return points + 2 * np.sin(points[..., :1] / 7 + points[..., 1:] / 9) * axis

    images = sampled(centred_grid((56, 56))), sampled(tilted, distortion)
    result = Registration(along=along)(*(images if role == "moving" else images[::-1]))
    to_straight, points = result.inverse if role == "moving" else result.transform, probes(2)
    assert result.choices["along"] == f"{role}-j"
    assert np.linalg.norm(to_straight.map_points(points) - distortion(points), axis=1).mean() < 0.25
    assert np.abs(result.displacement.array @ tilted.affine[:2, 0]).max() < 1e-3


def test_an_output_that_is_named_is_written_or_warned_of(tmp_path, lddmm):
    files = written(tmp_path, **dict(zip("fm", pair(), strict=True)))
    with pytest.warns(UserWarning, match="uncertainty is not written, because it needs strings"):
        assert lddmm("register", *files, "-o", tmp_path / "out", "--outputs", "error,uncertainty").returncode == 0
    assert (tmp_path / "out" / "error.nii.gz").is_file()


@pytest.mark.parametrize("loss", [torch.nn.MSELoss(), torch.nn.Identity()])
def test_a_loss_that_is_no_similarity_is_told_what_one_is(loss):
    with pytest.raises(InputError, match=r"\(fixed, warped, mask\)"):
        Registration(similarity=loss)(*pair())
    with pytest.raises(InputError, match=r"\(fixed, warped, mask\)"):
        RegistrationLayer(similarity=loss)(torch.rand(1, 1, 16, 16), torch.rand(1, 1, 16, 16))


@pytest.mark.parametrize(("ndim", "form"), [(2, "channel"), (3, "bare"), (3, "channel"), (3, "batch")])
def test_a_metatensor_lies_where_its_affine_says(ndim, form):
    monai = pytest.importorskip("monai.data")
    images, affine = pair(ndim), np.eye(4)
    affine[np.ix_([*range(ndim), 3], [*range(ndim), 3])] = np.diag([4] * ndim + [1]) @ images[0].grid.affine
    tensors = [monai.MetaTensor(torch.tensor(image.array), affine=torch.tensor(affine)) for image in images]
    tensors = [monai.MetaTensor(each[None], affine=each.affine) for each in tensors] if form != "bare" else tensors
    tensors = [monai.list_data_collate([each]) for each in tensors] if form == "batch" else tensors
    result, points = Registration("fast")(*tensors), probes(ndim)
    assert np.linalg.norm(result.transform.map_points(4 * points) / 4 - bend(points), axis=1).mean() < 0.5
    if form == "batch":
        with pytest.warns(UserWarning, match="states the spacing"):
            FlowLayer()(tensors[0], torch.zeros(1, 3, 4, 4, 4))


@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_of_two_tilted_images_the_coarser_is_the_distorted_one(role):
    images = sampled(centred_grid((56, 56))), sampled(centred_grid((40, 40), 1.5, 20))
    assert Registration(along="j")(*images[:: 1 if role == "moving" else -1]).choices["along"] == f"{role}-j"
