"""What an image's file says beside its voxels, and that `apply` and `register` hand it on."""

import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import tifffile
from file_cases import LPS, save_nifti, texture
from phantoms import pair
from PIL import Image as pillow

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.io.images.files import read_header, read_image, write_image
from lddmm_torch.io.transforms.files import read_transform

STACK = np.random.default_rng(0).integers(1, 200, (6, 9, 8)).astype(np.uint8)


@pytest.fixture
def copied(tmp_path, lddmm):
    """A file after it has gone through the identity."""

    def run(source, name, *options, ndim=3, status=0):
        np.savetxt(still := tmp_path / "still.txt", np.eye(ndim + 1))
        done = lddmm("apply", still, source, "--reference", source, "-o", tmp_path / name, *options)
        assert done.returncode == status, done.stderr
        return done.stderr if status else tmp_path / name

    return run


@pytest.mark.parametrize("dtype", ["uint8", "int32"])
@pytest.mark.parametrize(
    "description",
    [
        {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "unit": "micron", "spacing": 3}},
        {"imagej": True, "resolution": (2e4, 2e4), "metadata": {"axes": "ZYX", "unit": "cm", "spacing": 3e-4}},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 3}},
    ],
    ids=["microns", "centimetres", "ome"],
)
@pytest.mark.filterwarnings("error")
def test_the_voxel_size_of_a_tiff_is_used_and_kept(tmp_path, copied, description, dtype):
    tifffile.imwrite(
        path := tmp_path / "a.tif", STACK.astype(dtype if "ome" in description else "uint8"), **description
    )
    for file in (path, copied(path, "b.tif"), copied(path, "b.nii")):
        np.testing.assert_allclose(read_image(file).grid.spacing, [5e-4, 5e-4, 3e-3], rtol=1e-5)
        np.testing.assert_allclose(read_image(file).array, STACK.T, atol=1e-3)


def test_pages_written_one_at_a_time_are_a_volume(tmp_path):
    for page in STACK:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").array, STACK.T)


def test_pages_that_are_left_out_are_warned_of(tmp_path):
    for page in STACK[0], STACK[1, 1:]:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    first, *others = map(pillow.fromarray, STACK[:2])
    first.save(tmp_path / "a.png", save_all=True, append_images=others)
    for name in "a.tif", "a.png":
        with pytest.warns(InputWarning, match="holds 2 images, and only the first"):
            assert read_image(tmp_path / name).grid.shape == (8, 9)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_fractions_are_not_rounded_to_a_black_picture(tmp_path, copied, suffix):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK[0] / np.float32(200))
    assert "lose their detail" in copied(path, f"b{suffix}", ndim=2, status=2)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_white_stays_zero(tmp_path, copied, compression):
    pillow.fromarray(~STACK[0]).save(path := tmp_path / "a.tif", compression=compression, tiffinfo={262: 0})
    with tifffile.TiffFile(output := copied(path, "b.tif", ndim=2)) as file:
        assert file.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    np.testing.assert_array_equal(pillow.open(output), pillow.open(path))
    with pytest.warns(InputWarning, match="as a negative"):
        copied(path, "b.png", ndim=2)


@pytest.mark.parametrize("suffix", [".mgz", ".nrrd", ".mha", ".tif"])
@pytest.mark.filterwarnings("ignore:.*keeps no origin")
def test_the_time_step_survives_every_format(tmp_path, copied, suffix):
    write_image(texture(Grid.regular((5, 6, 7)), 2), path := tmp_path / "a.nii", time_step=2.5)
    between = copied(path, f"b{suffix}")
    assert nib.load(copied(between, "c.nii")).header.get_zooms()[3] == 2.5
    assert suffix != ".mgz" or nib.load(between).header["tr"] == 2500


@pytest.mark.parametrize(("code", "suffix"), [(1006, ".nii"), (1007, ".nii"), (1006, ".nrrd"), (1007, ".mha")])
def test_a_field_keeps_its_meaning(tmp_path, copied, code, suffix):
    field = nib.Nifti1Image(np.broadcast_to(np.float32([1, 2, 3]), (4, 5, 6, 1, 3)), np.eye(4))
    field.header.set_intent(code)
    nib.save(field, path := tmp_path / "a.nii")
    output = copied(path, f"b{suffix}")
    np.testing.assert_allclose(read_transform(output).map_points([[0, 0, 0]])[0], [1, 2, 3] * LPS ** (code == 1007))
    assert suffix != ".nii" or nib.load(output).header["intent_code"] == code


def test_a_statistic_keeps_its_parameters(tmp_path, copied):
    image = nib.Nifti1Image(STACK, np.eye(4))
    image.header.set_intent("t test", [12], "contrast")
    nib.save(image, path := tmp_path / "a.nii")
    assert nib.load(copied(path, "b.nii")).header.get_intent() == ("t test", (12,), "contrast")


@pytest.mark.parametrize("ndim", [2, 3])
def test_all_that_lies_on_an_mni_grid_says_so(tmp_path, lddmm, ndim):
    for name, code, image in zip(("fixed", "moving"), (4, 1), pair(ndim), strict=True):
        stored = nib.Nifti1Image(image.array, None)
        stored.set_sform(np.eye(4), code)
        nib.save(stored, tmp_path / f"{name}.nii")
    fixed, moving, out = tmp_path / "fixed.nii", tmp_path / "moving.nii", tmp_path / "out"
    write_image(type(image)((image.array > 0.5).astype(np.uint8), read_header(moving).grid), tmp_path / "labels.nii")
    options = "--preset", "fast", "--strings", 2, "--moving-labels", tmp_path / "labels.nii"
    assert lddmm("register", fixed, moving, "-o", out, *options).returncode == 0
    assert lddmm("apply", out, moving, "-o", out / "applied.nii.gz").returncode == 0
    assert lddmm("export", out, "-o", out).returncode == 0
    codes = {path.name: int(nib.load(path).header["sform_code"]) for path in out.glob("*.nii.gz")}
    assert len(codes) >= 9 and codes == dict.fromkeys(codes, 4) | {"inverse_warp.nii.gz": 1}


