"""What an earlier release stored still opens, and means the same. Never write tests/stored again: add to it."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from lddmm_torch import Registration, RegistrationResult, read_image, read_transform

FOLDERS = sorted((Path(__file__).parent / "stored").glob("registration-*"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_registration_opens_whole(folder):
    result = RegistrationResult.load(folder)
    np.testing.assert_allclose(result.displacement.array, read_transform(folder / "warp.nii.gz").field.array, atol=1e-4)
    for name in "warped", "jacobian", "labels", "uncertainty":
        np.testing.assert_allclose(getattr(result, name).array, read_image(folder / f"{name}.nii.gz").array, atol=1e-4)
    assert result.spread.energies.shape[1] == result.settings.strings
    assert Registration(config=folder / "config.yaml").settings == result.settings


def test_there_is_one_for_the_current_format():
    from lddmm_torch.io.transforms.results import VERSION

    assert f"registration-{VERSION}" in [folder.name for folder in FOLDERS]


@pytest.mark.parametrize("name", ["registration-2", "checked-2"])
def test_a_stored_verdict_and_error_map_open_with_their_transform(name):
    folder = Path(__file__).parent / "stored" / name
    result = RegistrationResult.load(folder)
    assert result.verdict == "good" and result.verdict.figures["edge_agreement"] > 0
    np.testing.assert_array_equal(result.error.array, read_image(folder / "error.nii.gz").array)
    np.testing.assert_allclose(result.displacement.array, read_transform(folder / "warp.nii.gz").field.array, atol=1e-4)


def test_stored_weights_and_their_kernel_open():
    folder = Path(__file__).parent / "stored" / "registration-2-weights"
    result = RegistrationResult.load(folder)
    np.testing.assert_array_equal(result.weights.array, read_image(folder / "weights.nii.gz").array)
    assert Registration(**result.kernel).settings.kernel_widths == (32, 16, 8, 4, 2) and result.evidence["softness"] > 0
    earlier = RegistrationResult.load(folder.with_name("registration-2"))
    assert earlier.weights is None and earlier.kernel is None and not earlier.evidence


def test_a_stored_expected_error_opens_and_earlier_results_have_none():
    folder = Path(__file__).parent / "stored" / "registration-2-expected-error"
    stored = json.loads((folder / "result.json").read_text())["expected_error"]
    assert RegistrationResult.load(folder).expected_error == (stored["median"], stored["percentile_90"])
    assert RegistrationResult.load(folder.with_name("registration-2")).expected_error is None


@pytest.mark.parametrize("name", ["series-1", "series-1-outside"])
def test_a_stored_series_carries_its_frames_as_it_did(tmp_path, lddmm, name):
    folder = Path(__file__).parent / "stored" / name
    assert lddmm("apply", folder, folder.with_name("series-1-input.nii.gz"), "-o", tmp_path / "a.nii").returncode == 0
    np.testing.assert_allclose(
        read_image(tmp_path / "a.nii").array, read_image(folder / "warped.nii.gz").array, atol=1e-4
    )


def test_a_stored_segmentation_is_resumed(tmp_path, lddmm, here):
    folder = shutil.copytree(Path(__file__).parent / "stored" / "segmentation-1", tmp_path / "copy")
    before = read_image(folder / "out" / "labels.nii.gz").array
    assert (
        "0 registered, 2 already"
        in lddmm("segment", folder / "t.nii.gz", folder / "atlases.csv", "-o", folder / "out").stdout
    )
    np.testing.assert_array_equal(read_image(folder / "out" / "labels.nii.gz").array, before)


def test_pickles_from_before_the_folders_of_io_load():
    content = (Path(__file__).parent / "stored" / "picture-and-mesh-1.pickle").read_bytes()
    assert b"lddmm_torch.io.picture_grids" in content and b"lddmm_torch.io.meshes" in content
    picture, mesh = pickle.loads(content)
    assert picture.grid.to_world([1, 2]).tolist() == [-1, -2] and mesh.cells.tolist() == [[0, 1]]
