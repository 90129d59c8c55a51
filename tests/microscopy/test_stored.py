"""Frozen results of a slide, a section and a stack still carry what they carried."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from lddmm_torch import RegistrationResult, read_transform

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("name", ["slide-2", "section-1"])
def test_points_go_where_they_went(tmp_path, lddmm, name):
    run = lddmm("apply", STORED / name / "result", STORED / name / "points.csv", "-o", tmp_path / "moved.csv")
    assert run.returncode == 0, run.stderr
    now, then = (np.loadtxt(folder / "moved.csv", delimiter=",", skiprows=1) for folder in (tmp_path, STORED / name))
    assert now == pytest.approx(then, abs=1e-3)


def test_a_slide_keeps_its_full_grid():
    assert RegistrationResult.load(STORED / "slide-2" / "result").fixed.grid.full.shape == (256, 256)


def test_a_stack_has_the_transforms_that_it_lists():
    rows = json.loads((STORED / "stack-1" / "result.json").read_text())["sections"]
    assert len(rows) == len(tifffile.imread(STORED / "stack-1" / "stack.ome.tif"))
    for row in rows:
        found = read_transform(STORED / "stack-1" / "transforms" / f"{row['section']}.mat")
        assert found.matrix == pytest.approx(np.array(row["matrix"]))


def test_python_reads_the_transform_of_a_section():
    then = np.loadtxt(STORED / "section-1" / "moved.csv", delimiter=",", skiprows=1)
    transform = read_transform(STORED / "section-1" / "result")
    assert transform.map_points(transform.positions.grid.to_world(then[:, :2])) == pytest.approx(then[:, 2:5], abs=1e-3)


def test_python_reads_the_transform_of_a_registration():
    result = RegistrationResult.load(folder := STORED / "registration-2")
    points = result.fixed.grid.points().reshape(-1, result.fixed.grid.ndim)
    assert read_transform(folder).map_points(points) == pytest.approx(result.transform.map_points(points), abs=1e-3)
