"""Registering and warping slides. The limits are lowered, so that small files go the way of large ones."""

import json

import numpy as np
import ome_types
import pytest
import tifffile
from distributed import LocalCluster
from phantoms import bend, centred_grid
from PIL import Image as pillow
from slides import binned, motion, picture, write_slide

from lddmm_torch import Image, Registration, RegistrationResult, read_image, write_image, write_transform
from lddmm_torch.images.slides import warping
from lddmm_torch.images.slides.detail import window_shifts
from lddmm_torch.io.images import levels, slides
from lddmm_torch.io.images.picture_grids import picture_grid
from lddmm_torch.transforms.base import DisplacementTransform

SIZE = 1024
PROBES = SIZE * np.random.default_rng(0).uniform(0.28, 0.72, (300, 2))
TRUTH = np.stack(motion(*PROBES.T, SIZE), 1)
MIDDLE = (slice(300, 720),) * 2


@pytest.fixture(scope="module")
def pictures():
    return picture(SIZE, True), picture(SIZE, False)


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setitem(slides._LARGE_PYRAMID, 2, 100_000)
    monkeypatch.setitem(slides._REGISTERED, 2, 128**2)
    monkeypatch.setitem(levels.BLOCKS, 2, (256, 256))


def written(folder, pictures, microns=(0.5, 0.5)):
    return [write_slide(folder / f"{n}.ome.tif", pictures[n], microns=microns[n]) for n in (0, 1)]


def likeness(path, fixed):
    return np.corrcoef(tifffile.imread(path)[MIDDLE].ravel(), fixed[MIDDLE].ravel())[0, 1]


def point_errors(lddmm, folder, *options):
    np.savetxt(folder / "in.csv", TRUTH, delimiter=",", header="column,row", comments="")
    run = lddmm("apply", folder / "out", folder / "in.csv", "-o", folder / "moved.csv", *options)
    assert run.returncode == 0, run.stderr
    return np.linalg.norm(np.loadtxt(folder / "moved.csv", delimiter=",", skiprows=1) - PROBES, axis=1)


@pytest.mark.parametrize("microns", [(0.5, 0.5), (None, None), (0.5, None)])
def test_slides_go_from_their_files_to_a_pyramid(tmp_path, lddmm, pictures, small_limits, microns):
    fixed, moving = written(tmp_path, pictures, microns)
    assert lddmm("register", fixed, moving, "-o", tmp_path / "out").returncode == 0
    assert read_image(tmp_path / "out" / "warp.nii.gz").grid.shape == (128, 128)
    assert point_errors(lddmm, tmp_path).max() < 3
    RegistrationResult.load(tmp_path / "out").save(tmp_path / "again")
    run = lddmm("apply", tmp_path / "again", moving, "-o", tmp_path / "w.ome.tif")
    assert (run.returncode, run.stderr) == (0, "")
    with tifffile.TiffFile(tmp_path / "w.ome.tif") as file:
        assert [level.shape for level in file.series[0].levels] == [(1024, 1024, 3), (512, 512, 3)]
        assert np.abs(file.series[0].levels[1].asarray() - binned(file.asarray(), 2).astype(int)).max() <= 1
    assert ome_types.from_tiff(tmp_path / "w.ome.tif").images[0].pixels.physical_size_x == microns[0]
    assert likeness(tmp_path / "w.ome.tif", pictures[0]) > 0.98


def test_detail_corrects_the_coarse_level(tmp_path, pictures, small_limits, monkeypatch):
    def error():
        found = Registration()(*files).transform.map_points(-PROBES)
        return np.linalg.norm(-found - TRUTH, axis=1).mean()

    files = written(tmp_path, pictures, (None, None))
    corrected = error()
    monkeypatch.setattr("lddmm_torch.images.registration._may_be_corrected", lambda _: False)
    assert corrected < error()


def test_windows_find_shared_detail_and_nothing_else(pictures):
    grey = pictures[1][..., 1].astype(np.float32) / 255
    windows = lambda top, left: np.array([grey[top + n : top + n + 64, left : left + 64] for n in range(0, 256, 32)])  # noqa: E731
    assert window_shifts(windows(400, 400), 1 - windows(395, 407)) == pytest.approx(np.tile([5, -7], (8, 1)), abs=0.25)
    assert np.isnan(window_shifts(windows(400, 400), windows(350, 600))).all()


