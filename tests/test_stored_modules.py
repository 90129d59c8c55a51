"""State dicts and pickles that a release wrote load, and work as they did then."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from stored_modules import CASES, FIXED, MOVING, outputs

STORED = Path(__file__).parent / "stored"
STEMS = sorted(path.with_suffix("") for path in STORED.glob("modules-*/*.pickle"))


def loaded(stem, kind):
    if kind == "pickle":
        return pickle.loads(stem.with_suffix(".pickle").read_bytes())
    module = CASES[stem.name][0]()
    module.load_state_dict(torch.load(stem.with_suffix(".state.pt"), weights_only=True))
    return module


def stored(solving):
    stems = [stem for stem in STEMS if stem.name.startswith("RegistrationLayer") == solving]
    return pytest.mark.parametrize("stem", stems, ids=lambda stem: f"{stem.parent.name}-{stem.name}")


@pytest.mark.parametrize("kind", ["state", "pickle"])
@stored(solving=False)
def test_a_stored_module_gives_the_same_outputs(stem, kind):
    found = outputs(loaded(stem, kind), CASES[stem.name][1])
    for one, expected in zip(found, torch.load(stem.with_suffix(".outputs.pt")), strict=True):
        assert one.shape == expected.shape and (one - expected).norm() <= 1e-5 * max(expected.norm(), 2)


@pytest.mark.parametrize("kind", ["state", "pickle"])
@stored(solving=True)
def test_a_stored_layer_that_solves_loads_whole_and_matches_as_well(stem, kind):
    layer, state = loaded(stem, kind), torch.load(stem.with_suffix(".state.pt"), weights_only=True)
    values = dict(layer.named_parameters()) | dict(layer.named_buffers())
    assert values and all(torch.equal(value, state[name]) for name, value in values.items() if name in state)
    assert all(name in values or name.endswith("_extra_state") for name in state)
    found, expected = outputs(layer, (FIXED, MOVING)), torch.load(stem.with_suffix(".outputs.pt"))
    assert [x.shape for x in found] == [x.shape for x in expected]
    # Either it finds the same map to a tenth of a voxel, or it gains 95% as much by its own similarity.
    with torch.no_grad():
        before, then, now = (layer.similarity(FIXED, image, None) for image in (MOVING, expected[0], found[0]))
    assert (found[1] - expected[1]).abs().max() < 0.1 or before - now > 0.95 * (before - then) > 0


def test_every_case_is_stored_in_its_current_format():
    for name, (make, _) in CASES.items():
        assert STORED / f"modules-{getattr(make(), 'format_version', 1)}" / name in STEMS


def test_a_pickled_result_and_registration_still_work():
    folder, load = STORED / "pickles-1", lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())
    result, expected = load("RegistrationResult"), np.load(folder / "outputs.npz")
    for name in expected:
        np.testing.assert_allclose(getattr(result, name).array, expected[name], atol=1e-5)
    again = load("Registration")(FIXED, MOVING)
    assert again.settings == result.settings and again.spread.energies.shape[1] == 2
    assert np.square(again.warped.array - FIXED[0, 0].numpy()).mean() < 0.2 * (MOVING - FIXED).square().mean()
