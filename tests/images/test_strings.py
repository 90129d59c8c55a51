"""Stochastic registration of images."""

import numpy as np
import pytest
import torch
from phantoms import bend, centred_grid, error, labels_of, pair, sampled

from lddmm_torch import Image, Registration
from lddmm_torch.images.uncertainty.labels import LabelVotes

METHODS = ["zero-temperature", "finite-temperature", "em"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("preset", "string_iterations"), [("default", 12), ("accurate", 12), ("default", None)])
def test_no_noise_gives_beg(method, preset, string_iterations):
    # Strings from rest descend in one direction, as a descent under the kernel of the settings does.
    shared = {"init": "none"} | ({} if string_iterations else {"choose_kernel": False})
    beg = Registration(preset, **shared)(*pair())
    options = {"method": method, "strings": 2, "noise": 0, "string_iterations": string_iterations}
    still = Registration(preset, **shared, **options)(*pair())
    np.testing.assert_allclose(still.displacement.array, beg.displacement.array, atol=1e-3)
    assert still.uncertainty.array.max() < 1e-4


@pytest.mark.parametrize("options", [{}, {"similarity": "ssd"}, {"similarity": "mi", "iterations": [3, 2]}], ids=str)
def test_a_seed_gives_the_same_bits_at_any_number_of_threads(options):
    fixed, moving = (
        sampled(centred_grid((64, 70, 60), 0.6), move) for move in (lambda x: x + np.sin(x / 5), lambda x: x)
    )
    options = {"iterations": [4, 4, 2], "strings": 2, "string_iterations": 3, "init": "centre"} | options
    found, before, state = [], torch.get_num_threads(), torch.get_rng_state()
    try:
        for threads, seed in (1, 5), (2, 5), (2, 6):
            torch.set_num_threads(threads)
            result = Registration(seed=seed, **options)(fixed, moving)
            found.append(np.concatenate([result.displacement.array.ravel(), result.uncertainty.array.ravel()]))
    finally:
        torch.set_num_threads(before)
    assert np.array_equal(found[0], found[1]) and not np.array_equal(found[1], found[2])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("deformed", [True, False])
def test_at_zero_temperature_the_data_undo_the_noise_only_where_they_can(deformed):
    fixed, moving = pair()[not deformed], pair()[1]
    result = Registration(init="none", strings=24, noise=1.0)(fixed, moving)
    spread = result.uncertainty.array
    assert spread[fixed.array > 0.2].mean() < 0.3 * np.sqrt(2)
    assert spread[[0, 0, -1, -1], [0, -1, 0, -1]].mean() == pytest.approx(np.sqrt(2), rel=0.25)
    assert error(result, bend if deformed else lambda points: points) < 0.5


def test_at_finite_temperature_the_spread_is_the_noise_and_grows_with_time():
    result = Registration(init="none", method="finite-temperature", strings=24, noise=0.5, time_steps=4)(*pair())
    variances = [np.trace(result.spread.covariance(t), axis1=-2, axis2=-1).mean() for t in (0, 0.25, 0.5, 1)]
    np.testing.assert_allclose(variances, 2 * 0.5**2 * np.array([0, 0.25, 0.5, 1]), rtol=0.2)


def test_em_reports_its_weights():
    result = Registration(init="none", method="em", strings=6, noise=0.5)(*pair())
    assert 2 < result.spread.effective_sample_size <= 6 and 0 < result.spread.tempering < 1
    assert "tempered" in result.warnings[0]
    assert error(result) < 0.5


def test_noise_from_the_data_grows_with_the_deformation():
    def noise(strength):
        fixed = sampled(pair()[0].grid, lambda points: points + strength * (bend(points) - points))
        return Registration(init="none", strings=2)(fixed, pair()[1]).spread.noise

    assert noise(2.0) > 1.5 * noise(0.5)


@pytest.mark.parametrize("method", METHODS)
def test_strings_do_descend_and_a_little_noise_changes_little(method):
    beg = Registration(init="none", iterations=[3, 1])(*pair())
    shaken = Registration(init="none", iterations=[3, 1], method=method, strings=4, noise=0.5)(*pair())
    assert error(shaken) < 0.8 * error(beg)


def test_one_string_is_beg_s_method_and_never_has_an_uncertainty():
    assert Registration(strings=1).settings.chosen_method == "beg"
    fixed, moving = pair()
    result = Registration("fast", strings=1, noise=1)(fixed, moving, moving_labels=labels_of(moving))
    assert result.uncertainty is None and result.spread.label_entropy is None


def test_label_volumes_bracket_the_truth():
    fixed, moving = pair()
    result = Registration(init="none", strings=8, noise=1.5)(fixed, moving, moving_labels=labels_of(moving))
    for label, volume in result.spread.label_volumes.items():
        assert volume.low < np.count_nonzero(labels_of(fixed).array == label) < volume.high < 1.2 * volume.mean
    assert 0 < np.count_nonzero(result.spread.label_entropy.array) < 0.2 * fixed.array.size


def test_votes_equal_a_count_over_kept_maps():
    from scipy.stats import entropy

    grid, votes = centred_grid((9, 11), 2.0), LabelVotes()
    maps = np.random.default_rng(0).choice([0, 4, 2**30], (7, 9, 11))
    for labels in maps:
        votes.add(Image(labels, grid))
    counts = np.stack([(maps == label).sum(0) for label in (0, 4, 2**30)])
    np.testing.assert_allclose(votes.entropy().array, entropy(counts, base=2), atol=1e-5)
    assert votes.volumes()[4].mean == pytest.approx(4 * (maps == 4).sum() / 7)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "finite-temperature"}, {"similarity": "mi"}, {"similarity": "mind"}, {"symmetric": True}],
    ids=str,
)
def test_a_string_is_the_same_alone_and_among_others(options, monkeypatch):
    points = np.array([[5.0, 6], [-12, 8], [9, -14]])
    found = []
    for room in 1, 10**6:
        monkeypatch.setattr("lddmm_torch.constants.VOXELS_AT_ONCE", (room, room))
        registration = Registration(init="none", strings=3, string_iterations=2, **options)
        result = registration(*pair(), fixed_points=points, moving_points=bend(points))
        found.append(np.concatenate([result.displacement.array.ravel(), result.uncertainty.array.ravel()]))
    np.testing.assert_array_equal(*found)
