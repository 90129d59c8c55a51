import itertools

import nibabel
import numpy as np
import pytest
from PIL import Image as pillow
from scipy.spatial.transform import Rotation

from lddmm_torch import Grid, Image, read_image, write_image
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.report.lines import grid_lines, outlines
from lddmm_torch.report.planes import choose_planes, probes, sample, sample_labels
from lddmm_torch.report.shading import Painter
from lddmm_torch.transforms.base import AffineTransform

DIRECTIONS = dict(zip("RASLPI", np.concatenate([np.eye(3), -np.eye(3)]), strict=True))


def whole_planes(image, pixels=60):
    everywhere = np.ones(probes(image.grid).shape[:-1], bool)
    return choose_planes(image, everywhere, everywhere, pixels)


def test_every_axis_order_and_flip_gives_the_same_pictures():
    stored = nibabel.Nifti1Image(np.random.default_rng(0).random((9, 11, 7)), np.diag([2.0, 1, 3, 1]))
    seen = []
    for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        turned = stored.as_reoriented(np.stack([order, signs], 1))
        image = Image(turned.get_fdata(), Grid(turned.shape, turned.affine))
        planes = whole_planes(image)
        assert ["".join(plane.sides) for plane in planes] == ["RLAP", "RLSI", "APSI"]
        seen.append(np.concatenate([sample(image, plane.points()).ravel() for plane in planes]))
    np.testing.assert_allclose(seen, [seen[0]] * 48, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("seed", range(12))
def test_sides_and_aspect_hold_under_oblique_and_sheared_headers(seed):
    random = np.random.default_rng(seed)
    linear = Rotation.random(random_state=seed).as_matrix() @ (np.eye(3) + np.triu(random.uniform(-0.3, 0.3, (3, 3))))
    grid = Grid((20, 24, 6), homogeneous(linear * [1, -1.5, 5], random.normal(0, 500, 3)))
    for plane in whole_planes(Image(np.zeros(grid.shape), grid)):
        points = plane.points()
        right, down = points[0, 1] - points[0, 0], points[1, 0] - points[0, 0]
        assert right @ right == pytest.approx(down @ down)
        assert right @ down == pytest.approx(0, abs=1e-9)
        for letters, towards in zip(plane.sides, (-right, right, -down, down), strict=True):
            assert letters[0] == max(DIRECTIONS, key=lambda letter: DIRECTIONS[letter] @ towards)
            assert all(DIRECTIONS[letter] @ towards > 0 for letter in letters)
        assert np.ptp(grid.to_index(points), axis=(0, 1)).min() < 1e-6  # it is one of the stack's own slices


@pytest.mark.parametrize(("shape", "title", "sides"), [((9, 1, 7), "Coronal", "RLSI"), ((1, 9, 7), "Sagittal", "APSI")])
def test_a_single_slice_keeps_its_anatomy(tmp_path, shape, title, sides):
    height = np.indices(shape)[2].astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(height, np.eye(4)), tmp_path / "slice.nii")
    image = read_image(tmp_path / "slice.nii")
    (plane,) = whole_planes(image)
    assert (plane.title, "".join(plane.sides)) == (title, sides)
    assert sample(image, plane.points())[[0, -1], 0, 0].tolist() == [6, 0]


def test_pictures_and_arrays_are_shown_as_viewers_show_them_also_once_stored(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (20, 30, 3), np.uint8)
    pillow.fromarray(pixels).save(tmp_path / "photo.png")
    for given in read_image(tmp_path / "photo.png"), Image(pixels, Grid.regular((20, 30))):
        write_image(given, tmp_path / "stored.nii.gz", kind="vector")
        stored = read_image(tmp_path / "stored.nii.gz")
        for image in given, Image(stored.array, stored.grid, given.name):
            (plane,) = whole_planes(image, 30)
            assert plane.sides == ()
            np.testing.assert_array_equal(Painter(image).paint(plane.points()), pixels)


def test_planes_meet_a_subject_whose_middle_is_empty():
    grid = Grid.regular((120, 100, 90))
    distances = [np.linalg.norm(grid.points() - centre, axis=-1) for centre in ((15, 15, 15), (65, 55, 50))]
    image = Image(np.where(np.minimum(*distances) < 9, 40, -1000).astype(np.int16), grid)
    subject = Painter(image).subject(probes(grid))
    for plane in choose_planes(image, subject, subject, 100):
        assert np.count_nonzero(sample(image, plane.points()) > -480) * plane.pixel**2 > 0.7 * np.pi * 9**2
        assert max(plane.size) * plane.pixel < 85


def test_the_window_ignores_hot_and_missing_voxels():
    ramp = np.tile(np.linspace(-900, -100, 50), (50, 1))
    ramp[0, :3] = 1e9, np.nan, np.inf
    image = Image(ramp, Grid.regular(ramp.shape))
    np.testing.assert_allclose(Painter(image).paint(image.grid.points())[9, :, 0], np.linspace(0, 255, 50), atol=1)


def test_the_padding_of_a_ct_does_not_wash_it_out_and_what_lies_outside_is_black():
    ramp = np.tile(np.linspace(-1000, 500, 50), (50, 1))
    ramp[:5] = -3024
    image = Image(ramp, Grid.regular(ramp.shape))
    painter = Painter(image)
    np.testing.assert_allclose(painter.paint(image.grid.points())[9, :, 0], np.linspace(0, 255, 50), atol=1)
    assert not painter.paint(np.array([[25.0, 60.0]])).any()


def test_tensor_colours_turn_with_the_transform():
    grid = Grid.regular((5, 5, 5))
    painter = Painter(Image(np.tile(np.float32([3, 0, 1, 0, 0, 1]), (5, 5, 5, 1)), grid), tensors=True)
    turn = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    turned = AffineTransform(homogeneous(turn, grid.centre - turn @ grid.centre))
    assert (painter.paint(grid.centre[None]) > 0).tolist() == [[True, False, False]]
    assert (painter.paint(grid.centre[None], turned) > 0).tolist() == [[False, True, False]]


def test_outlines_part_large_neighbouring_label_values():
    grid = Grid.regular((60, 80))
    distance = np.linalg.norm(grid.points() - (25, 45), axis=-1)
    labels = Image(np.select([distance < 10, distance < 20], [2**53, 2**53 + 1]), grid)
    lines = outlines(sample_labels(labels, grid.points()), 1)
    radii = sorted(np.linalg.norm(line - (45.5, 25.5), axis=1).mean() for line in lines)
    np.testing.assert_allclose(radii, [10, 10, 20], atol=0.25)


def test_grid_lines_lie_where_their_sources_are_on_the_square_grid():
    def source(points):
        return points + 4 * np.sin(points[..., ::-1] / 15)

    lines = grid_lines(source(np.stack(np.meshgrid(np.arange(80), np.arange(60)), -1) + 0.5), 10)
    assert len(lines) >= 14
    for line in lines:
        assert np.abs(source(line) % 10 - 5).max(0).min() < 0.01
