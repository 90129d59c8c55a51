"""Folders of DICOM slices, with ITK's reader as the judge of the geometry."""

import subprocess
import sys

import numpy as np
import pydicom
import pytest
from dicom_cases import PRIVATE, VOXELS, changed, write_series
from file_cases import LPS, rotation
from phantoms import pair

from lddmm_torch.errors import InputError
from lddmm_torch.io.images.files import read_image


@pytest.mark.parametrize("degrees", [0, 20, 100, 180])
def test_slices_of_any_name_lie_where_itk_puts_them(tmp_path, degrees):
    sitk = pytest.importorskip("SimpleITK")
    write_series(tmp_path, axes=rotation(degrees))
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path)))
    (tmp_path / "notes.txt").write_text("scanned on Monday")
    (tmp_path / "copy").write_bytes((tmp_path / "0").read_bytes())
    ours = read_image(tmp_path)
    np.testing.assert_array_equal(ours.array, sitk.GetArrayFromImage(theirs).T)
    np.testing.assert_array_equal(ours.array, 2 * VOXELS - 1024)
    for index in np.diag([6, 5, 4]).tolist():
        np.testing.assert_allclose(
            ours.grid.to_world(index) * LPS, theirs.TransformIndexToPhysicalPoint(index), atol=1e-3
        )


def test_a_tilted_gantry_gives_a_sheared_grid(tmp_path):
    write_series(tmp_path, axes=np.array([[1, 0, 0], [0, 0.96, 0.28], [0, -0.28, 0.96]]), across=[0, 0, 2])
    np.testing.assert_allclose(read_image(tmp_path).grid.to_world([1, 5, 4]) * LPS, [6.1, -7 + 3.84, 17 - 1.12])


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_compressed_slices_are_decoded(tmp_path, compressor):
    sitk, voxels = pytest.importorskip("SimpleITK"), np.tile(VOXELS, (6, 7, 1))
    for file in write_series(tmp_path, voxels, RescaleSlope=1, RescaleIntercept=0):
        (writer := sitk.ImageFileWriter()).KeepOriginalImageUIDOn()
        writer.SetImageIO("GDCMImageIO")
        writer.SetCompressor(compressor)
        writer.Execute(sitk.ReadImage(str(file), imageIO="GDCMImageIO"), str(file), True, -1)
        one = pydicom.dcmread(file)
        assert one.file_meta.TransferSyntaxUID.is_compressed
        one.RescaleSlope, one.RescaleIntercept = 2, -1024
        one.save_as(file)
    np.testing.assert_array_equal(read_image(tmp_path).array, 2 * voxels - 1024)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder, files: files[2].unlink(), "slice is missing"),
        (lambda folder, files: write_series(folder, prefix="b"), "2 DICOM series, of 5, 5 files"),
        (lambda folder, files: changed(files[1], ImagePositionPatient=[5, -7, 9]), "several DICOM slices lie at one"),
        (lambda folder, files: changed(files[1], ImagePositionPatient=None), "do not say where they lie"),
        (lambda folder, files: write_series(folder, NumberOfFrames=2), "truncated"),
        (lambda folder, files: write_series(folder, PixelSpacing=None), "PixelSpacing is missing"),
        (lambda folder, files: files[0].write_bytes(files[0].read_bytes()[:-20]), "truncated"),
        (lambda folder, files: files[0].write_bytes(files[0].read_bytes()[:400]), "truncated"),
        (lambda folder, files: (folder / "last.dcm").touch(), "file 6 of 6.*truncated"),
        (lambda folder, files: [file.unlink() for file in files], "no DICOM images"),
    ],
)
def test_a_folder_that_is_not_one_volume_is_refused_with_the_cause(tmp_path, spoil, message):
    spoil(tmp_path, write_series(tmp_path))
    with pytest.raises(InputError, match=message):
        read_image(tmp_path)


def test_folders_are_registered_and_applied_and_nothing_of_the_patient_is_kept(tmp_path, lddmm):
    fixed, moving, out = tmp_path / "fixed", tmp_path / "moving", tmp_path / "out"
    for folder, image in zip((fixed, moving), pair(3), strict=True):
        write_series(folder, (1000 * image.array).astype(np.int16), np.eye(3), [0, 0.2, 1], RescaleIntercept=0)
    assert lddmm("register", fixed, moving, "-o", out, "--preset", "fast", "--report").returncode == 0
    assert lddmm("apply", out, moving, "--reference", fixed, "-o", tmp_path / "again.nii").returncode == 0
    target, start, again = (read_image(path) for path in (fixed, moving, tmp_path / "again.nii"))
    assert again.grid.matches(target.grid)
    assert np.abs(again.array - target.array).mean() < np.abs(start.array - target.array).mean() / 2
    written = b"".join(file.read_bytes() for file in out.rglob("*") if file.is_file())
    assert b"<html" in written and not any(value[:7].encode() in written for value in PRIVATE.values())


def test_a_batch_of_folders_notices_new_voxels_and_keeps_nothing_of_the_patient(tmp_path, lddmm, here):
    def write(name, image):
        voxels = (1000 * image.array).astype(np.int16)
        return write_series(tmp_path / name, voxels, np.eye(3), prefix="QUILL_ZEBULON.CT.QX4471.", RescaleIntercept=0)

    fixed, moving = pair(3)
    write("a", fixed), write("b", moving)
    damaged = write("c", moving)[3]
    damaged.write_bytes(damaged.read_bytes()[:-100])
    (table := tmp_path / "pairs.csv").write_text("name,fixed,moving\nwhole,a,b/\ndamaged,a,c\n")
    command = "batch", table, "-o", tmp_path / "out", "--preset", "fast", "--report"
    done = lddmm(*command)
    assert "1 registered, 0 already finished, 1 failed" in done.stdout
    assert f"file {sorted(damaged.parent.iterdir()).index(damaged) + 1} of 28" in done.stderr
    written = b"".join(file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()).lower()
    assert b"<html" in written and not any(value[:7].lower().encode() in written for value in PRIVATE.values())
    write("b", moving)  # other identifiers, as after anonymising
    assert "0 registered, 1 already finished" in lddmm(*command).stdout
    write("b", fixed)
    assert "1 registered, 0 already finished" in lddmm(*command).stdout


def test_an_atlas_is_built_from_folders(tmp_path, lddmm, here):
    for name, image in zip("ab", pair(3), strict=True):
        write_series(tmp_path / name, (1000 * image.array).astype(np.int16), np.eye(3))
    done = lddmm("atlas", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "out", "--rounds", 1, "--preset", "fast")
    assert done.returncode == 0, done.stderr
    assert read_image(tmp_path / "out" / "template.nii.gz").grid.matches(read_image(tmp_path / "a").grid)


def test_the_command_reads_dicom_although_it_keeps_pydicom_from_nibabel(tmp_path):
    (tmp_path / "empty").mkdir()
    words = "register", tmp_path / "empty", tmp_path / "empty", "-o", tmp_path / "out"
    done = subprocess.run([sys.executable, "-m", "lddmm_torch", *words], capture_output=True, text=True)
    assert done.returncode == 2 and "DICOM" in done.stderr and "import" not in done.stderr
