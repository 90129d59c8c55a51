"""What fMRI and diffusion studies need of a series, on a body whose motion is known."""

import gzip

import numpy as np
import pytest
from file_cases import rotation
from phantoms import centred_grid, sampled
from scipy.spatial.transform import Rotation

from lddmm_torch import Grid, Image, Registration, read_image, read_transform, register_series, write_image
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.io.images.series import open_series, seekable
from lddmm_torch.studies.series.motion import confounds

GRID, OUTSIDE = centred_grid((32, 38, 28), 1.5, 10), centred_grid((36, 40, 34), 1.3)
MOTIONS = [
    homogeneous(rotation(degrees), shift) for degrees, shift in [(4, [1, 0, 0]), (5, [1, 1, 0]), (-3, [0, 1, -1])]
]
BVECS = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """`MOTIONS` take the reference to each frame."""
    root = tmp_path_factory.mktemp("head")
    frames = [sampled(GRID, lambda p, m=m: apply_matrix(np.linalg.inv(m), p)).array for m in MOTIONS]
    write_image(Image(np.stack(frames, -1), GRID), root / "bold.nii.gz", time_step=2)
    write_image(sampled(OUTSIDE), root / "sbref.nii")
    np.savetxt(root / "bold.bvec", BVECS.T)
    given = {"reference": str(root / "sbref.nii"), "interpolation": "cubic", "bvecs": root / "bold.bvec"}
    register_series(root / "bold.nii.gz", root / "motion", Registration(transform="rigid"), **given)
    return root


def in_world(path, grid):
    """FSL reverses the first axis of a grid whose determinant is positive."""
    return np.loadtxt(path).T * [-1, 1, 1] @ (grid.affine[:3, :3] / grid.spacing).T


def test_frames_come_to_an_outside_image(folder):
    warped, truth = read_image(folder / "motion/warped.nii.gz"), sampled(OUTSIDE).array
    assert warped.grid.matches(OUTSIDE)
    for number, motion in enumerate(MOTIONS):
        found = read_transform(folder / f"motion/transforms/000{number}.mat")
        np.testing.assert_allclose(found.matrix, motion, atol=0.1)
        linear = found.resample(read_image(folder / "bold.nii.gz", volume=number), OUTSIDE).array
        assert np.abs(warped.array[..., number] - truth).mean() < np.abs(linear - truth).mean()


def test_framewise_displacement_is_powers(folder):
    rows = [{"shift_x": 1, "turn_z": 0}, {"shift_x": 0.5, "shift_y": 2, "turn_z": np.degrees(0.01)}]
    np.testing.assert_allclose(confounds(rows)["framewise_displacement"], [0, 0.5 + 2 + 0.5])
    table = np.genfromtxt(folder / "motion/confounds.tsv", names=True)
    angles = np.array([Rotation.from_matrix(motion[:3, :3]).as_euler("xyz") for motion in MOTIONS])
    np.testing.assert_allclose([table[f"rot_{axis}"] for axis in "xyz"], angles.T, atol=np.radians(0.3))
    changes = [np.abs(np.diff(table[name])) * (50 if "rot" in name else 1) for name in table.dtype.names[:6]]
    np.testing.assert_allclose(table["framewise_displacement"], [0, *sum(changes)], atol=1e-5)


def test_b_vectors_turn_with_the_head(folder):
    expected = [
        motion[:3, :3].T @ vector for motion, vector in zip(MOTIONS, in_world(folder / "bold.bvec", GRID), strict=True)
    ]
    np.testing.assert_allclose(in_world(folder / "motion/warped.bvec", OUTSIDE), expected, atol=0.01)


def test_motion_and_what_follows_take_one_resampling(folder, tmp_path, lddmm):
    np.savetxt(next_step := tmp_path / "next.txt", onwards := homogeneous(rotation(30), [2, 0, -1]))
    template = Grid((20, 22, 18), homogeneous(2 * np.eye(3), [-19, -21, -17]))
    write_image(Image(np.zeros(template.shape, np.uint8), template), tmp_path / "template.nii")
    chain = "--then", next_step, "--reference", tmp_path / "template.nii"
    done = lddmm(
        "apply",
        folder / "motion",
        folder / "bold.nii.gz",
        *chain,
        "--bvecs",
        folder / "bold.bvec",
        "-o",
        tmp_path / "a.nii.gz",
    )
    assert done.returncode == 0, done.stderr
    write_image(read_image(folder / "bold.nii.gz", volume=2), frame := tmp_path / "frame.nii")
    assert (
        lddmm("apply", folder / "motion/transforms/0002.mat", frame, *chain, "-o", tmp_path / "b.nii").returncode == 0
    )
    np.testing.assert_allclose(
        read_image(tmp_path / "a.nii.gz", volume=2).array, read_image(tmp_path / "b.nii").array, atol=1e-4
    )
    assert open_series(tmp_path / "a.nii.gz").header.time_step == 2
    expected = in_world(folder / "motion/warped.bvec", OUTSIDE) @ onwards[:3, :3]
    np.testing.assert_allclose(in_world(tmp_path / "a.bvec", template), expected, atol=1e-5)
    done = lddmm("apply", folder / "motion", frame, "-o", tmp_path / "c.nii")
    assert done.returncode == 2 and "3 frames" in done.stderr


def test_backwards_one_image_comes_into_every_frame(folder, tmp_path, lddmm):
    assert (
        lddmm("apply", folder / "motion", folder / "sbref.nii", "--inverse", "-o", tmp_path / "a.mgz").returncode == 0
    )
    carried, series = read_image(tmp_path / "a.mgz"), read_image(folder / "bold.nii.gz")
    assert carried.grid.matches(GRID) and np.abs(carried.array - series.array).mean() < 0.01 * series.array.max()


def test_b_vectors_of_another_series_are_refused(folder, tmp_path, lddmm):
    np.savetxt(tmp_path / "a.bvec", np.ones((3, 4)))
    done = lddmm("series", folder / "bold.nii.gz", "--bvecs", tmp_path / "a.bvec", "-o", tmp_path / "out")
    assert done.returncode == 2 and "each of 3 frames" in done.stderr


def test_no_more_of_a_series_is_unpacked_than_its_voxels(folder, tmp_path):
    plain = gzip.decompress((folder / "bold.nii.gz").read_bytes())
    (path := tmp_path / "a.nii.gz").write_bytes(gzip.compress(plain + bytes(20 << 20), 1))
    np.testing.assert_array_equal(seekable(open_series(path), path, tmp_path).read().array, read_image(path).array)
    assert (tmp_path / "series.nii").stat().st_size < 1.01 * len(plain)
