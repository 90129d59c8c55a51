import gzip
import subprocess
import sys
import zlib

import nibabel as nib
import numpy as np
import pytest
from file_cases import LPS, centred_grid, quick, save_nifti, texture
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as pillow

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io import compression, memory
from lddmm_torch.io.images.files import as_image, is_image_file, read_header, read_image, write_image

GRID = centred_grid((6, 5, 4), [1.0, -2.0, 3.0], 25)
VALUES = np.arange(120, dtype=np.int16).reshape(GRID.shape)
CORONAL = np.array([[-1.0, 0, 0, 80], [0, 0, 2.5, -7], [0, -1, 0, 96], [0, 0, 0, 1]])


def assert_is_the_sample(image):
    np.testing.assert_array_equal(image.array, VALUES)
    np.testing.assert_allclose(image.grid.affine, GRID.affine, atol=1e-4)
    assert image.array.dtype.isnative


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Image, "a.nii"),
        (nib.Nifti2Image, "a.nii.gz"),
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti1Pair, "a.img"),
        (nib.MGHImage, "a.mgz"),
    ],
)
def test_nibabel_formats(tmp_path, kind, name):
    nib.save(kind(VALUES, GRID.affine), tmp_path / name)
    assert_is_the_sample(read_image(tmp_path / name))
    assert_is_the_sample(as_image(nib.load(tmp_path / name), name="fixed"))
    assert read_header(tmp_path / name).dtype == read_image(tmp_path / name).array.dtype == np.int16


@pytest.mark.parametrize("variant", ["qform", "big-endian", "scaled", "trailing", "microns", "misnamed"])
def test_header_variants_give_the_same_image(tmp_path, variant):
    array = {"scaled": 2 * VALUES + 10, "trailing": VALUES[..., None, None]}.get(variant, VALUES)
    affine = np.diag([1e3, 1e3, 1e3, 1]) @ GRID.affine if variant == "microns" else GRID.affine
    image = nib.Nifti1Image(
        array, affine, nib.Nifti1Header(endianness=">" if variant == "big-endian" else "<"), dtype="i2"
    )
    image.header.set_xyzt_units("micron" if variant == "microns" else "mm")
    if variant == "qform":
        image.set_qform(affine, code=1)
        image.set_sform(np.eye(4), code=0)
    if variant == "scaled":
        image.header.set_slope_inter(0.5, -5)
    path = tmp_path / "A.NII.GZ"
    path.write_bytes(image.to_bytes() if variant == "misnamed" else gzip.compress(image.to_bytes()))
    assert_is_the_sample(read_image(path))


@pytest.mark.parametrize(("codes", "message"), [((1, 2), "disagree"), ((0, 0), "no orientation")])
def test_doubtful_placement_is_warned_of(tmp_path, codes, message):
    image = nib.Nifti1Image(VALUES, None)
    image.header.set_qform(np.eye(4), codes[0])
    image.header.set_sform(GRID.affine, codes[1])
    nib.save(image, tmp_path / "a.nii")
    with pytest.warns(InputWarning, match=message):
        np.testing.assert_allclose(read_image(tmp_path / "a.nii").grid.affine, nib.load(tmp_path / "a.nii").affine)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mgz", ".mha", ".nrrd"])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_written_images_read_back(tmp_path, suffix, channels):
    pytest.importorskip("SimpleITK")
    image = texture(GRID, *channels)
    write_image(image, tmp_path / f"a{suffix}")
    back = read_image(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(back.array, image.array)
    assert back.grid.matches(GRID)


def test_other_tools_read_a_file_of_many_chunks_and_its_bytes_repeat(tmp_path, monkeypatch):
    sitk, ants = pytest.importorskip("SimpleITK"), pytest.importorskip("ants")
    monkeypatch.setattr(compression, "CHUNK_BYTES", 50_000)
    grid = centred_grid((60, 50, 40), [1.0, -2.0, 3.0], 25)
    image, path = Image(texture(grid).array.round(1), grid), tmp_path / "a.nii.gz"
    versions = set()
    for _ in range(4):
        write_image(image, path)
        versions.add(path.read_bytes())
    assert len(versions) == 1
    assert len(zlib.decompress(path.read_bytes(), wbits=31)) == 352 + image.array.nbytes  # one gzip member
    loaded, itk = nib.load(path), sitk.ReadImage(path)
    for array in (loaded.get_fdata(), sitk.GetArrayFromImage(itk).T, ants.image_read(str(path)).numpy()):
        np.testing.assert_array_equal(array, image.array)
    np.testing.assert_allclose(loaded.get_qform(coded=True)[0], loaded.get_sform(coded=True)[0], atol=1e-4)
    np.testing.assert_allclose(itk.TransformIndexToPhysicalPoint((5, 4, 3)) * LPS, grid.to_world([5, 4, 3]), atol=1e-3)


def test_a_shear_is_kept_and_no_qform_contradicts_it(tmp_path):
    affine = np.eye(4) + 0.3 * np.eye(4, k=1)
    write_image(Image(VALUES, Grid(VALUES.shape, affine)), tmp_path / "a.nii")
    np.testing.assert_allclose(read_image(tmp_path / "a.nii").grid.affine, affine, atol=1e-6)
    assert nib.load(tmp_path / "a.nii").header["qform_code"] == 0


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 1), (6, 1, 5), (1, 6, 5), (6, 5, 1, 4)])
def test_a_slice_is_2d_and_is_written_as_it_was_stored(tmp_path, shape):
    image = read_image(save_nifti(tmp_path / "a.nii", np.random.default_rng(0).random(shape), CORONAL))
    assert image.grid.shape == (6, 5)
    write_image(image, tmp_path / "b.nii")
    back = nib.load(tmp_path / "b.nii")
    assert back.shape == shape
    np.testing.assert_allclose(back.affine, CORONAL, atol=1e-6)


