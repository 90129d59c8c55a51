"""Descents on threads of their own."""

import threading

import numpy as np
import pytest
import torch
from phantoms import pair

from lddmm_torch import Registration, constants, nn
from lddmm_torch.matching.side_by_side import Room, side_by_side
from lddmm_torch.matching.solver import Solver


@pytest.fixture
def threads_used(three_threads, monkeypatch):
    """The threads of the descents, by their method. Even the smallest image gets several."""
    used, solve = {}, Solver.solve

    def noted(*arguments, **options):
        used.setdefault(options.get("method", "beg"), set()).add(threading.get_ident())
        return solve(*arguments, **options)

    monkeypatch.setattr(Solver, "solve", noted)
    monkeypatch.setattr(constants, "VOXELS_SIDE_BY_SIDE", (0, 10**9))
    monkeypatch.setattr(constants, "VOXELS_AT_ONCE", (1, 1))
    return used


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
@pytest.mark.parametrize("method", ["zero-temperature", "finite-temperature"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_bits_are_those_of_one_thread(threads_used, method, noise):
    random = np.random.default_rng(0)
    images = [image.array + noise * image.array.max() * random.normal(size=image.array.shape) for image in pair()]
    register = Registration(init="none", strings=5, method=method, string_iterations=2, keep_failed=True, device="cpu")
    found = register(*images)
    assert len(threads_used["beg"]) > 1 and len(threads_used[method]) > 1
    torch.set_num_threads(1)
    expected = register(*images)
    np.testing.assert_array_equal(found.displacement.array, expected.displacement.array)
    np.testing.assert_array_equal(found.uncertainty.array, expected.uncertainty.array)
    assert found.choices == expected.choices and found.verdict.figures == expected.verdict.figures


def test_a_user_s_module_stays_on_the_caller_s_thread(threads_used):
    callers = set()

    class Own(nn.SquaredDifference):
        def forward(self, *images):
            callers.add(threading.get_ident())
            return super().forward(*images)

    Registration(init="none", strings=3, similarity=Own(), iterations=[4, 2], keep_failed=True, device="cpu")(*pair())
    assert callers == {threading.get_ident()}


def test_strings_take_turns_if_memory_is_short(threads_used, monkeypatch):
    monkeypatch.setattr("lddmm_torch.matching.side_by_side.available_memory", lambda: 1000)
    Registration(init="none", strings=3, iterations=[4, 2], keep_failed=True, device="cpu")(*pair())
    assert threads_used["zero-temperature"] == {threading.get_ident()}


def test_an_error_comes_after_the_earlier_results_and_ends_the_work():
    begun, results = [], []

    def inverse(number):
        begun.append(number)
        return 6 / (3 - number)

    with pytest.raises(ZeroDivisionError):
        results.extend(side_by_side(inverse, range(100), Room(2)))
    assert results == [2, 3, 6] and len(begun) < 10


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
@pytest.mark.parametrize("least", [0, 10**9], ids=["as large images", "in turns"])
def test_a_pair_of_a_batch_gets_the_bits_that_it_gets_alone(threads_used, monkeypatch, least):
    monkeypatch.setattr(constants, "VOXELS_SIDE_BY_SIDE", (least, 10**9))
    fixed, moving = (torch.tensor(image.array) for image in pair())
    batches = [
        torch.stack([image.roll(n * step, 1) for n in range(4)])[:, None] for image, step in ((fixed, 0), (moving, 1))
    ]
    register = Registration(keep_failed=True, device="cpu")
    together = register(*batches)
    assert len(threads_used["beg"]) > 1
    torch.set_num_threads(1)
    for number, found in enumerate(together):
        alone = register(*(batch[number : number + 1] for batch in batches))
        np.testing.assert_array_equal(found.displacement.array, alone.displacement.array)
