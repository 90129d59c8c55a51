"""Segmentation by atlases."""

import csv
import json

import numpy as np
import pytest
from phantoms import centred_grid, labels_of, overlap, sampled

from lddmm_torch import Image, read_image, write_image
from lddmm_torch.studies.segmentation.fusion import Votes

TARGET = sampled(centred_grid((48, 56)))


def test_the_command_votes_resumes_and_names_what_it_leaves_out(tmp_path, lddmm, here, sample):
    _, (target, *images) = sample
    write_image(Image(np.random.default_rng(0).random((48, 48)), read_image(target).grid), noise := tmp_path / "n.nii")
    rows = [f"{image},{str(image).replace('.nii', '_labels.nii')}\n" for image in images[:3]]
    rows += [f"{noise.name},{str(images[0]).replace('.nii', '_labels.nii')}\n", "absent.nii,absent_labels.nii\n"]
    (table := tmp_path / "atlases.csv").write_text("Image,Label\n" + "".join(rows))
    done = lddmm("segment", target, table, "-o", out := tmp_path / "out")
    assert done.returncode == 0 and "left out: n:" in done.stderr and "left out: absent:" in done.stderr, done.stderr
    record, labels = json.loads((out / "result.json").read_text()), read_image(out / "labels.nii.gz")
    assert (len(record["voted"]), record["failed"]) == (3, ["n", "absent"])
    truth = read_image(str(target).replace(".nii", "_labels.nii"))
    assert labels.grid.matches(truth.grid) and overlap(truth.array, labels.array, truth.array) > 0.9
    confidence = read_image(out / "confidence.nii.gz").array
    assert confidence[24, 24] > 0.99 and confidence[6, 6] > 0.99 and 1 / 3 <= confidence[6:-6, 6:-6].min() < 0.7
    volumes = csv.DictReader((out / "volumes.csv").read_text().splitlines())
    assert {row["label"]: float(row["volume"]) for row in volumes} == {
        str(n): (labels.array == n).sum() for n in (1, 2)
    }
    assert "0 registered, 3 already finished" in lddmm("segment", target, table, "-o", out).stdout
    np.testing.assert_array_equal(read_image(out / "labels.nii.gz").array, labels.array)

    table.write_text("image,labels\n" + rows[-1])
    assert lddmm("segment", target, table, "-o", out).returncode == 1 and not (out / "labels.nii.gz").exists()
    assert lddmm("segment", tmp_path / "absent.nii", table, "-o", tmp_path / "other").returncode == 2
    table.write_text("image,seg\na,b\n")
    assert "image and labels" in lddmm("segment", target, table, "-o", out).stderr


@pytest.mark.parametrize("flaw", ["misplaced", "uncertain", "absent"])
def test_one_good_atlas_outvotes_two_poor_ones(flaw):
    grid, truth, votes = TARGET.grid, labels_of(TARGET), Votes(TARGET)
    other = sampled(grid, lambda points: points + 5)
    shown = {"misplaced": other, "uncertain": TARGET, "absent": Image(np.full(grid.shape, np.nan), grid)}[flaw]
    for _ in range(2):
        votes.add(shown, labels_of(other), Image(np.full(grid.shape, 5.0 if flaw == "uncertain" else 1), grid))
    votes.add(TARGET, truth, Image(np.ones(grid.shape), grid))
    disputed = truth.array != labels_of(other).array
    assert (votes.decided()[0].array == truth.array)[disputed].mean() > 0.5


def test_labels_keep_their_numbers():
    labels, votes = np.where(TARGET.grid.points()[..., 0] > 0, 70_000.0, -3.0), Votes(TARGET)
    votes.add(TARGET, Image(labels, TARGET.grid), Image(np.ones(labels.shape), TARGET.grid))
    np.testing.assert_array_equal(votes.decided()[0].array, labels)
