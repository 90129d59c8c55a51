import json

import nibabel as nib
import numpy as np
import pytest
from file_cases import LPS, assert_same_image, centred_grid, itk_field, itk_resample, make_result, save_nifti, texture
from PIL import Image as pillow
from scipy.ndimage import binary_dilation

from lddmm_torch.errors import InputWarning
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.files import read_image, write_image
from lddmm_torch.io.meshes.files import Mesh, read_mesh, write_mesh
from lddmm_torch.io.points.files import read_points
from lddmm_torch.transforms.slices import as_volume, grid_from_header

PLANES = {
    "axial": np.array([[-1.0, 0, 0], [0, 1.2, 0], [0, 0, 3]]),
    "coronal": np.array([[-1.0, 0, 0], [0, 0, 3], [0, -1.2, 0]]),
    "oblique": centred_grid((2, 2, 2), [1.0, 1.2, 3], 40).affine[:3, :3],
}


@pytest.fixture
def case(tmp_path):
    return make_result(tmp_path)


@pytest.fixture
def apply(lddmm, tmp_path):
    def run(transform, source, *options, name=None):
        output = tmp_path / "out" / (name or source.name)
        done = lddmm("apply", transform, source, "-o", output, "--overwrite", *options)
        assert done.returncode == 0, done.stderr
        return output

    return run


def slice_case(root, plane):
    grid = grid_from_header((30, 26, 1), homogeneous(PLANES[plane], PLANES[plane] @ [-15, -13, 2]))
    return make_result(root, grid, grid)


def write_fcsv(path, points):
    path.write_text("# CoordinateSystem = RAS\n" + "".join(f"p,{x},{y},{z},0\n" for x, y, z in points))
    return path


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("kind", ["volume", "coronal", "oblique"])
def test_a_dot_and_a_point_on_it_land_together(tmp_path, apply, inverse, kind):
    case = make_result(tmp_path) if kind == "volume" else slice_case(tmp_path, kind)
    grid = as_volume(case.fixed_grid if inverse else case.moving_grid)
    point = grid.centre + grid.affine[:3, :2] @ [2, -3]
    write_image(Image(np.exp(-((grid.points() - point) ** 2).sum(-1) / 4), grid), tmp_path / "dot.nii")
    options = ["--inverse"] * inverse
    dot = nib.load(apply(case.folder, tmp_path / "dot.nii", *options))
    weights = dot.get_fdata().ravel()
    centre = weights @ Grid(dot.shape, dot.affine).points().reshape(-1, 3) / weights.sum()
    moved = read_points(apply(case.folder, write_fcsv(tmp_path / "a.fcsv", [point]), *options))[0]
    assert np.linalg.norm(moved - centre) < 0.1 < 1 < np.linalg.norm(moved - point)


@pytest.mark.parametrize("plane", PLANES)
def test_itk_applies_the_warp_of_a_slice_in_any_plane(tmp_path, apply, plane):
    case = slice_case(tmp_path, plane)
    ours, field = nib.load(apply(case.folder, case.moving)), itk_field(case.folder / "warp.nii.gz")
    assert ours.shape == (30, 26, 1)
    assert field.GetDimension() == (2 if plane == "axial" else 3)
    np.testing.assert_allclose(ours.affine, nib.load(case.fixed).affine, atol=1e-5)
    theirs = itk_resample(case.moving, case.fixed, field, ndim=field.GetDimension())
    assert_same_image(ours.get_fdata().squeeze(), theirs.squeeze())