@pytest.mark.parametrize("kind", ["3D-symmetric-matrix", "3D-masked-symmetric-matrix"])
def test_tensors_in_nrrd_are_refused_by_name(tmp_path, copied, kind):
    count = 7 if "masked" in kind else 6
    header = f"NRRD0004\ntype: float\ndimension: 4\nsizes: {count} 2 2 2\nkinds: {kind} space space space\n"
    (path := tmp_path / "a.nrrd").write_bytes(f"{header}endian: little\nencoding: raw\n\n".encode() + bytes(32 * count))
    assert "tensors cannot be read from NRRD" in copied(path, "b.nii", "--tensor", status=2)


def test_the_unit_of_an_nrrd_is_converted(tmp_path):
    header = (
        "NRRD0004\ntype: uint8\ndimension: 3\nsizes: 2 2 2\nspace: LPS\nspace directions: (2,0,0) (0,2,0) (0,0,5)\n"
    )
    (path := tmp_path / "a.nrrd").write_bytes(
        f'{header}space units: "um" "um" "um"\nencoding: raw\n\n'.encode() + bytes(8)
    )
    np.testing.assert_allclose(read_header(path).grid.spacing, [2e-3, 2e-3, 5e-3])


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mgz", ".mha", ".nrrd", ".tif", ".png"])
def test_any_format_works_in_a_folder_whose_name_is_not_utf8(tmp_path, suffix):
    pillow.fromarray(STACK[0]).save(tmp_path / "a.png")
    write_image(read_image(tmp_path / "a.png"), path := tmp_path / os.fsdecode(b"caf\xe9") / f"a{suffix}")
    np.testing.assert_array_equal(read_image(path).array, STACK[0].T)


_WRITE_TO_FULL_DISK = """
import os, resource, signal
import numpy as np
import SimpleITK
from lddmm_torch.io.images.files import read_image, write_image
from lddmm_torch.io.meshes.files import MESH_SUFFIXES, Mesh, write_mesh
from lddmm_torch.io.output import atomic_file, write_npy
from lddmm_torch.io.points.files import read_point_file
from lddmm_torch.report.study import write_preview
from lddmm_torch.studies.atlas.sums import save_share
from matplotlib.figure import Figure

image, mesh = read_image("../a.png"), Mesh(np.random.rand(90, 3), np.arange(90).reshape(-1, 3))
np.save("../a.npy", mesh.points)
writers = dict.fromkeys(".nii .nii.gz .mgz .mha .nrrd .tif .png .jpg".split(), lambda path: write_image(image, path))
writers |= dict.fromkeys(MESH_SUFFIXES, lambda path: write_mesh(mesh, path))
writers[".npy"] = lambda path: read_point_file("../a.npy").write(mesh.points, path)
writers[".npz"] = lambda path: save_share({"points": mesh.points}, path)


def staged(write):
    def run(path):
        with atomic_file(path) as temporary:
            write(temporary)

    return run


writers[".array.npy"] = staged(lambda path: write_npy(mesh.points, path))
writers[".named.npz"] = staged(lambda path: np.savez(path, points=mesh.points))
writers[".figure.png"] = staged(Figure((1, 1)).savefig)
writers[".preview.jpg"] = staged(lambda path: write_preview(image, image, path))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for suffix, write in writers.items():
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    write("../whole" + suffix)
    size = os.path.getsize("../whole" + suffix)
    for limit in 0, size // 2, size - 12:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            write("other" + suffix)
            print(limit, suffix)
        except OSError:
            pass
"""


def test_no_writer_takes_a_full_disk_for_success(tmp_path):
    pytest.importorskip("SimpleITK"), pytest.importorskip("resource")
    pillow.fromarray(np.random.default_rng(0).integers(0, 255, (24, 24), np.uint8)).save(tmp_path / "a.png")
    (folder := tmp_path / "full").mkdir()
    done = subprocess.run([sys.executable, "-Bc", _WRITE_TO_FULL_DISK], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout, list(folder.iterdir())) == (0, "", []), done.stderr


@pytest.mark.parametrize(
    ("options", "fill"),
    [([], 0), (["--fill", -1024], -1024), (["--fill", "nan"], np.nan), (["--labels", "--fill", 7], 7)],
)
def test_what_lies_outside_takes_the_fill_value(tmp_path, lddmm, options, fill):
    path, output = save_nifti(tmp_path / "a.nii", STACK), tmp_path / "b.nii"
    np.savetxt(tmp_path / "shift.txt", homogeneous(np.eye(3), [2, 0, 0]))
    assert lddmm("apply", tmp_path / "shift.txt", path, "--reference", path, "-o", output, *options).returncode == 0
    np.testing.assert_array_equal(read_image(output).array, np.concatenate([STACK[2:], np.full((2, 9, 8), fill)]))


@pytest.mark.parametrize("fill", [-1, 0.5, 256, np.nan])
def test_a_fill_value_that_labels_cannot_hold_is_refused(tmp_path, fill):
    np.savetxt(tmp_path / "still.txt", np.eye(4))
    labels = read_image(save_nifti(tmp_path / "a.nii", STACK))
    with pytest.raises(InputError, match="uint8 cannot hold the fill value"):
        read_transform(tmp_path / "still.txt").resample(labels, labels.grid, "label", fill=fill)
