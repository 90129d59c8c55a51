import json

import numpy as np
import pytest
from file_cases import LPS, quick
from hypothesis import given
from hypothesis import strategies as st

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.meshes.files import MESH_SUFFIXES, Mesh, read_mesh, read_mesh_file, write_mesh
from lddmm_torch.io.points.files import read_image_points, read_point_file, read_points
from lddmm_torch.io.text.tables import read_table, write_table

POINTS = np.array([[1.5, -2, 3], [4, 5.25, 1006]])
MARKUPS = {
    "coordinateSystem": "LPS",
    "controlPoints": [{"label": "tip", "position": p} for p in (POINTS * LPS).tolist()],
}
FILES = {
    "bare.csv": "1.5,-2,3\n4,5.25,1006",
    "named.csv": 'Z (mm),Label, X (mm) ,Y (mm)\n3,"tip, left",1.5,-2\n1006,#2,4,5.25\n',
    "german.csv": "Messung 3;;\r\n;;\r\nx;y;z\r\n1,5;−2;3\r\n\r\n4;5,25;1.006,0\r\n;;\r\n",
    "bare-german.csv": "1,5;-2;3\n4;5,25;1006\n",
    "stated.csv": "sep=|\nx|y|z\n1.5|-2|3\n4|5.25|1006\n",
    "quoted.csv": 'x,y,z\r"1,5",-2,3\r4,"5,25",1006\r',
    "counted.csv": ",a,b,c\n0,1.5,-2,3\n1,4,5.25,1006\n",
    "units.csv": "```csv\nx,y,z\nmm,mm,mm\n1.5,-2,3\n4,5.25,1006\n```\n",
    "commented.csv": "# x y z\n1.5,-2,3\n4,5.25,1006\n",
    "spaces.txt": "# by hand\n  1.5   -2 3\n 4 5.25 1.006e3 \n",
    "numpy.txt": "# x y z\n1.5 -2 3\n4 5.25 1006\n",
    "words.tsv": "Name\tCentroid X mm\tCentroid Y mm\tCentroid Z mm\ntip\t1.5\t-2\t3\nb\t4\t5.25\t1006\n",
    "tabs.txt": "name\tx\ty\tz\nleft tip\t1.5\t-2\t3\nb\t4\t5.25\t1006\n",
    "ants.csv": "x,y,z,t,label\n-1.5,2,3,0,tip\n-4,-5.25,1006,0,b\n",
    "slicer.csv": "label,l,p,s\ntip,-1.5,2,3\nb,-4,-5.25,1006\n",
    "old.fcsv": "# CoordinateSystem = 0\n# columns = id,x,y,z,label\na,1.5,-2,3,tip\r,2\nb,4,5.25,1006,b\r,2\n",
    "new.fcsv": '# CoordinateSystem = LPS\n# columns = id,x,y,z,label\n1,-1.5,2,3,"tip, left"\n2,-4,-5.25,1006,\n',
    "a.mrk.json": json.dumps({"markups": [MARKUPS]}),
    "elastix.pts": "point\n2\n-1.5 2 3\n-4 -5.25 1006\n",
    "a.tps": "lm3=2\n3 -4 6\n8 10,5 2012\nCURVES=1\nPOINTS=1\n7 7 7\nID=tip\nSCALE=0,5\n",
}


