"""OME-TIFF, SVS and OME-Zarr, held against other libraries' readers and writers."""

import json

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from slides import binned, picture, write_slide

from lddmm_torch import AffineTransform, Grid, Image, InputError, InputWarning, read_image, write_image
from lddmm_torch.io.images import levels
from lddmm_torch.io.images.files import open_image
from lddmm_torch.io.images.picture_grids import picture_grid
from lddmm_torch.io.transforms.affines import write_affine

NAMES = ["DAPI", "CD8 <α>", "Ki-67"]


def noise(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(1, 250, shape).astype(dtype)


def identity(folder, ndim):
    write_affine(AffineTransform(np.eye(ndim + 1)), folder / "same.mat")
    return folder / "same.mat"


@pytest.mark.parametrize(("compression", "byteorder"), [("lzw", "<"), ("lzw", ">"), ("jpeg2000", "<"), ("zstd", ">")])
def test_every_compression_is_read(tmp_path, compression, byteorder):
    array = noise(3, 70, 90) * 200
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        array,
        photometric="minisblack",
        compression=compression,
        byteorder=byteorder,
        metadata={"axes": "CYX"},
    )
    assert np.array_equal(read_image(tmp_path / "a.ome.tif").array, array.T)


def test_svs_has_its_pixel_size_and_levels_and_no_warning_of_its_label(tmp_path, recwarn):
    full, head = picture(512, False), "Aperio Image Library v12.0.15\n"
    with tifffile.TiffWriter(tmp_path / "a.svs") as file:

        def write(array, text, **more):
            file.write(array, photometric="rgb", description=head + text, metadata=None, **more)

        write(full, "512x512 (256x256) JPEG/RGB Q=70|AppMag = 20|MPP = 0.4990", tile=(256, 256), compression="jpeg")
        write(binned(full, 8), "512x512 -> 64x64")
        write(binned(full, 4), "512x512 -> 128x128", tile=(64, 64), compression="jpeg")
        write(noise(20, 30, 3, dtype=np.uint8), "label 30x20", subfiletype=1)
    file = open_image(tmp_path / "a.svs")
    assert [level.grid.spacing[0] for level in file.levels] == pytest.approx([0.499e-3, 4 * 0.499e-3])
    assert np.abs(file.levels[1].read().array.swapaxes(0, 1) - binned(full, 4).astype(float)).mean() < 8  # JPEG's loss
    assert not recwarn.list


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_stored_and_binned_levels_share_their_corner(tmp_path, compression):
    full = picture(301, False)
    first, _, third = open_image(write_slide(tmp_path / "a.ome.tif", full, compression=compression)).levels
    assert third.grid.to_world([-0.5, -0.5]) == pytest.approx(first.grid.to_world([-0.5, -0.5]))
    assert first.binned(4).grid.matches(third.grid)
    box = slice(3, 40), slice(10, 70)
    assert np.array_equal(first.binned(4).read(box).array, third.read(box).array)
    assert np.array_equal(first.binned(3, picks=True).read(box).array, full.swapaxes(0, 1)[1::3, 1::3][box])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("dims", ["yx", "zyx", "cyx", "tczyx"])
def test_zarr_of_another_writer_is_read(tmp_path, version, dims):
    sizes, scale, offset = (
        {"t": 1, "c": 2, "z": 12, "y": 40, "x": 50},
        {"z": 3.0, "y": 0.5, "x": 0.25},
        {"z": 1.0, "y": 7.0, "x": -2.0},
    )
    array, space = noise(*map(sizes.get, dims)), [axis for axis in dims if axis in scale]
    of = lambda values: {axis: values[axis] for axis in space}  # noqa: E731
    image = ngff_zarr.to_ngff_image(
        array, list(dims), of(scale), of(offset), axes_units=dict.fromkeys(space, "micrometer")
    )
    ngff_zarr.to_ngff_zarr(tmp_path / "a.ome.zarr", ngff_zarr.to_multiscales(image, scale_factors=[]), version=version)
    found = read_image(tmp_path / "a.ome.zarr")
    assert np.array_equal(found.array, array.squeeze().T)
    assert found.grid.spacing == pytest.approx([0.25e-3, 0.5e-3, 3e-3][: len(space)])
    assert found.grid.affine[:-1, -1] == pytest.approx([2e-3, -7e-3, 1e-3][: len(space)])


@pytest.mark.parametrize("shape", [(1100, 600), (150, 140, 20)])
def test_another_reader_takes_our_zarr(tmp_path, shape):
    array, spacing = noise(*shape, dtype=np.float32), [1e-3, 1e-3, 4e-3][: len(shape)]
    for _ in range(2):  # the second takes the place of the first
        write_image(Image(array, picture_grid(shape, spacing)), tmp_path / "a.ome.zarr")
    full, half, *_ = ngff_zarr.from_ngff_zarr(tmp_path / "a.ome.zarr", validate=True).images
    assert np.array_equal(full.data.compute(), array.T)
    assert (full.scale["x"], full.axes_units["x"], half.scale["x"], half.translation["x"]) == (1, "micrometer", 2, 0.5)
    assert np.asarray(half.data).flat[0] == pytest.approx(array[:2, :2].reshape(4, -1)[:, 0].mean())
    assert [path.name for path in tmp_path.iterdir()] == ["a.ome.zarr"]


