"""`lddmm segment` beside a majority vote and the best single atlas, all from the same registrations."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lddmm_torch import read_image
from lddmm_torch.images.uncertainty.labels import dice

Subject = tuple[Path, Path]


def subjects(data: Path, pattern: str, *change: str) -> list[Subject]:
    found = [path for path in sorted(data.glob(pattern)) if change[1] not in path.name]
    return [(path, data / str(path.relative_to(data)).replace(*change)) for path in found]


def scores(target: Subject, atlases: Sequence[Subject]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        table, out = Path(name) / "atlases.csv", Path(name) / "out"
        table.write_text("image,labels\n" + "".join(f"{image},{labels}\n" for image, labels in atlases))
        started, command = time.perf_counter(), [sys.executable, "-m", "lddmm_torch", "segment"]
        subprocess.run([*command, target[0], table, "-o", out, "--quiet"], check=True, capture_output=True)
        seconds, truth = time.perf_counter() - started, read_image(target[1]).array
        singles = np.array([read_image(path).array for path in out.glob("*/labels.nii.gz")])
        fused = read_image(out / "labels.nii.gz").array
    values = np.unique(singles)
    majority = values[np.argmax([(singles == value).sum(0, dtype=np.uint8) for value in values], 0)]

    def score(labels: np.ndarray) -> float:
        return float(np.mean(list(dice(truth, labels, singles).values())))

    each = list(map(score, singles))
    found = {"segment": score(fused), "majority": score(majority), "best_atlas": max(each), "mean_atlas": np.mean(each)}
    return found | {"seconds": seconds}


def run(data: Path) -> dict[str, dict[str, float]]:
    """None of these targets was used to choose the weights."""
    hippocampi = subjects(data, "hippocampus3d-msd/images/*.nii.gz", "images/", "labels/")
    slices = subjects(data, "brain2d-neurite-oasis/*/slice_norm.nii.gz", "norm", "seg24")
    families = {
        "hippocampi": (subjects(data, "hippocampus3d-pairs/*.nii.gz", ".nii", "_labels.nii"), hippocampi[10:]),
        "brain slices": (slices[100:106], slices[200:210]),
        "hearts": ((hearts := subjects(data, "cardiac3d-acdc/*_ES.nii.gz", "ES", "ES_gt"))[-3:], hearts[:-3]),
        "brains": ((brains := subjects(data, "brain3d-ibsr18/*.nii.gz", ".nii", "_seg.nii"))[:2], brains),
    }
    rows = {}
    for name, (targets, atlases) in families.items():
        each = [scores(target, [atlas for atlas in atlases if atlas != target]) for target in targets]
        rows[name] = {key: float(np.mean([one[key] for one in each])) for key in each[0]}
        rows[name]["targets"] = len(each)
        rows[name]["wins"] = sum(one["segment"] > max(one["majority"], one["best_atlas"]) for one in each)
    return rows
