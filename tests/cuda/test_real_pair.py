"""`lddmm register` on two real brain slices through the Triton kernels, on a GPU or under Triton's interpreter."""

import json

import numpy as np
import pytest

from lddmm_torch import AffineTransform, ops, read_image, write_image
from lddmm_torch.ops import cuda

pytestmark = [pytest.mark.long, pytest.mark.timeout(1200)]
FUSED = ops._fused  # before the interpreter's fixture replaces it


def test_the_command_finds_the_map_that_the_cpu_finds(lddmm, data, device, few_blocks, tmp_path, monkeypatch):
    for subject in 1, 2:
        for kind, interpolation in ("norm", "linear"), ("seg24", "label"):
            image = read_image(data / f"brain2d-neurite-oasis/OASIS_OAS1_000{subject}_MR1/slice_{kind}.nii.gz")
            grid = image.grid.resliced([n // 4 for n in image.grid.shape], 0, 4)
            write_image(
                AffineTransform(np.eye(3)).resample(image, grid, interpolation), tmp_path / f"{kind}{subject}.nii"
            )

    def register(out, place):
        labels = "--fixed-labels", "seg241.nii", "--moving-labels", "seg242.nii"
        done = lddmm(
            "register", "norm1.nii", "norm2.nii", *labels, "--config", "brief.yaml", "--device", place, "-o", out
        )
        assert done.returncode == 0, done.stderr
        record = json.loads((tmp_path / out / "result.json").read_text())
        return read_image(f"{out}/warp.nii.gz").array / grid.spacing.mean(), record

    used, choose = set(), ops._fused

    def noted(name, place):
        used.add(getattr(choose(name, place), "__module__", None))
        return choose(name, place)

    # The interpreter takes a second or two for an iteration.
    (tmp_path / "brief.yaml").write_text("{iterations: [10, 10], adapt_levels: false, choose_kernel: false}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ops, "_fused", noted)
    ours, record = register("triton", device)
    assert used >= {getattr(cuda, name).__module__ for name in cuda.__all__}
    monkeypatch.setattr(ops, "_fused", FUSED)
    truth, expected = register("numba", "cpu")
    gap, moved = (np.linalg.norm(x, axis=-1).mean() for x in (ours - truth, truth))
    print(f"The maps differ by {gap:.1e} pixel, and move by {moved:.2f}. Dice:", record["dice"], expected["dice"])
    assert gap < 0.1 < moved
    assert record["verdict"] == expected["verdict"] == "good" and abs(record["dice"] - expected["dice"]) < 0.005
