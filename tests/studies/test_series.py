"""Series whose true motion is known."""

import csv
import gc
import json
import tracemalloc
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from file_cases import rotation
from phantoms import bend, centred_grid, probes, sampled

from lddmm_torch import Image, InputError, Registration, read_image, read_transform, register_series, write_image
from lddmm_torch.errors import RegistrationWarning
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.io.images.series import SeriesWriter, open_series, seekable
from lddmm_torch.studies.series import tracking
from lddmm_torch.studies.series.motion import MotionMeter
from lddmm_torch.transforms.base import AffineTransform

GRIDS = {2: centred_grid((56, 64)), 3: centred_grid((32, 38, 28), 1.5)}


def beating(share):
    """From the points of a frame to those of the body at rest."""
    return lambda points: points + share * (bend(points) - points)


def series_of(motions, ndim=2):
    return Image(np.stack([sampled(GRIDS[ndim], motion).array for motion in motions], -1), GRIDS[ndim])


def table(folder):
    with (folder / "motion.csv").open() as file:
        return list(csv.DictReader(file))


def misses(folder, motions, reference, ndim=2):
    """For each frame, how far its transform sends the points of the reference from the same points of the body."""
    points = probes(ndim)
    found = [read_transform(folder / row["transform"]).map_points(points) for row in table(folder)]
    return [
        np.linalg.norm(motion(there) - reference(points), axis=1).mean()
        for motion, there in zip(motions, found, strict=True)
    ]


@pytest.mark.parametrize(("ndim", "reference"), [(2, 0), (2, 2), (3, 1)])
def test_every_frame_comes_to_the_reference(tmp_path, lddmm, ndim, reference):
    motions, out = [beating(share) for share in (0, 0.6, 1.2, 0.4, -0.4)], tmp_path / "out"
    write_image(series := series_of(motions, ndim), path := tmp_path / "a.nii.gz", time_step=2.5)
    done = lddmm("series", path, "-o", out, "--reference", reference, "--report")
    assert done.returncode == 0, done.stderr
    assert max(misses(out, motions, motions[reference], ndim)) < GRIDS[ndim].spacing[0] / 2

    stored, warped, rows = nib.load(out / "warped.nii.gz"), read_image(out / "warped.nii.gz"), table(out)
    assert stored.ndim == 4 and stored.header.get_zooms()[3] == 2.5 and warped.grid.matches(series.grid)
    before, after = (image.array - series.array[..., [reference]] for image in (series, warped))
    assert np.square(after).sum() < 0.1 * np.square(before).sum()
    assert [float(row["time"]) for row in rows] == [0, 2.5, 5, 7.5, 10]
    assert [float(row["mean_displacement"]) == 0 for row in rows] == [n == reference for n in range(5)]

    write_image(read_image(path, volume=4), frame := tmp_path / "frame.nii")
    assert lddmm("apply", out / rows[4]["transform"], frame, "-o", tmp_path / "again.nii").returncode == 0
    np.testing.assert_allclose(read_image(tmp_path / "again.nii").array, warped.array[..., 4], atol=1e-3)
    names = {"warped.nii.gz", "reference.nii.gz", "transforms", "motion.csv", "motion.png", "report.html"}
    assert {file.name for file in out.iterdir()} == names | {"confounds.tsv", "config.yaml", "result.json"}


def test_the_mean_is_sharp_and_lies_between_the_frames(tmp_path):
    motions = [lambda points, k=k: points + np.array([k, 0]) for k in (-2, -1, 0, 1, 2)]
    register_series(series := series_of(motions), tmp_path, reference="mean")
    assert max(misses(tmp_path, motions, motions[2])) < 0.5
    rest, mean = series.array[..., 2], read_image(tmp_path / "reference.nii.gz").array
    assert np.square(mean - rest).sum() < 0.5 * np.square(series.array.mean(-1) - rest).sum()