@pytest.mark.parametrize(("name", "options"), [("png", ["--spacing", 4]), ("png", []), ("ome.tif", [])])
def test_a_result_of_thumbnails_serves_calibrated_slides(tmp_path, lddmm, pictures, name, options):
    fixed, moving = written(tmp_path, pictures)
    for number, full in enumerate(pictures):
        if name == "png":
            pillow.fromarray(binned(full, 4)).save(tmp_path / f"small{number}.png")
        else:
            write_slide(tmp_path / f"small{number}.ome.tif", binned(full, 4), (1,), microns=2)
    assert (
        lddmm(
            "register", tmp_path / f"small0.{name}", tmp_path / f"small1.{name}", "-o", tmp_path / "out", *options
        ).returncode
        == 0
    )
    more = ["--spacing", 1] if options else []
    run = lddmm("apply", tmp_path / "out", moving, "--reference", fixed, "-o", tmp_path / "w.ome.tif", *more)
    assert run.returncode == 0, run.stderr
    assert likeness(tmp_path / "w.ome.tif", pictures[0]) > 0.98
    assert read_image(tmp_path / "w.ome.tif").grid.matches(read_image(fixed).grid)
    # Sharing the first pixel's centre, and not the corner, would put a turn of 12° off by 0.44 pixels.
    assert point_errors(lddmm, tmp_path, "--reference", moving, "--destination", fixed).mean() < 0.44


def volume_and_field(folder):
    grid, coarse = picture_grid((50, 40, 30), 0.7), centred_grid((20, 20, 20), 4.0)
    values = np.random.default_rng(0).random((*grid.shape, 5), np.float32)
    write_image(Image(values, grid), folder / "v.ome.zarr", kind="vector")
    transform = DisplacementTransform(Image((bend(coarse.points()) - coarse.points()).astype("f4"), coarse))
    write_transform(transform, folder / "warp.nii.gz", coarse)
    return (
        Image(values, grid),
        transform,
        ("apply", folder / "warp.nii.gz", folder / "v.ome.zarr", "--reference", folder / "v.ome.zarr"),
    )


@pytest.mark.parametrize(
    ("interpolation", "name"), [("linear", "w.ome.zarr"), ("cubic", "w.ome.tif"), ("label", "w.nii")]
)
def test_blocks_give_what_the_whole_does(tmp_path, lddmm, monkeypatch, interpolation, name):
    volume, transform, command = volume_and_field(tmp_path)
    monkeypatch.setitem(levels.BLOCKS, 3, (32, 32, 16))
    monkeypatch.setitem(slides._LARGE_PYRAMID, 3, 1000)
    monkeypatch.setattr(warping, "_TOLERANCE", 1e-6)
    monkeypatch.setitem(warping._MOST_READ, 3, 55_000 if interpolation == "cubic" else 9_000)
    run = lddmm(*command, "-o", tmp_path / name, "--interpolation", interpolation, "--fill", -1)
    assert run.returncode == 0, run.stderr
    gaps = np.abs(
        read_image(tmp_path / name).array - transform.resample(volume, volume.grid, interpolation, fill=-1).array
    )
    assert np.mean(gaps > 1e-3) < 1e-3  # in float32, a point on the edge of a voxel may fall on its other side


def test_a_cluster_writes_the_same(tmp_path, lddmm):
    command = volume_and_field(tmp_path)[2]
    assert lddmm(*command, "-o", tmp_path / "here.ome.zarr").returncode == 0
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        run = lddmm(*command, "-o", tmp_path / "there.ome.zarr", "--scheduler", cluster.scheduler_address)
        assert run.returncode == 0, run.stderr
        assert cluster.scheduler.n_tasks
    assert np.array_equal(*(read_image(tmp_path / f"{name}.ome.zarr").array for name in ("here", "there")))


@pytest.mark.parametrize("name", ["w.ome.zarr", "w.ome.tif"])
def test_a_run_that_breaks_off_leaves_nothing(tmp_path, lddmm, monkeypatch, name):
    command, values = volume_and_field(tmp_path)[2], warping.BlockWarper._values
    monkeypatch.setitem(slides._LARGE_PYRAMID, 3, 1000)

    def failing(self, grid, channels):
        if channels.start:
            raise OSError("the disk is gone")
        return values(self, grid, channels)

    monkeypatch.setattr(warping.BlockWarper, "_values", failing)
    before = set(tmp_path.iterdir())
    assert lddmm(*command, "-o", tmp_path / name).returncode
    assert set(tmp_path.iterdir()) == before


def test_masks_of_any_size_serve_a_slide(tmp_path, lddmm, pictures, small_limits):
    fixed, moving = written(tmp_path, pictures)
    pillow.fromarray(np.tile(np.uint8([0, 1, 1, 1]).repeat(64), (256, 1))).save(tmp_path / "mask.png")
    assert (
        lddmm("register", fixed, moving, "-o", tmp_path / "out", "--fixed-mask", tmp_path / "mask.png").returncode == 0
    )
    weights = read_image(tmp_path / "out" / "weights.nii.gz").array
    assert weights[:28].max() < 0.1 < 0.5 < weights[40:100, 40:90].mean()
    assert json.loads((tmp_path / "out" / "result.json").read_text())["full_grids"]["fixed"]["shape"] == [SIZE, SIZE]