@pytest.mark.parametrize("kind", ["volume", "flat"])
def test_ants_gives_our_images_and_points(tmp_path, lddmm, apply, kind):
    ants, pandas = pytest.importorskip("ants"), pytest.importorskip("pandas")
    flat = [centred_grid((30, 26), [1, 1.2], 15), centred_grid((34, 36), [-1.1, 1], 50)]
    case = make_result(tmp_path, *(flat if kind == "flat" else []))
    ndim, exported = case.fixed_grid.ndim, lddmm("export", case.folder, "-o", tmp_path / "ants")
    affine, warp, inverse_warp = exported.stdout.split()
    fixed, moving = (ants.image_read(str(path)) for path in (case.fixed, case.moving))
    ours = read_image(apply(case.folder, case.moving)).array
    for files in ([warp, affine], [str(case.folder / "warp.nii.gz")]):
        assert_same_image(ours, ants.apply_transforms(fixed, moving, files).numpy())
    assert_same_image(read_image(apply(affine, case.moving, "--then", warp)).array, ours)

    points = pandas.DataFrame(np.random.default_rng(0).uniform(-5, 2, (20, 3)), columns=list("xyz")).assign(t=0)
    points.to_csv(tmp_path / "points.csv", index=False)
    ways = [
        (["--inverse"], [warp, affine], [False, False], 1e-3),
        ([], [str(case.folder / "inverse_warp.nii.gz")], [False], 1e-3),
        ([], [affine, inverse_warp], [True, False], 0.03),  # the inverse is interpolated once more
    ]
    for options, files, inverted, atol in ways:
        theirs = ants.apply_transforms_to_points(ndim, points, files, inverted).to_numpy()[:, :ndim]
        for route in ([case.folder], [affine, "--then", warp]):
            ours = pandas.read_csv(apply(route[0], tmp_path / "points.csv", *route[1:], *options)).to_numpy()
            np.testing.assert_allclose(ours[:, :ndim], theirs, atol=atol if len(route) == 1 else 0.03)


def test_the_stored_inverse_of_ants_serves_images_and_points(case, tmp_path, lddmm, apply):
    affine, _, inverse_warp = lddmm("export", case.folder, "-o", tmp_path / "ants").stdout.split()
    points = write_fcsv(tmp_path / "a.fcsv", np.random.default_rng(0).uniform(-2, 6, (9, 3)))
    moved = read_points(apply(affine, points, "--then", f"inverse:{inverse_warp}"))
    np.testing.assert_allclose(moved, case.wave.inverse().map_points(read_points(points)), atol=0.03)
    ramp = save_nifti(tmp_path / "ramp.nii", case.fixed_grid.points()[..., 0], case.fixed_grid.affine)
    back = read_image(apply(inverse_warp, ramp, "--then", f"inverse:{affine}", "--reference", case.moving))
    exact = case.wave.inverse().resample(read_image(ramp), case.moving_grid)
    middle = np.s_[11:19, 9:15, 10:18]
    np.testing.assert_allclose(back.array[middle], exact.array[middle], atol=0.03)


def test_the_ants_pair_of_a_coronal_slice(tmp_path, lddmm, apply):
    sitk = pytest.importorskip("SimpleITK")
    case = slice_case(tmp_path, "coronal")
    affine, warp, _ = lddmm("export", case.folder, "-o", tmp_path / "ants").stdout.split()
    theirs = itk_resample(
        case.moving, case.fixed, sitk.CompositeTransform([sitk.ReadTransform(affine), itk_field(warp)])
    )
    assert_same_image(nib.load(apply(case.folder, case.moving)).get_fdata(), theirs)
    assert_same_image(nib.load(apply(affine, case.moving, "--then", warp)).get_fdata(), theirs)


def test_the_fsl_field_holds_differences_of_scaled_voxel_coordinates(case, tmp_path, lddmm, apply):
    path = lddmm("export", case.folder, "-o", tmp_path / "fsl", "--format", "fsl").stdout.split()[0]
    field, fixed, moving = nib.load(path), case.fixed_grid, case.moving_grid
    assert (field.shape, field.header["intent_code"]) == ((*fixed.shape, 3), 2006)
    assert np.linalg.det(fixed.affine) > 0 > np.linalg.det(moving.affine)  # so only the fixed x is reversed
    start = np.array([fixed.shape[0] - 1 - 4, 9, 7]) * fixed.spacing
    end = moving.to_index(case.wave.map_points([fixed.to_world([4, 9, 7])]))[0] * moving.spacing
    np.testing.assert_allclose(field.get_fdata()[4, 9, 7], end - start, atol=1e-3)
    assert_same_image(read_image(apply(path, case.moving)).array, read_image(apply(case.folder, case.moving)).array)