@pytest.mark.parametrize(("ndim", "reference"), [(2, "0"), (3, "2"), (3, "mean")])
def test_rigid_motion_is_corrected(tmp_path, lddmm, ndim, reference):
    steps, shift = np.arange(-2, 3), np.array([0.7, -0.4, 0.3])[:ndim]
    motions = [lambda points, k=k: (points - k * shift) @ rotation(3 * k, ndim) for k in steps]
    write_image(series_of(motions, ndim), path := tmp_path / "a.nii.gz")
    done = lddmm("series", path, "-o", tmp_path, "--transform", "rigid", "--reference", reference)
    assert done.returncode == 0, done.stderr
    still = motions[2 if reference == "mean" else int(reference)]
    assert max(misses(tmp_path, motions, still, ndim)) < GRIDS[ndim].spacing[0] / 10
    for row in table(tmp_path):
        linear = read_transform(tmp_path / row["transform"]).matrix[:-1, :-1]
        np.testing.assert_allclose(linear.T @ linear, np.eye(ndim), atol=1e-6)
    turns = [float(row["turn_z"]) for row in table(tmp_path)]
    allowed = np.degrees(GRIDS[ndim].spacing[0] / 10 / np.linalg.norm(probes(ndim), axis=1).mean())  # the same tenth
    np.testing.assert_allclose(np.diff(turns), 3 if ndim == 2 else 9 / 14**0.5, atol=allowed)


def test_neighbours_tell_the_cells_of_a_pattern_apart(tmp_path):
    """As in tagged MRI. Alone, a frame that has moved by a whole cell looks as if it had not moved."""
    shifts, cell = np.arange(9) * 1.5, 12
    x, y = np.moveaxis(GRIDS[2].points()[..., None], 2, 0)
    tags = np.sin(2 * np.pi * (x - shifts) / cell) + np.sin(2 * np.pi * y / cell)
    rows = register_series(Image(tags, GRIDS[2]), tmp_path)
    np.testing.assert_allclose([row["shift_x"] for row in rows], shifts, atol=cell / 4)


def test_a_blank_frame_fails_alone(tmp_path, lddmm):
    motions, out = [beating(share) for share in (0, 0.5, 0.5, 1)], tmp_path / "out"
    write_image(Image(series_of(motions).array * [1, 1, 0, 1], GRIDS[2]), path := tmp_path / "<b>.nii")
    with pytest.warns(RegistrationWarning, match="failed for 1 of 4 frames, first for frame 2"):
        done = lddmm("series", path, "-o", out, "--report")
    assert done.returncode == 1 and "1 of 4 frames failed" in done.stderr
    assert [row["verdict"] == "failed" for row in table(out)] == [False, False, True, False]
    assert max(misses(out, motions, motions[0])) < 0.5
    assert json.loads((out / "result.json").read_text())["failed"] == [2]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "frame 2: the image is constant" in page and "&lt;b&gt;.nii" in page


@pytest.mark.parametrize("spoilt", [0, 2])
@pytest.mark.parametrize("transform", ["rigid", "deformable"])
def test_a_spoilt_frame_does_not_spoil_the_mean(tmp_path, spoilt, transform):
    frames = series_of([beating(share) for share in (0, 0.2, 0.4, 0.1)]).array.copy()
    frames[..., spoilt] = 5 * frames.max() * (np.arange(len(frames)) % 6 < 3)[:, None]
    with pytest.warns(RegistrationWarning, match="1 of 4 frames"):
        rows = register_series(
            Image(frames, GRIDS[2]), tmp_path / "out", Registration(transform=transform), reference="mean"
        )
    assert [row["frame"] for row in rows if row["verdict"] != "good"] == [spoilt]


