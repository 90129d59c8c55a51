import itertools

import numpy as np
from PIL import Image as pillow

from lddmm_torch import RegistrationResult, read_image
from lddmm_torch.cli.demo_images import true_match


def test_the_demo_runs_twice_and_finds_the_true_match(lddmm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path.resolve() / "lddmm-demo"
    for _ in range(2):
        done = lddmm("demo")
        assert (done.returncode, done.stderr) == (0, "")
    assert str(folder / "demo.png") in done.stdout
    assert str(folder / "report.html") in done.stdout
    assert (folder / "report.html").read_text(encoding="utf-8").count("<section") == 11
    with pillow.open(folder / "demo.png") as picture:
        panels = np.array_split(np.array(picture.convert("L"), float)[picture.height // 5 : -picture.height // 5], 4, 1)
    # A blank or a repeated panel would fail: each has its own content.
    panels = [panel[:, : panels[-1].shape[1]] for panel in panels]
    assert min(panel.std() for panel in panels) > 20
    assert min(np.abs(a - b).mean() for a, b in itertools.combinations(panels, 2)) > 3

    labels = read_image(folder / "moving_labels.nii.gz")
    points = labels.grid.points()[labels.array > 0]
    found = RegistrationResult.load(folder).inverse.map_points(points)
    before, after = (np.linalg.norm(at - true_match(points), axis=1).mean() for at in (points, found))
    assert after < before / 3


def test_the_demo_spares_a_real_result(balls, lddmm, tmp_path):
    balls.save(tmp_path, outputs=["warped"])
    record = (tmp_path / "result.json").read_bytes()
    done = lddmm("demo", "-o", tmp_path)
    assert done.returncode == 2
    assert "not a demo's" in done.stderr
    assert (tmp_path / "result.json").read_bytes() == record
