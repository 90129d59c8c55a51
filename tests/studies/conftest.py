import json
import subprocess
import sys
import time
from contextlib import suppress

import nibabel as nib
import numpy as np
import psutil
import pytest


def _write_disc(path, radii=(12, 12), *, shape=(48, 48), spacing=1.0, origin=0.0, gain=1.0, floor=0.0, core=0.5):
    """An ellipse with a bright core, in the middle of its grid. Its labels go beside it, as NAME_labels."""
    at = (np.indices(shape).T - (np.array(shape) - 1) / 2).T * spacing
    radius = np.sqrt(sum((along / size) ** 2 for along, size in zip(at, radii, strict=True)))
    values = sum(0.5 * np.clip((edge - radius) * np.mean(radii) / 2 + 0.5, 0, 1) for edge in (1, core))
    affine = np.diag([spacing] * 3 + [1.0])
    affine[: len(shape), 3] = origin
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image((floor + gain * values).astype(np.float32), affine), path)
    labels = (radius < 1).astype(np.uint8) + (radius < core)
    nib.save(nib.Nifti1Image(labels, affine), path.with_name(path.name.replace(".nii", "_labels.nii")))
    return path


@pytest.fixture(scope="session")
def disc():
    return _write_disc


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """Six subjects, and a table that pairs the first with each of the others."""
    folder = tmp_path_factory.mktemp("sample")
    images = [
        _write_disc(folder / f"s{n}.nii.gz", (11 + n, 15 - n / 2), core=0.35 + 0.06 * n, gain=1 + n) for n in range(6)
    ]
    rows = [f"p{n},s0.nii.gz,s{n}.nii.gz,s0_labels.nii.gz,s{n}_labels.nii.gz\n" for n in range(1, 6)]
    (folder / "pairs.csv").write_text("name,fixed,moving,fixed_labels,moving_labels\n" + "".join(rows))
    return folder / "pairs.csv", images


@pytest.fixture(scope="session")
def brief(tmp_path_factory):
    """Options for a short registration, where a test is about the bookkeeping and not about the map."""
    path = tmp_path_factory.mktemp("brief") / "config.yaml"
    path.write_text("init: centre\niterations: [6, 3]\nkernel_widths: [4]\nstring_iterations: 2\n")
    return "--config", path


def _content(path):
    if path.name.endswith(".nii.gz"):
        image = nib.load(path)
        return np.asarray(image.dataobj).tobytes(), image.affine.tobytes()
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {key: value.tobytes() for key, value in arrays.items()}
    if path.name == "result.json":
        record = json.loads(path.read_text())
        record.get("inputs", {}).pop("fixed", None)  # an atlas's template lies in its own folder
        return record | {"timings": None}
    return path.read_bytes()


@pytest.fixture(scope="session")
def contents():
    """Every file below a folder, bit for bit, but for its timings."""
    return lambda folder: {str(p.relative_to(folder)): _content(p) for p in folder.rglob("*") if p.is_file()}


@pytest.fixture(scope="session")
def kill_when():
    """Start the real command, and kill its main process once a pattern matches. Its workers must end with it."""

    def run(folder, pattern, *arguments):
        process = subprocess.Popen([sys.executable, "-m", "lddmm_torch", *map(str, arguments)], stderr=subprocess.PIPE)
        try:
            while not any(folder.glob(pattern)):
                assert process.poll() is None, process.stderr.read().decode()
                time.sleep(0.02)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
        process.communicate(timeout=120)  # the workers hold the same pipe
        assert children
        for child in children:
            with suppress(psutil.NoSuchProcess):
                while child.status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.01)

    return run