@pytest.mark.parametrize("through", [[], ["b.ome.zarr"]])
def test_names_and_sizes_survive_apply(tmp_path, lddmm, through):
    array, stated = (
        noise(3, 60, 80),
        {"axes": "CYX", "PhysicalSizeX": 0.325, "PhysicalSizeY": 0.325, "Channel": {"Name": NAMES}},
    )
    tifffile.imwrite(source := tmp_path / "a.ome.tif", array, photometric="minisblack", metadata=stated)
    for name in *through, "c.ome.tif":
        run = lddmm("apply", identity(tmp_path, 2), source, "--reference", source, "-o", source := tmp_path / name)
        assert run.returncode == 0, run.stderr
    pixels = ome_types.from_tiff(source).images[0].pixels
    assert ([channel.name for channel in pixels.channels], pixels.physical_size_x) == (NAMES, 0.325)
    assert np.array_equal(tifffile.imread(source), array)


def test_what_zarr_cannot_say_is_told(tmp_path):
    with pytest.warns(InputWarning, match="no orientation"):
        write_image(Image(noise(8, 9, 7), Grid.regular((8, 9, 7), 2)), tmp_path / "a.ome.zarr")


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [({}, "describes no OME-Zarr"), ({"plate": {}}, "plate"), ({"multiscales": [{"version": "0.2"}]}, "OME-Zarr 0.2")],
)
def test_other_zarr_is_refused_by_name(tmp_path, attributes, cause):
    zarr.create_group(tmp_path / "a.zarr", attributes=attributes)
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "a.zarr")


def test_a_folder_of_other_things_is_not_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "notes").write_text("mine")
    with pytest.raises(InputError, match="is a directory"):
        write_image(Image(noise(8, 9), picture_grid((8, 9))), tmp_path / "a.zarr")
    assert (tmp_path / "a.zarr" / "notes").exists()


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    write_image(Image(noise(8, 9), picture_grid((8, 9))), tmp_path / "a.ome.zarr")
    monkeypatch.setattr(levels, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"lddmm_torch\[microscopy\]"):
        read_image(tmp_path / "a.ome.zarr")


@pytest.mark.parametrize("how", [{}, {"imagej": True, "metadata": {"axes": "ZYX"}}])
def test_pages_are_the_frames_of_a_series(tmp_path, lddmm, how):
    scene = picture(80, False)[..., 1]
    tifffile.imwrite(tmp_path / "a.tif", np.array([np.roll(scene, n, 1) for n in (0, 1, 3, 2, 0)]), **how)
    assert lddmm("series", tmp_path / "a.tif", "-o", tmp_path / "out", "--transform", "translation").returncode == 0
    shifts = np.genfromtxt(tmp_path / "out" / "motion.csv", delimiter=",", names=True, usecols=range(8))[
        "mean_displacement"
    ]
    assert shifts == pytest.approx([0, 1, 3, 2, 0], abs=0.2)


def quarter_turn(folder):
    """Fixed pixels (column, row) lie at the moving ones (row, 99 − column)."""
    write_affine(AffineTransform([[0, 1, 0], [-1, 0, -99], [0, 0, 1]]), folder / "turn.mat")
    return folder / "turn.mat"


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("suffix", [".geojson", ".json"])
def test_qupath_objects_move_and_keep_their_fields(tmp_path, lddmm, as_list, suffix):
    def features(move):
        ring = [move(*corner) for corner in [(10, 20), (30, 20), (30, 50), (10, 20)]]
        properties = {"name": "Tumör", "classification": {"color": [1, 2, 3]}, "coordinates": [1, 2]}
        cell = {
            "geometry": {"type": "MultiPolygon", "coordinates": [[ring, ring]]},
            "id": "a",
            "properties": properties,
        }
        cell |= {"nucleusGeometry": {"type": "Polygon", "coordinates": [ring], "plane": {"z": 0}}}
        point = {"geometry": {"type": "Point", "coordinates": [*move(5, 6), 3]}, "bbox": [*move(5, 6), *move(5, 6)]}
        listed = [{"type": "Feature", **each} for each in (cell, point, {"geometry": None})]
        return listed if as_list else {"type": "FeatureCollection", "features": listed}

    (source := tmp_path / f"a{suffix}").write_text(json.dumps(features(lambda x, y: [x, y])))
    assert lddmm("apply", quarter_turn(tmp_path), source, "-o", tmp_path / f"b{suffix}").returncode == 0
    assert json.loads((tmp_path / f"b{suffix}").read_text()) == features(lambda x, y: [100 - y, x])


@pytest.mark.parametrize(
    "header", ["", "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"]
)
def test_visium_spots_move_and_keep_their_fields(tmp_path, lddmm, header):
    (tmp_path / "a.csv").write_text(header + "ACGCCTGACACGCGCT-1,0,0,0,20,10\nTACCGATCCAACACTT-1,1,1,3,50,30\n")
    assert lddmm("apply", quarter_turn(tmp_path), tmp_path / "a.csv", "-o", tmp_path / "b.csv").returncode == 0
    assert (
        tmp_path / "b.csv"
    ).read_text() == header + "ACGCCTGACACGCGCT-1,0,0,0,10,79\nTACCGATCCAACACTT-1,1,1,3,30,49\n"
