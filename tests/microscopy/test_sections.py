"""A section in a volume, and a stack of sections."""

import csv
import json

import numpy as np
import pytest
import tifffile
from PIL import Image as pillow
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lddmm_torch import (
    Grid,
    Image,
    InputError,
    Registration,
    RegistrationError,
    RegistrationWarning,
    read_image,
    write_image,
)
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.studies.stack.graph import Link, fit_poses


def organ(seed=0, side=72):
    """A lopsided body with grains of several sizes."""
    random, (x, y, z) = np.random.default_rng(seed), np.indices((side,) * 3) / side - 0.5
    grains = sum(w**1.5 * ndimage.gaussian_filter(random.normal(size=x.shape), w) for w in (1.5, 4))
    inside = np.sqrt((x / 0.42) ** 2 + (y / 0.34) ** 2 + (z / 0.4) ** 2) + 0.6 * x * y + 0.1 * np.sin(9 * x) < 1
    return (inside * (0.65 + 0.3 * np.tanh(grains / grains.std()))).astype(np.float32)


def cut(volume, axis=1, tilt=(9, -7), turn=130, depth=5):
    """A bent section in another contrast, the pixels (N, 2) of its tissue, and their places in the volume."""
    side = int(1.05 * max(volume.shape))
    pixels = np.moveaxis(np.indices((side, side)), 0, -1)
    u, v = np.moveaxis(pixels - side / 2, -1, 0)
    bent = np.stack(
        [u + side / 70 * np.sin(9 * v / side), v + side / 70 * np.cos(8 * u / side), depth + 10 * (u / side) ** 2], -1
    )
    frame = np.roll(np.eye(3), -axis - 1, 1) @ Rotation.from_euler("XYZ", [*tilt, turn], degrees=True).as_matrix()
    places = bent @ frame.T + np.array(volume.shape) / 2
    values = ndimage.map_coordinates(volume / volume.max(), np.moveaxis(places, -1, 0), order=1)
    tissue = values > 0.1
    return np.where(tissue, 1.1 - values**1.5, 0).astype(np.float32), pixels[tissue].astype(float), places[tissue]


@pytest.fixture(scope="module")
def brain(data):
    array = read_image(data / "brain3d-ibsr18" / "IBSR_01.nii.gz").array.astype(np.float32)
    return array[ndimage.find_objects(np.uint8(array > 0))[0]]


def mean_error(result, pixels, places):
    return np.linalg.norm(result.transform.map_points(pixels) - places, axis=1).mean()


@pytest.mark.parametrize(("axis", "damage"), [(0, "half"), (2, "torn")])
def test_a_damaged_cut_of_a_real_brain_is_found(brain, axis, damage):
    section, pixels, places = cut(brain, axis)
    u, v = np.indices(section.shape) - len(section) / 2
    kept = u > 0 if damage == "half" else np.abs(u - 0.4 * v) > 4
    result = Registration()(section * kept, brain)
    shown = kept[*pixels.T.astype(int)]
    assert mean_error(result, pixels[shown], places[shown]) < 1.5
    assert result.folded_voxels == 0


