"""Real subjects. The bounds are the best of greedy and ANTs on the same pairs."""

import functools
import json

import numpy as np
import pytest
from phantoms import least_determinant, overlap
from scipy.ndimage import binary_erosion

from lddmm_torch import Image, Registration, read_image, read_transform
from lddmm_torch.io.points.files import read_image_points
from lddmm_torch.transforms.tensors import to_matrices


def registered(data, name):
    case = json.loads((data / "cases.json").read_text())[name]
    files = {key: data / path for key, path in case.items() if key != "init"}
    result = Registration(init=case["init"])(**{key: path for key, path in files.items() if "points" not in key})
    assert least_determinant(result.displacement) > 0
    return result, files


def mean_dice(result):
    return np.mean(list(result.dice.values()))


@pytest.mark.parametrize(
    ("names", "bound"),
    [
        (["oasis-1"], 0.802),
        pytest.param(["ibsr"], 0.839, marks=pytest.mark.long),
        (["dkt"], 0.655),
        (["heart-1", "heart-2", "heart-3"], 0.740),
    ],
    ids=str,
)
def test_dice(data, names, bound):
    assert np.mean([mean_dice(registered(data, name)[0]) for name in names]) >= bound


def landmark_error(transform, result, fixed, moving):
    points, targets = read_image_points(fixed, result.fixed.grid), read_image_points(moving, result.moving.grid)
    count = min(len(points), len(targets))
    return np.linalg.norm(transform.map_points(points[:count]) - targets[:count], axis=1).mean()


def test_lung_landmarks(data):
    result, files = registered(data, "lung")
    assert landmark_error(result.transform, result, files["fixed_points"], files["moving_points"]) <= 1.45


@pytest.mark.long
def test_histology_of_two_stains(data):
    fixed, moving = (data / "histology2d-birl" / f"Rat-Kidney_{stain}.jpg" for stain in ("HE", "PanCytokeratin"))
    result = Registration(similarity="mi")(fixed, moving)
    errors = [
        landmark_error(t, result, fixed.with_suffix(".csv"), moving.with_suffix(".csv"))
        for t in (result.affine, result.transform)
    ]
    assert errors[1] < min(errors[0], 1.4 * 3.0)  # the best affine map through the landmarks themselves leaves 3.0


@functools.cache
def usual_dice(fixed, moving, fixed_labels, moving_labels):
    """With the kernel that an option gets if it turns the choice off."""
    labels = {"fixed_labels": fixed_labels, "moving_labels": moving_labels}
    return mean_dice(Registration(choose_kernel=False)(fixed, moving, **labels))


@pytest.mark.parametrize(
    "options",
    [
        "--preset fast", "--preset accurate", "--init none", "--init centre", "--init rigid", "--similarity ssd",
        "--similarity mi", "--similarity mind", "--symmetric", "--shooting", "--strings 3 --noise 1 --threads 1",
        "--method finite-temperature --strings 3", "--method em --strings 3", "--fixed-mask FL --moving-mask ML",
    ],
)  # fmt: skip
def test_slices_with_every_option(lddmm, data, tmp_path, options):
    fixed, moving = sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[1:3]
    labels = {"FL": fixed / "slice_seg24.nii.gz", "ML": moving / "slice_seg24.nii.gz"}
    images = fixed / "slice_norm.nii.gz", moving / "slice_norm.nii.gz"
    given = [labels.get(word, word) for word in ["--fixed-labels", "FL", "--moving-labels", "ML", *options.split()]]
    assert lddmm("register", *images, "-o", tmp_path / "out", *given).returncode == 0
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    a, b = (read_image(path).array for path in labels.values())
    warped = read_image(tmp_path / "out" / "labels.nii.gz").array
    assert record["dice"] == pytest.approx(overlap(a, warped, b))
    # Every option must make up most of what the default gains on this pair.
    usual = usual_dice(*images, *labels.values())
    assert record["dice"] > usual - (0.5 if "mind" in options else 0.2) * (usual - overlap(a, b, b))
    assert least_determinant(read_transform(tmp_path / "out" / "warp.nii.gz").field) > 0


def test_tensors_are_registered_and_turned(data):
    """One head in two orientations. The second is then turned by 30° in the world, tensors and all."""
    from phantoms import centred_grid

    from lddmm_torch import Grid
    from lddmm_torch.io.images.tensors import read_tensors
    from lddmm_torch.transforms.tensors import change_axes

    fixed, moving = (read_tensors(data / "dti3d-prisma" / f"{name}_DT.nii.gz") for name in ("ortho", "pitch"))
    turn = centred_grid((1, 1, 1), 1.0, 30).affine
    moving = Image(change_axes(moving.array, turn[:3, :3]), Grid(moving.grid.shape, turn @ moving.grid.affine))
    warped = Registration(tensors=True)(fixed, moving).warped.array
    assert not np.array_equal(warped, Registration(tensors=True, symmetric=True)(fixed, moving).warped.array)
    anisotropy = read_image(data / "dti3d-prisma" / "ortho_FA.nii.gz").array
    fibres = binary_erosion(warped.any(-1) & fixed.array.any(-1), iterations=2) & (anisotropy > 0.4)
    a, b = (np.linalg.eigh(to_matrices(tensors[fibres]))[1][..., -1] for tensors in (fixed.array, warped))
    assert np.median(np.degrees(np.arccos(np.abs((a * b).sum(-1)).clip(max=1)))) < 6
