"""The map does not depend on how the arrays are laid out, and hardly on which image is the fixed one."""

import numpy as np
import pytest
from phantoms import pair

from lddmm_torch import Registration, read_image


@pytest.fixture(scope="module", params=["phantom", "volume", "brains"])
def found(request):
    if request.param == "brains":
        folders = sorted((request.getfixturevalue("data") / "brain2d-neurite-oasis").glob("OASIS*"))[:2]
        images = [read_image(folder / "slice_norm.nii.gz") for folder in folders]
    else:
        images = pair(2 + (request.param == "volume"))
    arrays = [np.pad(image.array.squeeze(), 1) for image in images]
    points = np.argwhere(arrays[0] > 0).astype(float)
    return arrays, points, Registration()(*arrays).transform.map_points(points)


def gap(first, second):
    return np.linalg.norm(first - second, axis=1).mean()


@pytest.mark.parametrize(("before", "after"), [(3, 3), (5, 0)])
def test_padding_with_background(found, before, after):
    arrays, points, expected = found
    result = Registration()(*(np.pad(array, (before, after)) for array in arrays))
    assert gap(result.transform.map_points(points + before) - before, expected) < 0.3


def test_flipping_both(found):
    arrays, points, expected = found
    result, last = Registration()(*(np.flip(array).copy() for array in arrays)), np.array(arrays[0].shape) - 1
    assert gap(np.array(arrays[1].shape) - 1 - result.transform.map_points(last - points), expected) < 0.3


def test_swapping_and_inverting(found):
    arrays, points, expected = found
    assert gap(Registration()(*arrays[::-1]).inverse.map_points(points), expected) < 1
