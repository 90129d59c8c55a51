"""Meshes as VTK, 3D Slicer and FreeSurfer write them, with VTK's readers as the judge of what we write."""

import struct

import nibabel as nib
import numpy as np
import pytest
from file_cases import LPS

from lddmm_torch.errors import InputWarning
from lddmm_torch.io.meshes.files import MESH_SUFFIXES, Mesh, read_mesh, read_mesh_file, write_mesh

SURFACE = Mesh([[1, 0, 0], [2, 0, 0], [1, 1.5, 0], [2, 1.5, 2]], [[0, 1, 2], [2, 1, 3]])
VERTICES = "v 1 0 0\nv 2 0 0\nv 1 1.5 0\nv 2 1.5 2\n"
LINE, STRIP = 4, 6


@pytest.fixture(scope="module")
def vtk():
    return pytest.importorskip("vtk")


def by_vtk(vtk, path):
    """The data set, its points, and the type and corners of each cell."""
    kinds = {".vtu": "XMLUnstructuredGrid", ".vtk": "DataSet", ".obj": "OBJ", ".ply": "PLY", ".stl": "STL"}
    reader = getattr(vtk, f"vtk{kinds[path.suffix]}Reader")()
    reader.SetFileName(str(path))
    reader.Update()
    data, cells = reader.GetOutput(), []
    for cell in map(data.GetCell, range(data.GetNumberOfCells())):
        cells.append((cell.GetCellType(), [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]))
    return data, np.array([data.GetPoint(i) for i in range(data.GetNumberOfPoints())]), cells


def grid_of(vtk, kind, points=SURFACE.points):
    grid, stored, depth = vtk.vtkUnstructuredGrid(), vtk.vtkPoints(), vtk.vtkFloatArray()
    for point in points:
        stored.InsertNextPoint(point)
        depth.InsertNextValue(point[2])
    depth.SetName("depth")
    grid.SetPoints(stored)
    grid.GetPointData().AddArray(depth)
    grid.InsertNextCell(kind, 4, [0, 1, 2, 3])
    return grid


def save(writer, data, path, *settings):
    for setting in settings:
        getattr(writer, setting)()
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


def shifted(path):
    file = read_mesh_file(path)
    file.write(file.in_world() + 1, output := path.with_stem("moved"))
    return output


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize(
    "settings",
    [
        ["SetDataModeToAscii"],
        ["SetDataModeToBinary"],
        ["SetDataModeToBinary", "SetHeaderTypeToUInt64", "SetByteOrderToBigEndian"],
        ["SetDataModeToAppended"],
        ["SetDataModeToAppended", "EncodeAppendedDataOff"],
    ],
    ids="-".join,
)
def test_a_vtu_is_read_and_kept_however_it_is_packed(vtk, tmp_path, compressor, settings):
    points = np.vstack([SURFACE.points, np.random.default_rng(0).integers(0, 99, (6000, 3))])  # several blocks
    grid, space = grid_of(vtk, STRIP, points), vtk.vtkStringArray()
    space.SetName("SPACE")
    space.InsertNextValue("LPS")
    grid.GetFieldData().AddArray(space)
    writer = vtk.vtkXMLUnstructuredGridWriter()
    path = save(writer, grid, tmp_path / "a.vtu", f"SetCompressorTypeTo{compressor}", *settings)
    assert read_mesh(path).cells.tolist() == SURFACE.cells.tolist()
    data, moved, cells = by_vtk(vtk, shifted(path))
    np.testing.assert_array_equal(moved, points + LPS)
    assert cells == [(STRIP, [0, 1, 2, 3])]
    assert data.GetPointData().GetArray("depth").GetValue(6003) == points[-1, 2]
    assert data.GetFieldData().GetAbstractArray("SPACE").GetValue(0) == "LPS"


