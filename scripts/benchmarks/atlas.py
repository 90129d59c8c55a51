"""`lddmm atlas` beside `ants.build_template`, both at their defaults, on 50 brain slices.

    python scripts/benchmarks/atlas.py DATA

Each tool leaves one ITK displacement field for each subject. SimpleITK carries the labels through those fields, and
the same code scores both. `build_template` returns no transforms to its final template, so ANTs registers each subject
once more; that pass is timed apart and left out of `speedup`, as is its start-up, while ours is the whole command.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk

SUBJECTS = 50


def write_slices(data: Path, folder: Path, count: int) -> tuple[list[Path], list[Path]]:
    """The first subjects' images and labels as plain 2D files, since ANTs would take a coronal slice for a volume."""
    subjects = sorted(path for path in (data / "brain2d-neurite-oasis").iterdir() if path.is_dir())[:count]
    images, labels = ([folder / f"{subject.name}{end}.nii.gz" for subject in subjects] for end in ("", "_labels"))
    for subject, image, label in zip(subjects, images, labels, strict=True):
        for source, target in (subject / "slice_norm.nii.gz", image), (subject / "slice_seg24.nii.gz", label):
            sitk.WriteImage(sitk.GetImageFromArray(np.asarray(nib.load(source).dataobj)[..., 0].T), target)
    return images, labels


def agreement(maps: np.ndarray) -> dict[str, float]:
    """Of label maps (N, ...): the Dice of all pairs of subjects, and of each with the majority vote.

    Each is a mean over the subjects that have a label, and then over the labels that at least half of them have.
    """
    values = np.unique(maps)
    majority = values[np.argmax([(maps == value).sum(0) for value in values], 0)].ravel()
    pairwise, with_majority = [], []
    for value in values[values > 0]:
        masks = (maps == value).reshape(len(maps), -1).astype(np.float32)
        masks = masks[masks.any(1)]
        if len(masks) >= max(2, len(maps) / 2):
            sizes, voted = masks.sum(1), majority == value
            pairwise.append((2 * masks @ masks.T / (sizes[:, None] + sizes))[np.triu_indices(len(masks), 1)].mean())
            with_majority.append((2 * masks @ voted / (sizes + voted.sum())).mean())
    return {"pairwise_dice": float(np.mean(pairwise)), "majority_dice": float(np.mean(with_majority))}


def score(labels: list[Path], warps: list[Path]) -> dict[str, float]:
    maps = []
    for label, warp in zip(labels, warps, strict=True):
        field = sitk.ReadImage(warp, sitk.sitkVectorFloat64)
        transform = sitk.DisplacementFieldTransform(sitk.Image(field))
        maps.append(
            sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(label), field, transform, sitk.sitkNearestNeighbor))
        )
    return agreement(np.array(maps))


def with_lddmm(images: list[Path], labels: list[Path], folder: Path) -> dict[str, float]:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "lddmm_torch", "atlas", *images, "-o", folder, "--quiet"], check=True)
    seconds = time.perf_counter() - started
    warps = [folder / "subjects" / image.name.removesuffix(".nii.gz") / "warp.nii.gz" for image in images]
    return {**score(labels, warps), "seconds": seconds}


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """`build_template` prints thousands of lines, from C++ too."""
    sys.stdout.flush()
    kept = os.dup(1)
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept, 1)
            os.close(kept)


def with_ants(images: list[Path], labels: list[Path], folder: Path) -> dict[str, float]:
    import ants

    folder.mkdir()
    started = time.perf_counter()
    subjects = [ants.image_read(str(image)) for image in images]
    with silence():
        template = ants.build_template(image_list=subjects)
    built, warps = time.perf_counter(), []
    for number, subject in enumerate(subjects):
        prefix = str(folder / f"{number}-")
        found = ants.registration(template, subject, type_of_transform="SyN", outprefix=prefix)
        warps.append(Path(ants.apply_transforms(template, subject, found["fwdtransforms"], compose=prefix)))
    last_pass = time.perf_counter() - built
    return {**score(labels, warps), "seconds": built - started, "seconds_for_final_transforms": last_pass}


def run(data: Path, subjects: int = SUBJECTS) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        images, labels = write_slices(data, folder, subjects)
        before = agreement(np.array([sitk.GetArrayFromImage(sitk.ReadImage(label)) for label in labels]))
        ours, theirs = with_lddmm(images, labels, folder / "lddmm"), with_ants(images, labels, folder / "ants")
    return {
        "subjects": len(images),
        "unregistered": before,
        "lddmm": ours,
        "ants": theirs,
        "speedup": theirs["seconds"] / ours["seconds"],
        "speedup_with_final_transforms": (theirs["seconds"] + theirs["seconds_for_final_transforms"]) / ours["seconds"],
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(json.dumps(run(Path(sys.argv[1])), indent=2))
