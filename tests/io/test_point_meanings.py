"""What the numbers in a file of points mean: their order, unit and origin, and whether they count at all."""

import os
import zipfile

import numpy as np
import pytest
import tifffile
from file_cases import LPS, save_nifti
from PIL import Image as pillow

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.io.images.files import read_header
from lddmm_torch.io.points.files import read_image_points, read_point_file, read_points, write_points
from lddmm_torch.io.text.tables import read_table, write_table


@pytest.fixture
def moved(tmp_path, lddmm):
    """The text of a file after its points have gone by an LPS shift."""

    def run(text, shift, *options, name="a.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        np.savetxt(tmp_path / "shift.txt", homogeneous(np.eye(len(shift)), -LPS[: len(shift)] * shift))
        done = lddmm("apply", tmp_path / "shift.txt", tmp_path / name, "-o", tmp_path / f"moved-{name}", *options)
        assert done.returncode == 0, done.stderr
        return (tmp_path / f"moved-{name}").read_text(encoding="utf-8")

    return run


def picture(path, width=60, height=40):
    pillow.new("L", (width, height)).save(path)
    return path


@pytest.mark.parametrize(
    ("header", "before", "after"),
    [
        ("row,col", "10,20", "11,23"),
        ("Cells,second day\nindex,row,col", "0,10,20", "0,11,23"),
        ("Column,Row", "20,10", "23,11"),
        ("index,axis-0,axis-1", "0,10,20", "0,11,23"),
        ("label,area,centroid-0,centroid-1", "1,9,10,20", "1,9,11,23"),
        ("y_px,x_px", "10,20", "11,23"),
        ("index,axis-0,axis-1,axis-2", "0,5,10,20", "0,7,11,23"),
        ("plane,row,col", "5,10,20", "7,11,23"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_rows_and_columns_are_told_apart(moved, header, before, after):
    shift = [3, 1, 2] if "5" in before else [3, 1]
    assert moved(f"{header}\n{before}\n", shift) == f"{header}\n{after}\n"


@pytest.mark.parametrize(
    ("header", "after"),
    [
        ("x (um),y (um)", "-2000"),
        ("X [µm],Y [μm]", "-2000"),
        ("x_microns,y_microns", "-2000"),
        ("Centroid X µm,Centroid Y µm", "-2000"),
        ("x,y\num,um", "-2000"),
        ("x (um),y (um)\n-,-", "-2000"),
        ("x（um）,y（um）", "-2000"),
        ("x/cm,y/cm", "999.7"),
        ("x (in m),y (in m)", "999.997"),
        ("x (mm),y (mm)", "997"),
        ("x (RAS),y (RAS)", "1003"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_units_are_converted_there_and_back(moved, header, after):
    assert moved(f"{header}\n1000,5\n", [-3, 0]) == f"{header}\n{after},5\n"


def test_doubtful_units_are_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("x (ell),y (ell)\n1,2\n")
    with pytest.warns(InputWarning, match="'ell' is not known"):
        read_points(path)
    path.write_text("x (um),y (um)\n1,2\n")
    with pytest.warns(InputWarning, match="the picture states no pixel size"):
        read_image_points(path, read_header(picture(tmp_path / "a.png")).grid)
    path.write_text("x (um),y (um)\nmm,mm\n1,2\n")
    with pytest.raises(InputError, match="state different units"):
        read_points(path)
    path.write_text("x (px),y (um)\n1,2\n")
    with pytest.raises(InputError, match="some coordinates are in pixels"):
        read_points(path)


def test_pixels_count_in_the_images_at_both_ends(moved, tmp_path):
    fine, coarse = (save_nifti(tmp_path / f"{s}.nii", np.ones((9, 9)), np.diag([-s, -s, 1, 1])) for s in (2.0, 4.0))
    with pytest.warns(InputWarning, match="first stored axis"):
        assert moved("x (px),y (px)\n4,6\n", [4, 0], "--reference", fine, "--destination", coarse).endswith("\n3,3\n")


def test_bare_points_on_a_calibrated_picture_are_its_pixels(moved, tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.ones((40, 60), np.uint8), imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    with pytest.warns(InputWarning, match="taken as pixels"):
        assert moved("x,y\n10,20\n", [0.003, 0], "--reference", path) == "x,y\n16,20\n"


@pytest.mark.parametrize("scale", ["", "SCALE=0.1\n"])
@pytest.mark.parametrize(
    ("shift", "height", "after"), [([0, 3], 40, "20 26"), ([3, 0], 40, "23 29"), ([0, 0], 50, "20 39")]
)
def test_tpsdig_counts_pixels_from_the_bottom(moved, tmp_path, scale, shift, height, after):
    images = "--reference", picture(tmp_path / "a.png"), "--destination", picture(tmp_path / "b.png", height=height)
    assert moved(f"LM=1\n20 29\n{scale}", shift, *images, name="a.tps") == f"LM=1\n{after}\n{scale}"
    np.testing.assert_allclose(read_image_points(tmp_path / "a.tps", read_header(images[1]).grid), [[-20, -10]])


def test_tpsdig_without_its_picture_is_warned_of(moved):
    with pytest.warns(InputWarning, match="from the bottom"):
        moved("LM=1\n20 29\n", [0, 3], name="a.tps")


@pytest.mark.parametrize(
    ("name", "start", "placed", "skipped"),
    [
        ("a.csv", "label,l,p,s,defined", "A,{},2,3,1", "B,0,0,0,0"),
        ("a.fcsv", "# CoordinateSystem = LPS", "a,{},2,3,0,0,0,1,1,1,0,A,,,2,0", "b,0,0,0,0,0,0,1,1,1,0,B,,,3,0"),
    ],
)
def test_a_point_that_slicer_skipped_is_missing(moved, tmp_path, name, start, placed, skipped):
    text = f"{start}\n{placed}\n{skipped}\n"
    assert moved(text.format(1), [3, 0, 0], name=name) == text.format(4)
    with pytest.raises(InputError, match="point 2 is missing"):
        read_points(tmp_path / name)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("frame", "signs"), [("ras", np.ones(3)), ("lps", LPS), (None, np.ones(3))])
def test_written_points_state_their_frame(tmp_path, ndim, frame, signs):
    write_points(points := np.array([[1.0, 2, 3]])[:, :ndim], path := tmp_path / "a.csv", frame)
    assert read_point_file(path).frame == frame
    np.testing.assert_array_equal(read_points(path), points * signs[:ndim])


@pytest.mark.parametrize("name", ["a.xlsx", "a.ods", "renamed.csv"])
def test_a_spreadsheet_is_told_to_become_csv(tmp_path, lddmm, name):
    with zipfile.ZipFile(path := tmp_path / name, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
    np.savetxt(tmp_path / "still.txt", np.eye(3))
    for command in (["apply", tmp_path / "still.txt", path], ["batch", path]):
        done = lddmm(*command, "-o", tmp_path / "out.csv")
        assert done.returncode == 2 and "save the sheet as CSV" in done.stderr


@pytest.mark.parametrize("below", ["", "\n", "\nc,d,ok\n", '\nc,d,"redo\ne,f,ok\n', '\nc,d,"fine"\n'])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_quote_left_open_is_refused(tmp_path, below, delimiter):
    (path := tmp_path / "a.csv").write_text(f'fixed,moving,note\na,b,"redo{below}'.replace(",", delimiter))
    with pytest.raises(InputError, match="line 2 opens a quote"):
        read_table(path, columns=["fixed", "moving"])


def test_ditto_marks_that_join_rows_are_warned_of(tmp_path):
    (path := tmp_path / "a.csv").write_text('x,y,note\n1,2,"\n3,4,"\n')
    with pytest.warns(InputWarning, match="one row of lines 2 to 3"):
        read_points(path)


@pytest.mark.parametrize(
    ("text", "line"),
    [("name,fixed,moving\n#a1,a,b\nc,d,e\n", 2), ("name,x,y\nb,3,4\n#a1,1,2\n", 3), ("#a1 1 2\nb 3 4\n", 1)],
)
def test_a_row_that_looks_like_a_comment_is_warned_of(tmp_path, text, line):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.warns(InputWarning, match=f"skipped line {line} as a comment"):
        assert len(read_table(path).rows) == 1


@pytest.mark.filterwarnings("error")
def test_true_comments_and_notes_of_several_lines_pass_in_silence(tmp_path):
    (path := tmp_path / "a.csv").write_text('x,y,note\n# second day, after lunch\n1,2,"tip,\nleft"\n3,4,5" nail\n')
    assert read_points(path).tolist() == [[1, 2], [3, 4]]


def test_a_file_name_that_is_not_utf8_leaves_the_table_readable(tmp_path):
    write_table(path := tmp_path / "a.csv", ["fixed"], [[os.fsdecode(b"caf\xe9/a.nii")], ["café"]])
    assert path.read_text(encoding="utf-8") == "fixed\ncaf\\xe9/a.nii\ncafé\n"
