"""Tags of TIFF and PNG that change what the stored samples mean."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image as pillow
from PIL import ImageOps

from lddmm_torch import InputError, InputWarning, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error::lddmm_torch.InputWarning")
SAMPLES = np.random.default_rng(0).integers(0, 256, (6, 9, 5), np.uint8)


def shown(path):
    return read_image(path).array.swapaxes(0, 1)


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4"])
@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits"])
def test_either_byte_order_gives_the_values(tmp_path, dtype, compression):
    values = SAMPLES[..., 0].astype(dtype) - 100
    tifffile.imwrite(tmp_path / "a.tif", values, byteorder=">", compression=compression)
    np.testing.assert_array_equal(shown(tmp_path / "a.tif"), values)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_tiff_is_turned_as_pillow_shows_it(tmp_path, orientation):
    tifffile.imwrite(path := tmp_path / "a.tif", SAMPLES[..., :3], extratags=[(274, "H", 1, orientation)])
    (stored := pillow.fromarray(SAMPLES[..., :3])).getexif()[274] = orientation
    with pytest.warns(InputWarning, match="Orientation"):
        np.testing.assert_array_equal(shown(path), ImageOps.exif_transpose(stored))


def test_a_photograph_that_asks_to_be_turned_is_warned_of(tmp_path):
    (exif := pillow.Exif())[274] = 6
    pillow.fromarray(SAMPLES[..., :3]).save(tmp_path / "a.jpg", exif=exif)
    with pytest.warns(InputWarning, match="not turned"):
        assert shown(tmp_path / "a.jpg").shape == (6, 9, 3)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("colours", [1, 3])
def test_transparency_is_no_channel_and_is_warned_of(tmp_path, suffix, colours):
    samples, path = SAMPLES[..., : colours + 1].copy(), tmp_path / f"a{suffix}"
    pillow.fromarray(samples).save(path)
    with pytest.warns(InputWarning, match="transparency"):
        np.testing.assert_array_equal(shown(path), samples[..., :-1].squeeze())
    samples[..., -1] = 255
    pillow.fromarray(samples).save(path)
    np.testing.assert_array_equal(shown(path), samples[..., :-1].squeeze())


@pytest.mark.parametrize("planar", [False, True])
def test_extra_samples_that_are_not_transparency_are_channels(tmp_path, planar):
    stored = np.moveaxis(SAMPLES, -1, 0) if planar else SAMPLES
    layout = "separate" if planar else "contig"
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", planarconfig=layout, extrasamples=[0, 0])
    np.testing.assert_array_equal(shown(tmp_path / "a.tif"), SAMPLES)


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr"])
def test_other_colours_become_rgb(tmp_path, mode):
    picture = pillow.frombytes(mode, (9, 6), SAMPLES[..., : 4 if mode == "CMYK" else 3].tobytes())
    picture.save(tmp_path / "a.tif")
    assert np.abs(shown(tmp_path / "a.tif").astype(int) - picture.convert("RGB")).max() <= 1
    pillow.frombytes("LAB", (9, 6), SAMPLES[..., :3].tobytes()).save(tmp_path / "a.tif")
    with pytest.raises(InputError, match="LAB"):
        shown(tmp_path / "a.tif")


def test_imagej_stores_signed_values_by_a_calibration(tmp_path):
    values = SAMPLES[..., 0].astype(int) - 1000
    stated = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "a.tif", (values + 32768).astype(np.uint16), imagej=True, metadata=stated)
    np.testing.assert_array_equal(shown(tmp_path / "a.tif"), values)


def test_a_colour_png_keeps_sixteen_bits(tmp_path):
    values = SAMPLES[..., :3].astype(np.uint16) * 16 + 3
    (path := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values))
    write_image(read_image(path), path)
    np.testing.assert_array_equal(shown(path), values)