def test_a_flirt_matrix_shifts_in_fsl_coordinates(tmp_path, apply):
    array = texture(Grid.regular((8, 6, 5))).array
    image = save_nifti(tmp_path / "a.nii", array, np.diag([2.0, 2, 2, 1]))
    np.savetxt(tmp_path / "flirt.mat", homogeneous(np.eye(3), [2, 4, 0]))
    moved = read_image(apply(f"fsl:{tmp_path / 'flirt.mat'}", image, "--reference", image)).array
    np.testing.assert_allclose(moved[:-1, 2:], array[1:, :-2], atol=1e-5)


def test_a_route_there_and_back_returns_points(case, tmp_path, apply):
    points = write_fcsv(tmp_path / "a.fcsv", np.random.default_rng(0).uniform(-2, 6, (9, 3)))
    back = apply(case.folder, points, "--then", f"inverse:{case.folder}")
    np.testing.assert_allclose(read_points(back), read_points(points), atol=0.03)


def test_a_series_keeps_its_time_step_and_takes_a_reference_grid(case, tmp_path, apply):
    write_image(texture(case.moving_grid, 3), tmp_path / "series.nii", time_step=2.5)
    write_image(texture(grid := centred_grid((7, 8, 9), 2.0)), tmp_path / "reference.nii")
    moved = nib.load(apply(case.folder, tmp_path / "series.nii", "--reference", tmp_path / "reference.nii"))
    assert (moved.shape, moved.header.get_zooms()[3]) == ((7, 8, 9, 3), 2.5)
    exact = case.wave.resample(read_image(tmp_path / "series.nii"), grid)
    np.testing.assert_allclose(moved.get_fdata(), exact.array, atol=0.02)


def test_an_image_from_another_space_is_warned_of(case, tmp_path, apply):
    far = save_nifti(tmp_path / "far.nii", np.ones((4, 4, 4)), homogeneous(np.eye(3), 900))
    with pytest.warns(InputWarning, match="nothing of it lands"):
        apply(case.folder, far)


def test_labels_keep_their_type_on_disk(case, tmp_path, apply):
    labels = np.where(texture(case.moving_grid).array > 1.5, 2**40 + 1, 0)
    write_image(Image(labels, case.moving_grid), tmp_path / "labels.nii.gz")
    moved = np.asarray(nib.load(apply(case.folder, tmp_path / "labels.nii.gz", "--labels")).dataobj)
    assert (moved.dtype, np.unique(moved).tolist()) == (np.int64, [0, 2**40 + 1])


@pytest.mark.filterwarnings("error")
def test_a_photograph_and_its_pixel_coordinates_move_together(tmp_path, apply):
    rows = np.zeros((20, 30, 3), np.uint8)
    rows[8, 12] = [250, 100, 0]
    pillow.fromarray(rows).save(photo := tmp_path / "a.png")
    (points := tmp_path / "a.csv").write_text(",X,Y\n1,12,8\n")
    np.savetxt(shift := tmp_path / "shift.txt", homogeneous(np.eye(2), [3, -2]))
    assert apply(shift, points).read_text() == ",X,Y\n1,15,6\n"
    assert pillow.open(apply(shift, photo, "--reference", photo)).getpixel((15, 6)) == (250, 100, 0)


@pytest.mark.parametrize(("frame", "signs"), [("ras", 1), ("lps", LPS)])
def test_a_mesh_moves_in_the_frame_given(case, tmp_path, apply, frame, signs):
    write_mesh(mesh := Mesh(2 * np.eye(3), [[0, 1, 2]]), tmp_path / "a.vtk")
    moved = read_mesh(apply(case.folder, tmp_path / "a.vtk", "--frame", frame))
    np.testing.assert_allclose(moved.points * signs, case.wave.inverse().map_points(mesh.points * signs), atol=0.02)
    np.testing.assert_array_equal(moved.cells, mesh.cells)


