"""The inputs of a registration: what is doubtful about them, and pictures of different pixel sizes."""

import numpy as np
import pytest
import tifffile
from file_cases import save_nifti
from phantoms import pair
from PIL import Image as pillow

from lddmm_torch import Registration, RegistrationResult
from lddmm_torch.errors import InputWarning
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.images.prepare.inputs import check_pair, load_subject
from lddmm_torch.io.images import nifti
from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.io.points.files import read_points


def blob(path, centre, shrink=1):
    """A picture of 256 × 192 pixels, or its thumbnail."""
    rows, columns = np.indices((192, 256))
    values = 250 * np.exp(-((columns - centre[0]) ** 2 + (rows - centre[1]) ** 2) / (2 * centre[2] ** 2))
    pillow.fromarray(np.rint(values).astype(np.uint8)).reduce(shrink).save(path)
    return path


def centroid(path):
    weights = np.asarray(pillow.open(path), float).T
    return (np.indices(weights.shape) * weights).sum((1, 2)) / weights.sum()


@pytest.mark.parametrize("shape", [(1, 16, 32, 32), (32, 32, 3), (3, 32, 32)])
def test_a_shape_that_other_libraries_read_otherwise_is_warned_of(shape):
    with pytest.warns(InputWarning, match="is taken as"):
        assert load_subject("fixed", np.ones(shape)).notes


@pytest.mark.parametrize("shape", [(1, 3, 32, 32), (1, 1, 16, 32, 32), (16, 32, 32), (1, 32, 32)])
def test_a_plain_shape_is_not(shape):
    assert not load_subject("fixed", np.ones(shape)).notes


@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_labels_and_points_that_miss_their_image_are_warned_of(tmp_path, role):
    image = save_nifti(tmp_path / "a.nii", np.ones((6, 6, 6)))
    near, far = (save_nifti(tmp_path / f"{x}.nii", np.ones((6, 6, 6)), homogeneous(np.eye(3), x)) for x in (2, 300))
    assert not load_subject(role, image, labels=near, points=[[1, 2, 3]]).notes
    for marks, name in [({"labels": far}, "300.nii"), ({"points": [[-9, -9, 3]]}, f"{role} points")]:
        with pytest.warns(InputWarning, match=f"nothing of .*{name} lies on this image"):
            assert load_subject(role, image, **marks).notes


@pytest.mark.parametrize("by_command", [False, True])
def test_a_header_is_parsed_once(tmp_path, monkeypatch, lddmm, by_command):
    paths = [save_nifti(tmp_path / f"{n}.nii", image.array) for n, image in enumerate(pair())]
    calls, describe = [], nifti.describe
    monkeypatch.setattr(nifti, "describe", lambda *arguments: calls.append(1) or describe(*arguments))
    assert lddmm("register", *paths, "-o", tmp_path / "out").returncode == 0 if by_command else Registration()(*paths)
    assert len(calls) == len(paths)