def test_a_section_goes_from_files_to_its_regions(tmp_path, lddmm):
    volume = organ()
    section, pixels, places = cut(volume)
    grid = Grid(volume.shape, homogeneous(np.diag([-0.025, 0.025, 0.025]), [3, -2, 1]))
    labels = Image((1 + np.indices(volume.shape)[0] // 18).astype(np.uint16), grid)
    write_image(Image(volume, grid), tmp_path / "atlas.nii.gz")
    write_image(labels, tmp_path / "regions.nii.gz")
    large = ndimage.zoom(section, 5, order=1, grid_mode=True, mode="nearest")  # which states no size
    pillow.fromarray((255 - 200 * large.T).astype(np.uint8)).save(tmp_path / "section.png")
    files, out = (tmp_path / "section.png", tmp_path / "atlas.nii.gz"), tmp_path / "out"
    run = lddmm(
        "register", *files, "-o", out, "--moving-labels", tmp_path / "regions.nii.gz", "--plane", "coronal", "--report"
    )
    assert run.returncode == 0 and "verdict good" in run.stdout, run.stderr
    (tmp_path / "cells.csv").write_text(
        "name,x,y\n" + "".join(f"c{n},{x},{y}\n" for n, (x, y) in enumerate(5 * pixels + 2))
    )
    assert lddmm("apply", out, tmp_path / "cells.csv", "-o", tmp_path / "placed.csv").returncode == 0
    rows = list(csv.DictReader((tmp_path / "placed.csv").read_text().splitlines()))
    assert list(rows[1].items())[:2] == [("name", "c1"), ("x", str(5 * pixels[1, 0] + 2))]
    found = grid.to_index([[float(row[axis]) for axis in "ras"] for row in rows])
    assert np.linalg.norm(found - places, axis=1).mean() < 1.5
    is_clear = np.abs((places[:, 0] + 0.5) % 18 - 9) < 7.5
    assert np.array_equal(
        np.array([int(row["region"]) for row in rows])[is_clear], 1 + (places[is_clear, 0] + 0.5) // 18
    )
    assert lddmm("apply", out, tmp_path / "regions.nii.gz", "--labels", "-o", tmp_path / "regions.png").returncode == 0
    assert np.mean(read_image(tmp_path / "regions.png").array == read_image(out / "labels.nii.gz").array) > 0.999
    assert (out / "report.html").is_file()
    assert "3D image" in lddmm("apply", out, files[0], "-o", tmp_path / "no.png").stderr


def test_a_symmetric_volume_leaves_the_side_open():
    volume = organ()
    volume[36:] = volume[:36][::-1]
    with pytest.warns(RegistrationWarning, match="ambiguous"):
        assert Registration()(cut(volume)[0], volume, plane="j").verdict == "doubtful"


@pytest.mark.filterwarnings("error::lddmm_torch.errors.RegistrationWarning")
def test_a_section_of_something_else_is_not_called_good():
    with pytest.raises((RegistrationError, RegistrationWarning)):
        Registration()(cut(organ(1))[0], organ(), plane="j")


@pytest.mark.parametrize(
    ("settings", "call", "cause"),
    [
        ({"strings": 2}, {}, "strings cannot"),
        ({}, {"plane": "corona"}, "coronal"),
        ({"init": "none"}, {}, "given start"),
    ],
)
def test_what_a_section_cannot_use_is_refused(settings, call, cause):
    volume = organ(side=24)
    with pytest.raises(InputError, match=cause):
        Registration(**settings)(volume[12], volume, **call)
    with pytest.raises(InputError, match="plane applies only"):
        Registration()(volume, volume, plane="axial")


def rigid(degrees, shift):
    return homogeneous(Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2], shift)


def test_wrong_links_are_outvoted():
    random, probes = np.random.default_rng(0), 40.0 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    poses = [np.eye(3), *(rigid(random.uniform(-180, 180), random.normal(0, 20, 2)) for _ in range(29))]
    links = [
        Link(i, j, poses[j] @ np.linalg.inv(poses[i]), probes, 1 / (j - i))
        for i in range(30)
        for j in range(i + 1, min(i + 4, 30))
    ]
    links = [
        link._replace(matrix=rigid(170, [9, 0]) @ link.matrix) if n % 9 == 0 else link for n, link in enumerate(links)
    ]
    found = fit_poses(links, {0: np.eye(3)}, pixel=1)
    assert max(np.abs(apply_matrix(found[n] - poses[n], probes)).max() for n in range(30)) < 1


def scattered(folder, planes, reference):
    """Files of the planes, each turned, shifted and of its own size, but the reference."""
    random, files = np.random.default_rng(0), []
    for number, plane in enumerate(planes):
        if number != reference:
            plane = ndimage.rotate(np.pad(plane, random.integers(0, 20, (2, 2))), random.uniform(-25, 25), order=1)
        tifffile.imwrite(folder / f"{number}.tif", plane)
        files.append(folder / f"{number}.tif")
    return files


def correlations(folder, planes):
    return np.array(
        [
            np.corrcoef(a.ravel(), b.ravel())[0, 1]
            for a, b in zip(tifffile.imread(folder / "stack.ome.tif"), planes, strict=True)
        ]
    )


def test_planes_of_a_real_brain_come_back(tmp_path, lddmm, brain):
    planes = np.moveaxis(brain, 2, 0)
    planes = planes[len(planes) // 2 - 10 :][:20]
    run = lddmm("stack", *scattered(tmp_path, planes, 3), "-o", tmp_path / "out", "--reference", 3)
    assert run.returncode == 0 and "0 flagged" in run.stdout, run.stderr
    assert correlations(tmp_path / "out", planes).min() > 0.8


def test_torn_and_blank_sections_are_flagged_and_spoil_no_other(tmp_path, lddmm):
    planes = organ()[31:41]
    damaged = planes.copy()
    damaged[2], damaged[3], damaged[7, 20:, 34:40] = 0, np.random.default_rng(0).random(planes.shape[1:]) / 50, 0
    files = scattered(tmp_path, damaged, 5)
    run = lddmm("stack", *files, "-o", tmp_path / "out")
    assert run.returncode == 0, run.stderr
    assert json.loads((tmp_path / "out" / "result.json").read_text())["flagged"] == [2, 3, 7]
    assert np.delete(correlations(tmp_path / "out", damaged), [2, 3]).min() > 0.95
    assert "It is torn" in (tmp_path / "out" / "report.html").read_text()
    command = (
        "apply",
        tmp_path / "out" / "transforms" / "8.mat",
        files[8],
        "--reference",
        files[5],
        "-o",
        tmp_path / "moved.tif",
    )
    assert lddmm(*command).returncode == 0
    assert tifffile.imread(tmp_path / "moved.tif") == pytest.approx(
        tifffile.imread(tmp_path / "out" / "stack.ome.tif")[8], abs=1e-3
    )
    assert "the reference is blank" in lddmm("stack", *files[1:3], "-o", tmp_path / "no", "--reference", 1).stderr


def test_a_volume_keeps_what_is_slanted_from_being_straightened(tmp_path, lddmm, monkeypatch):
    volume = np.array([np.roll(plane, n - 36, 0) for n, plane in enumerate(np.pad(organ(), [(0, 0), (8, 8), (0, 0)]))])
    write_image(Image(volume, Grid.regular(volume.shape)), tmp_path / "volume.nii.gz")
    planes, out = volume[32:41], tmp_path / "out"
    files = scattered(tmp_path, planes, 4)
    assert lddmm("stack", *files, "-o", tmp_path / "alone").returncode == 0
    monkeypatch.setattr("lddmm_torch.studies.stack.run._HELD", 0)
    run = lddmm("stack", *files, "-o", out, "--volume", tmp_path / "volume.nii.gz", "--plane", "i")
    assert run.returncode == 0, run.stderr
    assert correlations(tmp_path / "alone", planes).min() < 0.9 < correlations(out, planes).min()
    command = "apply", out / "volume.mat", tmp_path / "volume.nii.gz", "--reference", out / "stack.ome.tif"
    assert lddmm(*command, "-o", tmp_path / "cuts.tif").returncode == 0
    assert np.corrcoef(tifffile.imread(tmp_path / "cuts.tif").ravel(), planes.ravel())[0, 1] > 0.95