def test_one_volume_of_a_series(tmp_path):
    path = save_nifti(tmp_path / "a.nii.gz", np.stack([VALUES * 0, VALUES, VALUES * 2], -1), GRID.affine)
    assert read_header(path).is_series
    for source in (path, nib.load(path), read_image(path)):
        assert_is_the_sample(as_image(source, name="fixed", volume=1))
        with pytest.raises(InputError, match="from 0 to 2"):
            as_image(source, name="fixed", volume=3)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize(("dtype", "channels"), [("u1", ()), ("u2", ()), ("u1", (3,))])
def test_pictures_lie_as_in_itk(tmp_path, suffix, dtype, channels):
    sitk = pytest.importorskip("SimpleITK")
    rows = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=(5, 7, *channels), dtype=dtype)
    pillow.fromarray(rows).save(tmp_path / f"a{suffix}", compression="tiff_lzw")
    image = read_image(tmp_path / f"a{suffix}")
    assert image.array.dtype == dtype
    np.testing.assert_array_equal(image.array[6, 2], rows[2, 6])
    np.testing.assert_array_equal(image.grid.to_world([6, 2]) * LPS[:2], [6, 2])
    for name in (f"b{suffix}", "b.nii.gz", "b.mha"):
        write_image(image, tmp_path / name)
        itk = sitk.ReadImage(tmp_path / name)
        np.testing.assert_array_equal(sitk.GetArrayFromImage(itk), rows)
        assert itk.TransformIndexToPhysicalPoint((6, 2)) == (6, 2)
        np.testing.assert_array_equal(read_image(tmp_path / name).array, image.array)


def test_a_tiff_stack_is_a_volume(tmp_path):
    pages = [pillow.fromarray(page.astype(np.uint8)) for page in VALUES.T]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").array, VALUES)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mgz", ".png", ".jpg", ".tif", ".mha", ".nrrd"])
@pytest.mark.parametrize("share", [0, 0.002, 0.7])
def test_truncated_files_are_refused_in_one_line(tmp_path, capfd, suffix, share):
    pytest.importorskip("SimpleITK")
    path = tmp_path / f"a{suffix}"
    write_image(
        Image((texture(Grid.regular((90, 90))).array * 99).astype("u1"), Grid((90, 90), np.diag([-1, -1, 1]))), path
    )
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"^{path}: [^\n]*$"):
        read_image(path)
    assert not capfd.readouterr().err


def test_a_flipped_bit_is_noticed(tmp_path):
    write_image(texture(centred_grid((30, 30, 30), 1.0)), path := tmp_path / "a.nii.gz")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"damaged|truncated"):
        read_image(path)


@quick
@given(st.dictionaries(st.integers(0, 347), st.integers(0, 255), max_size=12))
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_header_is_read_or_refused(tmp_path, changes):
    content = bytearray(nib.Nifti1Image(VALUES, GRID.affine).to_bytes())
    for position, value in changes.items():
        content[position] = value
    (path := tmp_path / "a.nii").write_bytes(content)
    try:
        assert read_image(path).array.size <= 2 * VALUES.size
    except InputError as error:
        assert str(error).startswith(str(path))


def test_a_singular_header_is_refused(tmp_path):
    image = nib.Nifti1Image(VALUES, None)
    image.header.set_sform(np.diag([1, 1, 0, 1]), 1)
    nib.save(image, tmp_path / "a.nii")
    with pytest.raises(InputError, match=r"a\.nii: .*singular"):
        read_header(tmp_path / "a.nii")


def test_memory_is_checked_before_voxels_are_read(tmp_path, monkeypatch):
    header = nib.Nifti1Image(VALUES, np.eye(4)).header
    header.set_data_shape((400, 400, 400))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + np.random.default_rng(0).bytes(200_000)))
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    with pytest.raises(InputError, match=r"a\.nii\.gz: reading it needs about 0\.1 GB"):
        read_image(tmp_path / "a.nii.gz")


def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/memory.max").write_text("1000\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    assert memory._cgroup_limits(tmp_path, tmp_path / "own") == [1000]


def test_files_are_read_without_the_slow_imports():
    modules = ", ".join(f"lddmm_torch.io.{name}" for name in ("applying.images", "transforms.export", "text.config"))
    check = f"import sys, {modules}; assert not {{'torch', 'numba', 'scipy.ndimage', 'meshio'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.filterwarnings("ignore:.*no orientation")
def test_real_files_read_as_in_nibabel(data):
    paths = list(filter(is_image_file, data.glob("formats-*/*")))
    assert paths
    for path in paths:
        image, expected = read_image(path), nib.load(path)
        np.testing.assert_allclose(image.array, expected.get_fdata(), rtol=1e-5)
        np.testing.assert_allclose(image.grid.affine, expected.affine)
