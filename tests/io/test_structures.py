"""RT structure sets of shapes whose insides are known."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from dicom_cases import item, write_series
from file_cases import LPS, rotation
from pydicom import uid

from lddmm_torch import read_image
from lddmm_torch.geometry.grid import apply_matrix, homogeneous

CENTRE, RADIUS, HOLE = np.array([25.0, 12, 33]), 14.0, 4.0  # LPS
MOTION = homogeneous(rotation(15), [0, 0, 0])
MOTION[:3, 3] = CENTRE * LPS - MOTION[:3, :3] @ (CENTRE * LPS) + [1, -2, 1.5]


def circle(radius, z):
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    points = np.column_stack([CENTRE[0] + radius * np.cos(angles), CENTRE[1] + radius * np.sin(angles), np.full(60, z)])
    return item(
        ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=60, ContourData=points.round(4).ravel().tolist()
    )


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A ball with a hole through it, a core that overlaps it, a marker, and an empty structure, on a CT."""
    monkeypatch.chdir(tmp_path)
    write_series(tmp_path / "ct", np.zeros((38, 50, 24), np.int16), np.eye(3), [0, 0, 2], FrameOfReferenceUID="1.2.9")
    heights = np.arange(21, 47, 2)
    ball = [circle(np.sqrt(RADIUS**2 - (z - CENTRE[2]) ** 2), z) for z in heights] + [circle(HOLE, z) for z in heights]
    marker = item(ContourGeometricType="POINT", NumberOfContourPoints=1, ContourData=CENTRE.tolist())
    drawn = {3: ("Ball", ball), 7: ("=Core", [circle(6, z) for z in (31, 33, 35)]), 8: ("Iso", [marker]), 9: ("No", [])}
    one = item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID="1.2.5", Modality="RTSTRUCT", PatientName="Atlas")
    one.StructureSetROISequence = [
        item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID="1.2.8") for n, (name, _) in drawn.items()
    ]
    one.ROIContourSequence = [item(ReferencedROINumber=n, ContourSequence=found) for n, (_, found) in drawn.items()]
    one.save_as("rs.dcm", implicit_vr=True, little_endian=True, enforce_file_format=True)
    np.savetxt("motion.txt", MOTION)


def assert_is_the_ball(image, matrix, slack):
    """Wherever a voxel is not within `slack` of its surface."""
    offsets = apply_matrix(matrix, image.grid.points()) * LPS - CENTRE
    depth = np.minimum(RADIUS - np.linalg.norm(offsets, axis=-1), np.linalg.norm(offsets[..., :2], axis=-1) - HOLE)
    assert (
        (image.array[depth > slack] > 0).all() and not image.array[depth < -slack].any() and (depth > slack).sum() > 500
    )


@pytest.mark.parametrize(("transform", "matrix", "slack"), [("identity", np.eye(4), 0.1), ("motion.txt", MOTION, 1.1)])
def test_contours_become_labels(files, lddmm, transform, matrix, slack):
    done = lddmm("apply", transform, "rs.dcm", "--reference", "ct", "--structure", "ball", "-o", "a.nii")
    assert done.returncode == 0, done.stderr
    assert_is_the_ball(read_image("a.nii"), matrix, slack)


def test_the_smaller_of_two_structures_wins_and_all_are_named(files, lddmm, tmp_path):
    with pytest.warns(UserWarning) as caught:
        assert lddmm("apply", "identity", "rs.dcm", "--reference", "ct", "-o", "a.nii").returncode == 0
    assert [str(warning.message).rpartition(": ")[2] for warning in caught] == ["Ball", "Iso, No"]
    labels = read_image("a.nii")
    assert (labels.array == 7).sum() * labels.grid.voxel_volume == pytest.approx(np.pi * 6**2 * 6, rel=0.03)
    assert (tmp_path / "a.nii.names.csv").read_text() == "label,name\n3,Ball\n7,'=Core\n8,Iso\n9,No\n"
    done = lddmm("apply", "identity", "rs.dcm", "--reference", "ct", "-o", "b.nii", "--structure", "bal")
    assert done.returncode == 2 and "did you mean 'Ball'" in done.stderr


def test_points_move_one_by_one_into_a_new_frame_of_reference(files, lddmm):
    assert lddmm("apply", "motion.txt", "rs.dcm", "-o", "a.dcm").returncode == 0
    before, after = pydicom.dcmread("rs.dcm"), pydicom.dcmread("a.dcm")
    for old, new in zip(before.ROIContourSequence, after.ROIContourSequence, strict=True):
        for one, other in zip(old.ContourSequence, new.ContourSequence, strict=True):
            back = apply_matrix(MOTION, np.reshape(other.ContourData, (-1, 3)) * LPS) * LPS
            np.testing.assert_allclose(back.ravel(), one.ContourData, atol=1e-3)
    assert after.SOPInstanceUID != "1.2.5" and after.StructureSetROISequence[0].ReferencedFrameOfReferenceUID != "1.2.8"
    assert lddmm("apply", "identity", "a.dcm", "--reference", "ct", "--structure", 3, "-o", "a.nii").returncode == 0
    assert_is_the_ball(read_image("a.nii"), MOTION, 1.1)


def test_contours_are_cut_by_the_slices_of_their_destination(files, lddmm, tmp_path):
    done = lddmm("apply", "motion.txt", "rs.dcm", "--destination", "ct", "--structure", "Ball", "-o", "a.dcm")
    assert done.returncode == 0, done.stderr
    slices = {one.SOPInstanceUID: one for one in map(pydicom.dcmread, (tmp_path / "ct").iterdir())}
    moved = pydicom.dcmread("a.dcm")
    assert (moved.FrameOfReferenceUID, moved.PatientID, len(moved.ROIContourSequence)) == ("1.2.9", "QX4471", 1)
    for contour in moved.ROIContourSequence[0].ContourSequence:
        image = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        np.testing.assert_allclose(contour.ContourData[2::3], image.ImagePositionPatient[2], atol=1e-4)
    assert lddmm("apply", "identity", "a.dcm", "--reference", "ct", "-o", "a.nii").returncode == 0
    assert_is_the_ball(ours := read_image("a.nii"), MOTION, 1.3)
    if shutil.which("plastimatch"):
        words = "plastimatch convert --input a.dcm --fixed a.nii --xor-contours --output-prefix p --prefix-format nii"
        subprocess.run(words.split(), check=True, capture_output=True)
        np.testing.assert_array_equal(read_image("p/Ball.nii").array > 0, ours.array > 0)