def test_elastix_indices_count_in_the_image_they_start_from(case, tmp_path, apply):
    (tmp_path / "a.txt").write_text("1\n10 12 9\n")
    moved = read_points(apply(case.folder, tmp_path / "a.txt", "--inverse"))
    np.testing.assert_allclose(moved, case.wave.map_points([case.fixed_grid.to_world([10, 12, 9])]), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("result fixed.nii.gz -o new.nii --inverse", "no inverse_warp.nii.gz, which this needs"),
        ("result moving.nii.gz -o fixed.nii.gz", "already exists"),
        ("result moving.nii.gz -o new.xyz", "can be written as"),
        ("result moving.nii.gz -o fixed.nii.gz/new.nii", "is a file"),
        ("result moving.nii.gz -o new.nii --labels --interpolation cubic", "does not apply"),
        ("result moving.nii.gz -o new.nii --tensor", "6 values"),
        ("result flat.csv -o new.csv --inverse", "2D but the transform is 3D"),
        ("result flat.csv -o new.fcsv --inverse", "format they came in"),
        ("result absent.nii -o new.nii", "no such file"),
        (". moving.nii.gz -o new.nii", "not a finished result"),
        ("fixed.nii.gz moving.nii.gz -o new.nii", "not a displacement field"),
        ("flat.csv moving.nii.gz -o new.nii --reference fixed.nii.gz", "neither an ITK transform nor"),
        ("result/warp.nii.gz fixed.nii.gz -o new.nii --inverse", "--reference"),
    ],
)
def test_refusals_are_one_line_and_leave_nothing(case, tmp_path, lddmm, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (case.folder / "inverse_warp.nii.gz").unlink()
    (tmp_path / "flat.csv").write_text("1,2\n3,4\n")
    before = sorted(tmp_path.rglob("*"))
    done = lddmm("apply", *arguments.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr
    assert sorted(tmp_path.rglob("*")) == before


def test_exporting_into_the_result_leaves_it_whole(case, lddmm):
    for options, status in [([], 0), ([], 2), (["--overwrite"], 0)]:
        assert lddmm("export", case.folder, "-o", case.folder, *options).returncode == status
    assert json.loads((case.folder / "result.json").read_text())["format"] == "registration"
    assert (case.folder / "warp.nii.gz").exists()


def test_the_itksnap_reslice_is_reproduced(data, apply):
    folder = data / "transforms-ants-itk/itksnap"
    ours = read_image(apply(folder / "warp_image.nii.gz", folder / "moving_image.nii.gz"))
    np.testing.assert_allclose(ours.array, read_image(folder / "reslice_image.nii.gz").array, atol=1e-6)


def test_a_real_field_with_invalid_voxels(data, apply):
    sitk, folder = pytest.importorskip("SimpleITK"), data / "transforms-ants-itk/sct"
    warp, moving = folder / "warp_t22mt1.nii.gz", folder / "t2.nii.gz"
    ours = read_image(apply(warp, moving)).array
    theirs = sitk.Resample(sitk.ReadImage(moving, sitk.sitkFloat32), sitk.ReadImage(warp), itk_field(warp))
    invalid = (np.abs(read_image(warp).array) > 1e30).any(axis=-1)
    assert invalid.any() and not ours[invalid].any()
    # Beside an invalid voxel, ITK's rounding mixes in a trace of 3.4e38, which sends the point out of the image.
    clear = ~binary_dilation(invalid, np.ones((3, 3, 3)))
    np.testing.assert_allclose(ours[clear], sitk.GetArrayFromImage(theirs).T[clear], atol=0.1)


@pytest.mark.parametrize("name", ["moving.nii.gz", "fixed.nii.gz", "result/warp.nii.gz", "link.nii.gz"])
def test_the_output_never_replaces_an_input(tmp_path, lddmm, name):
    case, output = make_result(tmp_path), tmp_path / name
    (tmp_path / "link.nii.gz").symlink_to(case.moving)
    before = output.read_bytes()
    done = lddmm("apply", case.folder, case.moving, "--reference", case.fixed, "-o", output, "--overwrite")
    assert done.returncode == 2 and "an input cannot be" in done.stderr and output.read_bytes() == before


def test_an_export_never_replaces_the_warp_that_it_reads(tmp_path, lddmm):
    warp, exported = make_result(tmp_path).folder / "warp.nii.gz", tmp_path / "1Warp.nii.gz"
    before = warp.read_bytes()
    warp.symlink_to(warp.rename(exported))
    done = lddmm("export", warp.parent, "-o", tmp_path, "--overwrite")
    assert done.returncode == 2 and "an input cannot be" in done.stderr and warp.read_bytes() == before