@pytest.mark.parametrize(("kind", "expected"), [(STRIP, SURFACE.cells.tolist()), (LINE, [[0, 1], [1, 2], [2, 3]])])
@pytest.mark.parametrize("form", ["xml", "ASCII 42", "Binary 42", "ASCII 51", "Binary 51"])
def test_strips_and_polylines_stay_what_they_are(vtk, tmp_path, kind, expected, form):
    if form == "xml":
        path = save(vtk.vtkXMLUnstructuredGridWriter(), grid_of(vtk, kind), tmp_path / "a.vtu")
    else:
        (writer := vtk.vtkUnstructuredGridWriter()).SetFileVersion(int(form[-2:]))
        path = save(writer, grid_of(vtk, kind), tmp_path / "a.vtk", f"SetFileTypeTo{form[:-3]}")
    assert read_mesh(path).cells.tolist() == expected
    _, moved, cells = by_vtk(vtk, shifted(path))
    np.testing.assert_array_equal(moved, SURFACE.points + 1)
    assert cells == [(kind, [0, 1, 2, 3])]


@pytest.mark.parametrize(
    "text",
    [
        VERTICES + "vn 0 0 1\nf 1//1 2//1 3//1\nf 3//1 2//1 4//1\n",
        VERTICES + "vt 0 0\n" * 7 + "vn 0 0 1\nf 1/1/1 2/7/1 3/2/1\nf 3/2/1 2/7/1 4/3/1\n",
        VERTICES.replace("\n", " 0.5 0.25 1\n") + "f 1 2 3\nf 3 2 4\n",
        "v 1 0 0\nv 2 0 0\nv 1 1.5 0\nf -3 -2 -1\nv 2 1.5 2\nf -2 -3 -1\n",
        VERTICES + "g skin\nusemtl skin\nf 1 2 \\\n3\nf 3 2 4\nl 1 4 2\n",
    ],
    ids=["one normal", "spare textures", "colours", "from the end", "groups and lines"],
)
def test_an_obj_keeps_all_but_its_normals(vtk, tmp_path, text):
    (path := tmp_path / "a.obj").write_text(text)
    np.testing.assert_array_equal(read_mesh(path).points, SURFACE.points)
    np.testing.assert_array_equal(read_mesh(path).cells, SURFACE.cells)
    (_, before, cells), (_, after, kept) = by_vtk(vtk, path), by_vtk(vtk, output := shifted(path))
    assert [(before[corners] + 1).tolist() for _, corners in cells] == [after[corners].tolist() for _, corners in kept]
    assert all(output.read_text().count(part) == text.count(part) for part in ("vt ", "0.5 0.25 1", "skin", "/7"))
    assert "vn" not in output.read_text()


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_a_ply_keeps_its_colours_textures_and_edges(vtk, tmp_path, form):
    header = f"""ply|format {form} 1.0|comment TextureFile a.png|element vertex 4|property float x|property float y
        |property float z|property float nx|property uchar red|property uchar green|property uchar blue
        |element face 1|property list uchar int vertex_indices|property list uchar float texcoord
        |element edge 1|property int vertex1|property int vertex2|end_header"""
    rows = [("4f3B", *point, 1, 200, 9, 9) for point in SURFACE.points]
    rows += [("B4iB8f", 4, 0, 1, 3, 2, 8, *[0.5] * 8), ("2i", 0, 3)]
    order = ">" if "big" in form else "<"
    body = [
        (" ".join(map(str, row)) + "\n").encode() if form == "ascii" else struct.pack(order + kinds, *row)
        for kinds, *row in rows
    ]
    lines = "".join(line.strip() + "\n" for line in header.split("|"))
    (path := tmp_path / "a.ply").write_bytes(lines.encode() + b"".join(body))
    assert read_mesh(path).cells.tolist() == [[0, 1, 3], [0, 3, 2]]
    data, moved, cells = by_vtk(vtk, output := shifted(path))
    np.testing.assert_array_equal(moved, SURFACE.points + 1)
    assert (cells[0][1], data.GetPointData().GetScalars().GetTuple(3)) == ([0, 1, 3, 2], (200, 9, 9))
    assert b"".join(body[4:]) in output.read_bytes() and b"TextureFile a.png" in output.read_bytes()