def test_a_doubted_frame_is_tried_afresh_and_keeps_the_better_verdict(tmp_path, monkeypatch):
    verdicts, register = iter(["doubtful", "good", "doubtful", "failed"]), tracking.register_prepared
    starts = []

    def judged(fixed, moving, settings, device, components, warn):
        starts.append("own" if settings.init == "affine" else "neighbour")
        result = register(fixed, moving, settings, device, components=components, warn=warn)
        return replace(result, verdict=Verdict(next(verdicts), [f"Try {len(starts)}."]))

    monkeypatch.setattr(tracking, "register_prepared", judged)
    with pytest.warns(RegistrationWarning, match="doubtful for 1 of 3 frames"):
        rows = register_series(series_of(map(beating, (0, 0.5, 1))), tmp_path)
    assert starts == ["neighbour", "own"] * 2
    assert [row["verdict"] for row in rows] == ["good", "good", "doubtful"] and rows[2]["reasons"] == "Try 3."
    assert json.loads((tmp_path / "result.json").read_text())["verdict"] == "doubtful"


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_table_states_a_known_motion(ndim):
    meter = MotionMeter(sampled(GRIDS[ndim]), None)
    centre, turn, shift = meter.points.mean(0), rotation(14, ndim), np.array([3.0, -4, 0][:ndim])
    found = meter.measure(2, AffineTransform(homogeneous(turn, centre + shift - turn @ centre)))
    np.testing.assert_allclose([found[f"shift_{axis}"] for axis in "xyz"[:ndim]], shift, atol=1e-9)
    turns = [value for name, value in found.items() if name.startswith("turn")]
    np.testing.assert_allclose(turns, [14] if ndim == 2 else 14**0.5 * np.array([1, 2, 3]))

    meter = MotionMeter(sampled(GRIDS[ndim]), None)
    for number in 2, 3, 4, 1, 0:
        found = meter.measure(number, AffineTransform(homogeneous(np.eye(ndim), number**2 * shift)))
        assert found["mean_displacement"] == pytest.approx(5 * number**2)
    np.testing.assert_allclose([meter.step(number) for number in range(5)], [0, 5, 15, 25, 35])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("one.nii", "holds one image, not a series"),
        ("a.nii.gz --reference 3", "a frame from 0 to 2, not 3"),
        ("a.nii.gz --reference middle", "not 'middle'"),
        ("a.nii.gz --reference 2", "frame 2: the image is constant"),
        ("a.nii.gz --config strings.yaml", "without strings"),
        ("a.nii.gz --mask solid.nii", "solid.nii is 3D"),
        ("cut.nii.gz", "cut.nii.gz: truncated"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(tmp_path, monkeypatch, lddmm, arguments, cause):
    monkeypatch.chdir(tmp_path)
    write_image(sampled(GRIDS[2]), "one.nii"), write_image(sampled(GRIDS[3]), "solid.nii")
    write_image(Image(series_of([beating(0)] * 3).array * [1, 1, 0], GRIDS[2]), "a.nii.gz", kind="series")
    (tmp_path / "cut.nii.gz").write_bytes((tmp_path / "a.nii.gz").read_bytes()[:-900])
    (tmp_path / "strings.yaml").write_text("strings: 4\n")
    before = set(tmp_path.iterdir())
    done = lddmm("series", *arguments.split(), "-o", "out")
    assert done.returncode == 2 and cause in done.stderr and set(tmp_path.iterdir()) == before


def test_the_warped_series_never_replaces_the_input(tmp_path):
    write_image(series_of([beating(0), beating(1)]), path := tmp_path / "warped.nii.gz")
    with pytest.raises(InputError, match="an input cannot be"):
        register_series(path, tmp_path, overwrite=True)


@pytest.fixture
def traced():
    tracemalloc.start()
    yield tracemalloc.get_traced_memory
    tracemalloc.stop()


@pytest.mark.parametrize("suffix", [".nii.gz", ".nii", ".mgz", ".img"])
def test_frames_are_read_and_written_without_holding_the_series(tmp_path, suffix, traced):
    values = np.broadcast_to(np.arange(200, dtype=np.float32), (64, 64, 32, 200))
    nib.save(nib.Nifti1Image(values, np.eye(4)), path := tmp_path / f"a{suffix}")
    tracemalloc.reset_peak()
    file = seekable(open_series(path), path, tmp_path)
    writer = SeriesWriter(file.header, tmp_path)
    for number in reversed(range(200)):
        writer.add(number, file.read(number))
    writer.write(tmp_path / "b.nii.gz")
    assert traced()[1] < values.nbytes / 4
    np.testing.assert_array_equal(read_image(tmp_path / "b.nii.gz").array, values)


@pytest.mark.long
def test_nothing_the_size_of_a_frame_is_kept_for_each_frame(tmp_path):
    series, held = series_of([beating(share) for share in np.linspace(0, 1, 10)], 3), []

    def note(_, share):
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
        if len(held) == 2:  # once everything has been imported
            tracemalloc.start()
        elif share == 1:
            tracemalloc.stop()

    register_series(series, tmp_path, Registration("fast"), progress=note)
    assert held[3] > 0 and held[-1] - held[3] < 2 * series.array[..., 0].nbytes