def saved(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("name", FILES)
@pytest.mark.filterwarnings("error")
def test_every_spelling_gives_the_same_points(tmp_path, name):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        np.testing.assert_array_equal(read_points(saved(tmp_path, name, FILES[name], encoding)), POINTS)


@pytest.mark.parametrize("name", FILES)
def test_moved_points_are_written_back_with_all_else_kept(tmp_path, name):
    file = read_point_file(saved(tmp_path, name, FILES[name]))
    file.write(file.in_world() + np.array([0.125, 20, -30]), output := tmp_path / f"moved-{name}")
    np.testing.assert_allclose(read_points(output) - POINTS, [[0.125, 20, -30]] * 2)
    assert output.read_text().count("tip") == FILES[name].count("tip")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", 'x,y\n"1,234",2\n', "line 2: '1,234' is ambiguous"),
        ("a.csv", "x;y\n1,5;2.5\n", "decimal comma, but"),
        ("a.csv", "x,y\n1,5,2,5\n", "line 2 has more cells"),
        ("a.csv", "x,y\n1,2\n3\n", "line 3 lacks a coordinate"),
        ("a.csv", "7\t\n1,2\n3,4\n", "announces|lacks"),
        ("a.csv", "x,y\n1,two\n", "'two' is not a number"),
        ("a.csv", "x,y,X\n1,2,3\n", "more than one column"),
        ("a.csv", "#DIV/0!,2\n3,4\n5,6\n", "line 1: '#DIV/0!' is not a number"),
        ("a.csv", "1,2-\n3,4\n5,6-\n", "line 1: '2-' is not a number"),
        ("a.csv", "x,y\n", "no points"),
        ("a.csv", "1,2,3,4\n", "4 column"),
        ("a.csv", "x,y\n1,2\nNA,NA\n", "point 2 is missing"),
        ("a.txt", "point\n3\n1 2\n", "announces 3 points but holds 1"),
        ("a.tps", "LM=2\n1 2\nID=a\n", "fewer points"),
        ("a.tps", "LM=1\n1 2\n3 4\n", "outside the points"),
        ("a.tps", "LM=1\n1 2\nLM=2\n1 2\n3 4\n", "from 1 to 2 landmarks"),
        ("a.mrk.json", "[" * 100_000, "damaged"),
    ],
    ids=lambda value: value[:20],
)
def test_doubtful_files_are_refused_with_the_cause(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"^{tmp_path / name}: .*({message})"):
        read_points(saved(tmp_path, name, text))


def test_specimens_with_gaps_are_left_out_but_written_back(tmp_path):
    path = saved(tmp_path, "a.tps", "LM=2\n1 -2\n3 4\nLM=2\n-1 -1\n3 4\n")
    with pytest.warns(InputWarning, match="point 1 of specimen 2"):
        assert read_points(path).tolist() == [[[1, -2], [3, 4]]]
    file = read_point_file(path)
    file.write(file.in_world() + 1, path)
    assert path.read_text() == "LM=2\n2 -1\n4 5\nLM=2\n-1 -1\n4 5\n"


def test_a_row_of_totals_is_not_a_point(tmp_path):
    with pytest.warns(InputWarning, match="line 4 is taken as a row of totals"):
        assert read_points(saved(tmp_path, "a.csv", "name,x,y\na,1,2\nb,3,4\nTotal,4,6\n")).tolist() == [[1, 2], [3, 4]]


def test_a_spoilt_third_coordinate_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(InputWarning, match="taken as 2D, because column 3 holds text"):
        read_points(saved(tmp_path, "a.csv", "1,2,(3)\n4,5,6\n7,8,(9)\n"))


def test_arrays_are_read_but_pickles_are_not(tmp_path):
    np.save(tmp_path / "a.npy", [POINTS, 2 * POINTS])
    np.testing.assert_array_equal(read_points(tmp_path / "a.npy"), [POINTS, 2 * POINTS])
    np.save(tmp_path / "a.npy", POINTS.astype(object))
    with pytest.raises(InputError, match="Python objects"):
        read_points(tmp_path / "a.npy")


def test_points_on_an_image_come_into_its_world(tmp_path):
    grid = Grid.regular((9, 9), [2, 3])
    assert read_image_points(saved(tmp_path, "a.txt", "index\n1\n1 2\n"), grid).tolist() == [[2, 6]]
    assert read_image_points(saved(tmp_path, "a.csv", "x,y,z,t\n1,2,0,0\n"), grid).tolist() == [[-1, -2]]
    with pytest.warns(InputWarning, match="taken as LPS"):
        assert read_image_points(saved(tmp_path, "a.csv", "1,2,3\n"), Grid.regular((3, 3, 3))).tolist() == [[-1, -2, 3]]


@quick
@given(st.sampled_from(list(FILES)), st.integers(0, 60), st.integers(0, 9), st.text(',;"\n\t #=-.1ex', max_size=5))
@pytest.mark.filterwarnings("ignore")
def test_an_edited_file_is_read_or_refused(tmp_path, name, start, length, insertion):
    path = saved(tmp_path, name, FILES[name][:start] + insertion + FILES[name][start + length :])
    try:
        assert np.isfinite(read_points(path)).all()
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)