def test_an_off_may_have_colours_and_polygons(tmp_path):
    rows = "".join(f"{x} {y} {z} 255 0 0 255\n" for x, y, z in SURFACE.points)
    (path := tmp_path / "a.off").write_text(f"COFF\n# scanned\n4 1 0\n{rows}4 0 1 3 2 9 9 9\n")
    moved = read_mesh(output := shifted(path))
    assert (moved.points.tolist(), moved.cells.tolist()) == ((SURFACE.points + 1).tolist(), [[0, 1, 3], [0, 3, 2]])
    assert output.read_text().count("255 0 0 255") == 4


@pytest.mark.parametrize("suffix", MESH_SUFFIXES)
@pytest.mark.parametrize(("frame", "signs"), [("ras", 1), ("lps", LPS)])
def test_a_stated_frame_outlives_rewriting(vtk, tmp_path, suffix, frame, signs):
    write_mesh(SURFACE, path := tmp_path / f"a{suffix}", frame)
    moved = read_mesh_file(output := shifted(path))
    assert moved.frame == ("ras" if suffix == ".gii" else frame)
    np.testing.assert_array_equal(moved.in_world(), SURFACE.points * signs + 1)
    assert suffix in (".gii", ".off") or len(by_vtk(vtk, output)[2]) == 2


@pytest.mark.parametrize("kind", ["STL", "PLY"])
@pytest.mark.parametrize("form", ["ASCII", "Binary"])
def test_the_mark_of_3d_slicer_is_kept(vtk, tmp_path, kind, form):
    write_mesh(SURFACE, tmp_path / "a.vtk")
    writer = getattr(vtk, f"vtk{kind}Writer")()
    (writer.SetHeader if kind == "STL" else writer.AddComment)("3D Slicer output. SPACE=RAS")
    path = save(writer, by_vtk(vtk, tmp_path / "a.vtk")[0], tmp_path / f"a.{kind.lower()}", f"SetFileTypeTo{form}")
    output = shifted(path)
    assert read_mesh_file(output).frame == "ras"
    np.testing.assert_array_equal(by_vtk(vtk, output)[1], SURFACE.points + 1)


def test_normals_that_are_copied_are_warned_of(vtk, tmp_path):
    grid = grid_of(vtk, STRIP)
    grid.GetPointData().SetNormals(grid.GetPoints().GetData())
    with pytest.warns(InputWarning, match="not turned"):
        shifted(save(vtk.vtkXMLUnstructuredGridWriter(), grid, tmp_path / "a.vtu"))


@pytest.mark.parametrize(
    ("space", "axes", "expected"),
    [
        (0, {}, [5.5, 0, 0]),
        (0, {"X_R": "-1", "Y_S": "-1", "Z_A": "1"}, [5.5, 0, 0]),
        (0, {"X_A": "-1", "Y_S": "-1", "Z_R": "-1"}, [5, 0.5, 0]),
        (1, {}, [0.5, 0, 0]),
    ],
    ids=["centre alone", "conformed", "turned", "already in the scanner's space"],
)
def test_a_freesurfer_surface_moves_in_the_scanners_space(tmp_path, lddmm, space, axes, expected):
    write_mesh(SURFACE, path := tmp_path / "a.gii")
    image = nib.load(path)
    image.darrays[0].meta.update({f"VolGeom{k}": v for k, v in ({"C_R": "10", "C_A": "0", "C_S": "0"} | axes).items()})
    image.darrays[0].coordsys.dataspace = space
    nib.save(image, path)
    np.savetxt(tmp_path / "double.txt", np.diag([2, 2, 2, 1]))
    output = tmp_path / "b.gii"
    assert lddmm("apply", tmp_path / "double.txt", path, "-o", output).returncode == 0
    vertices = nib.load(output).darrays[0]
    assert (vertices.data[0].tolist(), float(vertices.meta["VolGeomC_R"])) == (expected, 0)
    assert read_mesh(output).points[0].tolist() == expected
