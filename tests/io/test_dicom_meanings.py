"""DICOM as scanners and anonymisers leave it. Each file is read as the standard says, or named in a warning."""

import gzip
import shutil
import subprocess
import tracemalloc
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_cases import VOXELS, changed, item, write_series
from file_cases import LPS
from pydicom import uid

from lddmm_torch import InputError, InputWarning, read_image

pytestmark = pytest.mark.filterwarnings("error::lddmm_torch.InputWarning")
VALUES = 2 * VOXELS - 1024
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


def at_heights(folder, heights, voxels=None, **tags):
    voxels = np.broadcast_to(np.rint(10 * np.array(heights)), (7, 6, len(heights))) if voxels is None else voxels
    files = write_series(folder, voxels.astype(np.int16), np.eye(3), RescaleSlope=1, RescaleIntercept=0, **tags)
    for file, height in zip(files, heights, strict=True):
        changed(file, ImagePositionPatient=[0, 0, height])
    return files


@pytest.mark.parametrize("tags", [{"SOPInstanceUID": "1.2.3"}, {"SOPInstanceUID": "1.2.3", "InstanceNumber": 1}])
def test_slices_that_share_an_identifier_are_all_read(tmp_path, tags):
    write_series(tmp_path, **tags)
    np.testing.assert_array_equal(read_image(tmp_path).array, VALUES)


@pytest.mark.parametrize("size", [0, 100, 131, 132, 140, 200, 300, 420])
@pytest.mark.parametrize("name", ["IM5", "1.2.840.5", "Zebulon_Quill.dcm", "Zebulon_Quill"])
def test_a_truncated_last_slice_is_never_silent_and_never_named(tmp_path, size, name):
    last = write_series(tmp_path)[-1]
    last.rename(tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:size])
    with pytest.raises((InputError, InputWarning), match=r"file \d of 5.*truncated") as caught:
        read_image(tmp_path)
    assert "Zebulon" not in str(caught.value)


def test_signed_and_unsigned_slices_keep_their_values(tmp_path):
    files, expected = write_series(tmp_path, RescaleSlope=1, RescaleIntercept=0), VOXELS.astype(int)
    for number, value, dtype in (0, 60000, np.uint16), (3, -1000, np.int16):
        (one := pydicom.dcmread(files[number])).set_pixel_data(np.full((6, 7), value, dtype), "MONOCHROME2", 16)
        one.save_as(files[number])
        expected[..., number] = value
    np.testing.assert_array_equal(read_image(tmp_path).array, expected)


def test_a_modality_table_is_applied(tmp_path):
    table = (np.arange(2000) ** 1.4).astype("<u2")
    (lut := item()).add_new("LUTDescriptor", "US", [2000, 100, 16])
    lut.add_new("LUTData", "OW", table.tobytes())
    write_series(tmp_path, ModalityLUTSequence=[lut], RescaleSlope=None, RescaleIntercept=None)
    np.testing.assert_array_equal(read_image(tmp_path).array, table[(VOXELS - 100).clip(0, 1999)])


@pytest.mark.parametrize("heights", [[0, 2.5, 5, 7.5, 14.5, 21.5, 28.5], [0, 2, 4, 8, 12, 16], [0, 2.5, 5, 12]])
def test_uneven_slices_are_resampled_where_they_lie(tmp_path, heights):
    at_heights(tmp_path, heights)
    with pytest.warns(InputWarning, match="resampled"):
        image = read_image(tmp_path)
    np.testing.assert_allclose(image.array, 10 * image.grid.points()[..., 2], atol=1e-3)
    assert image.array.max() == 10 * heights[-1] and image.grid.spacing[2] < 1.1 * heights[1]


def test_rounded_positions_are_even(tmp_path):
    at_heights(tmp_path, (0.625 * np.arange(9)).round(1), np.tile(VOXELS, 2)[..., :9])
    image = read_image(tmp_path)
    assert image.grid.spacing[2] == pytest.approx(0.625) and (image.array[..., :5] == VOXELS).all()


@pytest.mark.parametrize(
    "tags",
    [
        {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], "SeriesInstanceUID": "1.2.3"},
        {"ImageOrientationPatient": None, "ImagePositionPatient": None},
    ],
)
def test_a_localiser_is_left_out_with_a_warning(tmp_path, tags):
    changed(shutil.copy(write_series(tmp_path)[0], tmp_path / "00"), SOPInstanceUID="1.2.4", **tags)
    with pytest.warns(InputWarning, match="1 of its 6 images are left out"):
        np.testing.assert_array_equal(read_image(tmp_path).array, VALUES)


@pytest.mark.parametrize("form", ["no preamble", "bare", "deflated", "big-endian"])
def test_every_encoding_gives_the_same_volume(tmp_path, form):
    for file in write_series(tmp_path):
        one = pydicom.dcmread(file)
        if form == "no preamble":
            file.write_bytes(file.read_bytes()[132:])
        elif form == "bare":
            pydicom.Dataset(one).save_as(file, implicit_vr=True, little_endian=True)
        elif form == "deflated":
            one.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
            one.save_as(file)
        else:
            one.PixelData, one.file_meta.TransferSyntaxUID = (
                one.pixel_array.byteswap().tobytes(),
                uid.ExplicitVRBigEndian,
            )
            pydicom.dcmwrite(file, one, implicit_vr=False, little_endian=False, force_encoding=True)
    np.testing.assert_array_equal(read_image(tmp_path).array, VALUES)
    assert read_image(tmp_path / "0").grid.shape == (7, 6)