@quick
@given(st.lists(st.tuples(*[st.text("ab é,;\"'=+-@|\n", min_size=1).map(str.strip).filter(bool)] * 2), min_size=1))
def test_text_survives_a_table_and_is_never_a_formula(tmp_path, rows):
    write_table(tmp_path / "a.csv", ["Fixed image", "moving"], rows)
    table = read_table(tmp_path / "a.csv", columns=["fixed_image", "moving"])
    assert table.records() == [{"fixed_image": fixed, "moving": moving} for fixed, moving in rows]


def test_formulas_are_defused_but_numbers_are_not(tmp_path):
    write_table(tmp_path / "a.csv", [], [["=1+1", "@a", "-b", -2.5, "-3", None]])
    assert (tmp_path / "a.csv").read_text() == "'=1+1,'@a,'-b,-2.5,-3,\n"


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read_table(saved(tmp_path, "a.csv", "a,b\nJosé,1\n", "cp1252")).rows == (("José", "1"),)


SURFACE = Mesh([[0, 0, 0], [1, 0, 0], [0, 1.5, 0], [0, 0, 2]], [[0, 1, 2], [0, 3, 1]])


@pytest.mark.parametrize("suffix", MESH_SUFFIXES)
def test_meshes_are_written_moved_and_read_back(tmp_path, suffix):
    write_mesh(SURFACE, path := tmp_path / f"a{suffix}")
    read_mesh_file(path).write(read_mesh(path).points + 1, path)
    moved = read_mesh(path)
    np.testing.assert_array_equal(moved.points[moved.cells], SURFACE.points[SURFACE.cells] + 1)


@pytest.mark.parametrize("suffix", MESH_SUFFIXES)
@pytest.mark.filterwarnings("ignore")
def test_a_mesh_cut_anywhere_is_read_or_refused(tmp_path, suffix):
    write_mesh(SURFACE, path := tmp_path / f"a{suffix}")
    content, refused = path.read_bytes(), 0
    for length in range(0, len(content), 1 + len(content) // 60):
        path.write_bytes(content[:length])
        try:
            assert len(read_mesh(path).cells) <= 2
        except InputError:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [3, 5])
def test_polydata_of_every_vintage_keeps_its_attributes(tmp_path, binary, version):
    def block(heading, values, dtype):
        numbers = np.array(values, dtype).tobytes() if binary else " ".join(map(str, values)).encode()
        return f"{heading}\n".encode() + numbers + b"\n"

    content = f"# vtk DataFile Version {version}.1\nSPACE=LPS\n{'BINARY' if binary else 'ASCII'}\n".encode()
    content += block("DATASET POLYDATA\nPOINTS 4 float", SURFACE.points.ravel(), ">f4")
    if version == 3:
        content += block("POLYGONS 1 5", [4, 0, 1, 2, 3], ">i4")
    else:
        content += block("POLYGONS 2 4\nOFFSETS vtktypeint64", [0, 4], ">i8")
        content += block("CONNECTIVITY vtktypeint64", [0, 1, 2, 3], ">i8")
    attributes = block("POINT_DATA 4\nSCALARS depth float\nLOOKUP_TABLE default", [1, 2, 3, 4], ">f4")
    (path := tmp_path / "a.vtk").write_bytes(content + attributes)
    file = read_mesh_file(path)
    file.write(file.in_world() + 1, path)
    np.testing.assert_array_equal(read_mesh(path).points, SURFACE.points + LPS)
    assert read_mesh(path).cells.tolist() == [[0, 1, 2], [0, 2, 3]]
    assert path.read_bytes().endswith(attributes)


def test_a_planar_curve_is_2d(tmp_path):
    write_mesh(curve := Mesh(POINTS[:, :2], [[0, 1]]), tmp_path / "a.vtk")
    np.testing.assert_array_equal(read_mesh(tmp_path / "a.vtk").points, curve.points)


@pytest.mark.filterwarnings("ignore")
def test_real_landmarks_and_meshes_survive_rewriting(data, tmp_path):
    landmarks, meshes = list(data.glob("landmark-files/*/*")), list(data.glob("meshes-deformetrica/*.vtk"))
    assert landmarks and meshes
    for path in landmarks + meshes:
        read = read_mesh_file if path in meshes else read_point_file
        read(path).write(read(path).in_world() + 0.5, tmp_path / path.name)
        np.testing.assert_allclose(read(tmp_path / path.name).in_world(), read(path).in_world() + 0.5, atol=1e-6)
        assert len(read_mesh(path).cells) > 100 if path in meshes else read_points(path).shape[-2] >= 5
