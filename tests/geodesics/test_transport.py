"""Parallel transport keeps lengths and angles, and is what the pole ladder finds."""

from dataclasses import replace

import numpy as np
import pytest
from geodesic_cases import GRID, bumped, outline, pattern, share, swelling, tissue

from lddmm_torch import Geodesic, Grid, Image, InputError, Registration, match_shapes, parallel_transport

EXACT = {"kernel_width": 0.6, "lambda_": 1e-4, "shooting": True, "time_steps": 32}
BASE = outline(7)
OTHER = BASE * [1.3, 0.8] + 0.3 * np.sin(2 * BASE[:, ::-1])


def product(a, b):
    return float((a._covector * a._velocity(b._covector)).sum())


def changes(size):
    return [
        match_shapes(BASE, BASE + size * np.random.default_rng(n).normal(size=BASE.shape), **EXACT) for n in range(3)
    ]


def test_landmarks_keep_lengths_and_angles():
    before, along = [Geodesic.of(match) for match in changes(0.05)], match_shapes(BASE, OTHER, **EXACT)
    after = [parallel_transport(change, along) for change in before]
    gram = [np.array([[product(a, b) for a in each] for b in each]) for each in (before, after)]
    assert np.abs(gram[1] - gram[0]).max() < 0.01 * gram[0].max()
    np.testing.assert_allclose(after[0].at(0), OTHER, atol=1e-3)
    assert share(after[0].momentum, before[0].momentum, 0) > 0.2


def test_a_geodesic_carries_its_own_direction_on_and_a_change_comes_back():
    along, change = match_shapes(BASE, OTHER, **EXACT), changes(0.05)[0]
    assert share(parallel_transport(along, along).at(0.5), Geodesic.of(along).at(1.5), OTHER) < 0.01
    back = parallel_transport(parallel_transport(change, along), along)
    assert share(back.at(1), change.matched, BASE) < 0.01


def test_it_is_what_the_pole_ladder_finds():
    """Each rung reflects the change's end in the middle of a piece of the path, which needs only matches."""
    along, change = match_shapes(BASE, OTHER, **EXACT), changes(0.01)[0]
    path, end = Geodesic.of(along), change.matched
    for middle in np.arange(1, 8, 2) / 8:
        end = Geodesic.of(match_shapes(path.at(middle), end, **EXACT)).at(-1)
    assert share(parallel_transport(change, along).at(1), end, path.at(1)) < 0.05


def bent(points):
    return points + 1.5 * np.sin(points[..., ::-1] / 9)


@pytest.fixture(scope="module")
def image_changes(shot):
    other = Image(pattern(swelling(GRID.points(), 1, (32, 26))), GRID)
    return [
        Geodesic.of(each) for each in (shot, Registration(shooting=True, init="none", **shot.kernel)(tissue(), other))
    ]


@pytest.mark.parametrize("swapped", [False, True])
def test_images_keep_lengths_and_angles_and_change_in_the_same_place(shot, image_changes, swapped):
    images = tissue(), Image(pattern(bent(GRID.points())), GRID)
    along = Registration(shooting=True, init="none", **shot.kernel)(*images[:: -1 if swapped else 1])
    after = [parallel_transport(change, along) for change in image_changes]
    gram = [np.array([[product(a, b) for a in each] for b in each]) for each in (image_changes, after)]
    assert np.abs(gram[1] - gram[0]).max() < 0.1 * gram[0].max()
    assert share(after[0].at(1), pattern(swelling(bent(GRID.points()), 1)), images[1]) < 0.4


def test_a_change_arrives_in_the_other_subjects_own_world_from_results_that_were_not_shot(lddmm, tmp_path):
    turn = np.array([[0.96, -0.28, 40], [0.28, 0.96, -7], [0, 0, 1]]) @ np.diag([1.2, 1.2, 1])
    other = Image(tissue().array, Grid(GRID.shape, turn))
    Registration()(bumped(1), tissue()).save(tmp_path / "change")
    Registration()(tissue(), other).save(tmp_path / "along")
    assert lddmm("transport", tmp_path / "change", tmp_path / "along", "-o", tmp_path / "out").returncode == 0
    found = Geodesic.of(tmp_path / "out").at(1)
    assert found.grid.matches(other.grid) and share(found, bumped(1).array, tissue()) < 0.35


def test_results_with_nothing_in_common_are_refused(shot):
    with pytest.raises(InputError, match="no image in common"):
        parallel_transport(shot, replace(shot, fixed=bumped(2), moving=bumped(3)))
    with pytest.raises(InputError, match="no shape in common"):
        parallel_transport(changes(0.01)[0], match_shapes(BASE + 3, OTHER + 3))
    with pytest.raises(InputError, match="along a registration"):
        parallel_transport(shot, changes(0.01)[0])