def test_pictures_with_no_size_take_that_of_their_calibrated_partner(tmp_path):
    plain = blob(tmp_path / "a.png", (100, 90, 20))
    options = {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um"}}
    tifffile.imwrite(calibrated := tmp_path / "a.tif", np.asarray(pillow.open(plain)), **options)
    (tmp_path / "a.csv").write_text("x (px),y (px)\n100,90\n")
    subjects = (load_subject("fixed", path, mask=plain, points=tmp_path / "a.csv") for path in (calibrated, plain))
    for subject in check_pair(*subjects):
        assert subject.image.grid.matches(read_image(calibrated).grid) and subject.mask.grid.matches(subject.image.grid)
        np.testing.assert_allclose(subject.points, [[-0.05, -0.045]])


@pytest.mark.parametrize("calibrated", ["fixed", "moving"])
def test_a_calibrated_tiff_is_registered_with_a_png_in_millimetres(tmp_path, lddmm, calibrated):
    paths = {"fixed": blob(tmp_path / "a.png", (120, 100, 16)), "moving": blob(tmp_path / "b.png", (135, 90, 24))}
    pixels, paths[calibrated] = np.asarray(pillow.open(paths[calibrated])), tmp_path / "c.tif"
    tifffile.imwrite(paths[calibrated], pixels, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    out = tmp_path / "out"
    assert lddmm("register", *paths.values(), "-o", out, "--preset", "fast").returncode == 0
    assert lddmm("apply", out, paths["moving"], "-o", tmp_path / "warped.tif").returncode == 0
    assert np.abs(centroid(tmp_path / "warped.tif") - [120, 100]).max() < 1
    result = RegistrationResult.load(out)
    np.testing.assert_allclose(result.transform.map_points([[-0.06, -0.05]]), [[-0.0675, -0.045]], atol=0.0005)
    assert length_unit(result.fixed) == "mm"


@pytest.mark.parametrize(("spacing", "unit"), [(1, "px"), (4, "units")])
def test_a_picture_with_no_size_is_not_said_to_be_in_millimetres(tmp_path, spacing, unit):
    assert length_unit(load_subject("fixed", blob(tmp_path / "a.png", (9, 9, 9)), spacing=spacing).image) == unit


def test_a_spacing_that_changes_nothing_is_warned_of(tmp_path):
    with pytest.warns(InputWarning, match="states its own pixel size"):
        subject = load_subject("fixed", save_nifti(tmp_path / "a.nii", np.ones((6, 6))), spacing=4)
    assert subject.image.grid.spacing.tolist() == [1, 1]


@pytest.mark.parametrize("way", ["python", "register", "batch"])
@pytest.mark.parametrize(("coarse", "fine"), [(4, 1), (1, 0.25), (0.002, 0.0005)])
@pytest.mark.filterwarnings("error::lddmm_torch.errors.InputWarning")
def test_a_result_on_thumbnails_applies_to_the_full_pictures(tmp_path, lddmm, here, coarse, fine, way):
    places = {"fixed": (120, 100, 16), "moving": (135, 90, 24)}  # the scale makes an offset of the pixels show
    thumbnails = [blob(tmp_path / f"small-{name}.png", place, 4) for name, place in places.items()]
    fixed, moving = (blob(tmp_path / f"{name}.png", place) for name, place in places.items())
    out, options = tmp_path / "out", ["--preset", "fast", "--spacing", coarse]
    (table := tmp_path / "pairs.csv").write_text("name,fixed,moving\nout,small-fixed.png,small-moving.png\n")
    if way == "python":
        Registration("fast")(*thumbnails, spacing=coarse).save(out)
    elif way == "register":
        assert lddmm("register", *thumbnails, "-o", out, *options).returncode == 0
    else:  # a first run at another spacing must not pass for this one
        assert lddmm("batch", table, "-o", tmp_path, "--preset", "fast", "--spacing", 7).returncode == 0
        assert lddmm("batch", table, "-o", tmp_path, *options).returncode == 0
    (points := tmp_path / "a.csv").write_text("x,y\n135,90\n")
    (small := tmp_path / "small.csv").write_text(f"x,y\n{(135 - 1.5) / 4},{(90 - 1.5) / 4}\n")

    def applied(source, *options):
        output = tmp_path / f"output{source.suffix}"
        assert lddmm("apply", out, source, "-o", output, "--overwrite", *options).returncode == 0
        return centroid(output) if source.suffix == ".png" else read_points(output)[0]

    # The centre of a thumbnail's pixel i lies among the pixels 4i to 4i + 3.
    expected = 4 * np.array([applied(thumbnails[1]), applied(small, "--spacing", coarse)]) + 1.5
    assert np.abs(expected - [120, 100]).max() < 1
    for options in ["--spacing", fine], ["--spacing", fine, "--reference", fixed]:
        np.testing.assert_allclose([applied(moving, *options), applied(points, *options)], expected, atol=0.05)
        assert pillow.open(tmp_path / "output.png").size == (256, 192)
