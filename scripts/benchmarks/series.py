"""Rigid motion correction beside that of ANTs, on a real EPI volume under known motion and noise."""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lddmm_torch import AffineTransform, Image, Registration, read_image, read_transform, register_series, write_image
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.transforms.rotations import subject_points

FRAMES, NOISE = 30, 0.02
LPS = np.array([-1, -1, 1])


def simulated(image: Image) -> tuple[Image, list[np.ndarray]]:
    """A drift of about 0.15 mm and 0.15° a frame, with one jolt. The matrices take the first frame to each."""
    random, centre = np.random.default_rng(0), image.grid.centre
    steps = random.normal(0, 0.15, (FRAMES, 6))
    steps[0], steps[FRAMES // 2] = 0, [2, -1, 1, 1, 2, -1]
    turns = Rotation.from_rotvec(steps.cumsum(0)[:, :3], degrees=True).as_matrix()
    motions = [homogeneous(r, centre - r @ centre + t) for r, t in zip(turns, steps.cumsum(0)[:, 3:], strict=True)]
    frames = np.stack([AffineTransform(m).inverse().resample(image, image.grid, "cubic").array for m in motions], -1)
    noise = random.normal(0, NOISE * np.percentile(image.array, 99), (2, *frames.shape))
    return Image(np.hypot(frames + noise[0], noise[1]).astype(np.float32), image.grid), motions


def ours(folder: Path) -> list[np.ndarray]:
    rows = register_series(
        folder / "bold.nii", folder / "ours", Registration(transform="rigid", device="cpu"), overwrite=True
    )
    return [read_transform(folder / "ours" / row["transform"]).matrix for row in rows]


def by_antspy(folder: Path) -> list[np.ndarray]:
    import ants

    series, fixed = (ants.image_read(str(folder / name)) for name in ("bold.nii", "first.nii"))
    found = ants.motion_correction(series, fixed, outprefix=str(folder / "ants"))
    return [read_transform(files[0]).matrix for files in found["motion_parameters"]]


def by_ants_motion_corr(folder: Path) -> list[np.ndarray]:
    """Rigid, by mutual information on two levels."""
    words = "-d 3 -o [mc,mc.nii.gz] -m MI[first.nii,bold.nii,1,32,Regular,0.2] -t Rigid[0.1]"
    words += " -i 20x10 -s 1x0 -f 2x1 -u 1 -e 1"
    subprocess.run(["antsMotionCorr", *words.split()], cwd=folder, check=True, capture_output=True)
    numbers = np.loadtxt(folder / "MOCOparams.csv", delimiter=",", skiprows=1)[:, 2:]
    turns = Rotation.from_euler("yxz", numbers[:, [1, 0, 2]]).as_matrix() * np.outer(LPS, LPS)
    return [homogeneous(r, t) for r, t in zip(turns, numbers[:, 3:] * LPS, strict=True)]


def run(data: Path, threads: int, turns: int) -> dict[str, dict[str, float]]:
    """Seconds for each frame, from file to file, and the mean distance from the true place in the head."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(threads)
    image = read_image(data / "formats-niivue" / "fmri_pitch.nii.gz")
    (series, motions), points = simulated(image), subject_points(image, None)
    tools = {"ours": ours, "ants.motion_correction": by_antspy}
    if shutil.which("antsMotionCorr"):
        tools["antsMotionCorr"] = by_ants_motion_corr
    found = {name: {"seconds": [], "error": [], "worst_frame": []} for name in tools}
    with tempfile.TemporaryDirectory() as name:
        write_image(series, Path(name) / "bold.nii", time_step=2)
        write_image(Image(series.array[..., 0], series.grid), Path(name) / "first.nii")
        for _ in range(turns):
            for tool, correct in tools.items():
                started, matrices = time.perf_counter(), correct(Path(name))
                found[tool]["seconds"].append((time.perf_counter() - started) / FRAMES)
                gaps = np.array(
                    [apply_matrix(a, points) - apply_matrix(b, points) for a, b in zip(matrices, motions, strict=True)]
                )
                errors = np.linalg.norm(gaps, axis=-1).mean(1)
                found[tool]["error"].append(float(errors.mean()))
                found[tool]["worst_frame"].append(float(errors.max()))
    return {tool: {key: statistics.median(values) for key, values in row.items()} for tool, row in found.items()}