@pytest.mark.parametrize("tag", [0xFFFCFFFC, 0x7FE00010, 0x00291010])
def test_a_deflated_slice_is_unpacked_no_further_than_it_needs(tmp_path, tag):
    one = pydicom.dcmread(file := write_series(tmp_path, VOXELS[..., :1])[0])
    one.add_new(tag, "OW", one.PixelData + bytes(80 << 20))
    one.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    one.save_as(file)
    tracemalloc.start()
    try:
        np.testing.assert_array_equal(read_image(file).array, VALUES[..., 0])
    except InputError as error:
        assert tag < 0x7FE00010 and "limit" in str(error)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 << 20


def test_several_slices_at_each_position_are_a_series_in_their_order(tmp_path):
    for time in 2, 0, 1:
        tags = {"SeriesInstanceUID": "1.2.3", "AcquisitionNumber": time, "RepetitionTime": 2000}
        write_series(tmp_path, VOXELS + time, prefix=str(-time), **tags)
    with pytest.warns(InputWarning, match="read as a series"):
        np.testing.assert_array_equal(read_image(tmp_path).array, VALUES[..., None] + [0, 2, 4])
        np.testing.assert_array_equal(read_image(tmp_path, volume=1).array, VALUES + 2)


def test_an_enhanced_file_is_the_volume_of_its_frames(tmp_path):
    slices = list(map(pydicom.dcmread, write_series(tmp_path / "apart")))
    one, order = pydicom.dcmread(slices[0].filename), [3, 1, 4, 0, 2]
    one.set_pixel_data(np.array([slices[n].pixel_array for n in order]), "MONOCHROME2", 16)
    shared = item(PixelMeasuresSequence=[item(PixelSpacing=one.PixelSpacing)])
    shared.PlaneOrientationSequence = [item(ImageOrientationPatient=one.ImageOrientationPatient)]
    one.SharedFunctionalGroupsSequence = [shared]
    one.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=slices[n].ImagePositionPatient)],
            PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=n)],
        )
        for n in order
    ]
    for key in "PixelSpacing", "ImageOrientationPatient", "ImagePositionPatient", "RescaleSlope", "RescaleIntercept":
        delattr(one, key)
    one.save_as(tmp_path / "one.dcm")
    image = read_image(tmp_path / "one.dcm")
    assert image.grid.matches(read_image(tmp_path / "apart").grid)
    np.testing.assert_array_equal(image.array, 2 * VOXELS + np.arange(5))


def test_a_radiograph_lies_as_a_picture_does(tmp_path):
    unplaced = dict.fromkeys(("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"))
    (file,) = write_series(tmp_path, VOXELS[..., :1], **unplaced, ImagerPixelSpacing=[0.2, 0.1])
    np.testing.assert_allclose(read_image(file).grid.to_world([3, 5]) * LPS[:2], [0.3, 1])
    changed(file, ImagerPixelSpacing=None)
    with pytest.warns(InputWarning, match="measured in pixels"):
        np.testing.assert_array_equal(read_image(file).array, VALUES[..., 0])


@pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "693_J2KI", "JPEG-lossy", "JPEGLSNearLossless_16", "MR_small_RLE", "MR_small_bigendian"),
        *("MR_small_jpeg_ls_lossless", "SC_rgb_jpeg_gdcm", "SC_ybr_full_422_uncompressed", "examples_palette"),
        "image_dfl",
    ],
)
def test_pydicoms_samples_have_the_values_that_itk_gives(name):
    warnings.filterwarnings("ignore", ".*no pixel size")
    sitk = pytest.importorskip("SimpleITK")
    theirs = sitk.GetArrayFromImage(sitk.ReadImage(SAMPLES / f"{name}.dcm"))[0].swapaxes(0, 1)
    np.testing.assert_array_equal(read_image(SAMPLES / f"{name}.dcm").array, theirs)


def test_a_dose_is_in_grays():
    stored, image = pydicom.dcmread(SAMPLES / "rtdose.dcm"), read_image(SAMPLES / "rtdose.dcm")
    np.testing.assert_allclose(image.array, stored.pixel_array.T * stored.DoseGridScaling)
    np.testing.assert_allclose(np.diff(stored.GridFrameOffsetVector), image.grid.spacing[2])


@pytest.mark.parametrize("name", ["siemens_dwi_1000", "philips_mprage"])
def test_a_mosaic_and_an_enhanced_file_lie_where_dcm2niix_puts_them(tmp_path, name):
    program = Path(pytest.importorskip("dcm2niix").bin)
    packed = Path(nib.__file__).parent / "nicom" / "tests" / "data" / f"{name}.dcm.gz"
    (file := tmp_path / "a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    blank = pydicom.dcmread(file)
    changed(file, PixelData=np.random.default_rng(0).integers(0, 999, len(blank.PixelData) // 2, "u2").tobytes())
    subprocess.run([program, "-f", "theirs", "-p", "n", "-o", tmp_path, tmp_path], check=True, capture_output=True)
    image, theirs = read_image(file), nib.as_closest_canonical(nib.load(tmp_path / "theirs.nii"))
    ours = nib.as_closest_canonical(nib.Nifti1Image(image.array, image.grid.affine))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    assert np.allclose(ours.dataobj, theirs.dataobj, rtol=1e-5)
