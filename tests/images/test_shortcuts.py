"""The shorter ways through a descent, against the general loop."""

import pickle
import tempfile

import numpy as np
import pytest
import torch
from phantoms import bend, centred_grid, pair, sampled

from lddmm_torch import Image, InputError, Registration, constants, futures, write_image
from lddmm_torch.images.prepare.pair import load_pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.memory import set_aside
from lddmm_torch.matching import replayed, slabs, solver
from lddmm_torch.matching.lengths import squared_distance
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume, spanning_grid
from lddmm_torch.nn import LNCC
from lddmm_torch.nn.roots import NarrowestRoot, SeparableRoot
from lddmm_torch.ops.layout import index_grid

pytestmark = pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("ndim", "channels"), [(2, 0), (2, 1), (3, 0)])
def test_a_replay_gives_the_bits_of_the_general_loop(monkeypatch, ndim, channels, masked):
    images, replays = pair(ndim), []
    inputs = {"channels": [images] * channels}
    if masked:
        inputs["moving_mask"] = Image(images[1].grid.points()[..., 0] < 8, images[1].grid)
    register = Registration(keep_failed=True, device="cpu")
    monkeypatch.setattr(solver, "replayed", lambda *given: replays.append(1) or replayed.replayed(*given))
    found = register(*images, **inputs)
    assert replays
    replays.clear()
    monkeypatch.setattr(replayed, "_is_recordable", lambda _: False)
    expected = register(*images, **inputs)
    assert not replays
    np.testing.assert_array_equal(found.displacement.array, expected.displacement.array)
    np.testing.assert_array_equal(found.history.mismatch, expected.history.mismatch)
    np.testing.assert_array_equal(found.history.kinetic, expected.history.kinetic)
    assert found.convergence == expected.convergence


@pytest.mark.parametrize("shooting", [False, True])
def test_filtering_the_wide_scales_once_changes_only_rounding(monkeypatch, shooting):
    completed, complete = [], NarrowestRoot.complete
    monkeypatch.setattr(NarrowestRoot, "complete", lambda *given: completed.append(complete(*given)))
    monkeypatch.setattr(constants, "COSTLY", 1000)
    monkeypatch.setattr(solver, "can_replay", lambda *_: False)
    register = Registration(init="none", shooting=shooting, keep_failed=True, device="cpu")
    found = register(*pair(3))
    assert completed
    completed.clear()
    monkeypatch.setattr(SeparableRoot, "narrowed", lambda root, _: root)
    expected = register(*pair(3))
    assert not completed
    np.testing.assert_allclose(found.displacement.array, expected.displacement.array, atol=1e-3)
    assert found.convergence.residual == pytest.approx(expected.convergence.residual, rel=1e-3)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("depth", [17, 24, 31, 36])
def test_slabs_add_up_to_the_whole_level(monkeypatch, depth, masked):
    monkeypatch.setattr(slabs, "_PLANES", 16)
    grid, random = centred_grid((depth, 20, 22), 2.0), torch.Generator().manual_seed(0)
    fixed, moving = (torch.tensor(image.array)[None, None] for image in (sampled(grid, bend), sampled(grid)))
    mask = torch.rand(fixed.shape, generator=random) if masked else None
    level, nodes = (
        Pyramid(Volume(fixed, grid), Volume(0.7 * moving, grid, mask)).level(1),
        spanning_grid(grid, (7, 5, 6)),
    )
    maps = index_grid(nodes.shape, fixed) + 0.1 * torch.randn(2, *nodes.shape, 4, generator=random)
    whole, slabbed = (
        kind(level, LNCC().bind(level), nodes, np.eye(4), 3.0) for kind in (Mismatch, slabs.SlabbedMismatch)
    )
    for each in whole, slabbed:
        each.calibrate(maps[:1])
    for ours, truth in zip((slabbed.value(maps), *slabbed(maps)), (whole.value(maps), *whole(maps)), strict=True):
        torch.testing.assert_close(ours, truth, rtol=0, atol=1e-3 * float(truth.abs().max()))


def test_saving_memory_on_a_huge_image_changes_only_rounding(monkeypatch):
    register = Registration(init="none", keep_failed=True, device="cpu")
    expected, parts, whole = register(*pair(3)), [], slabs.SlabbedMismatch._parts
    monkeypatch.setattr(constants, "HUGE", 20_000)
    monkeypatch.setattr(slabs, "_PLANES", 16)
    monkeypatch.setattr(slabs.SlabbedMismatch, "_parts", lambda *given: parts.append(1) or whole(*given))
    found = register(*pair(3))
    assert parts
    assert np.abs(found.displacement.array - expected.displacement.array).mean() < 0.01
    assert np.abs(found.jacobian.array - expected.jacobian.array).mean() < 0.01
    for kept in found, pickle.loads(pickle.dumps(found)):
        np.testing.assert_array_equal(kept.moving.array, expected.moving.array)


@pytest.mark.parametrize("order", ["C", "F", "neither"])
@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "f4", "f8"])
def test_what_is_set_aside_keeps_its_values_and_leaves_no_file(monkeypatch, tmp_path, order, dtype):
    array = np.random.default_rng(0).integers(0, 3, (5, 6, 7)).astype(dtype)
    array = array.transpose(1, 0, 2)[::-1] if order == "neither" else np.asarray(array, order=order)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    kept = set_aside(array)
    np.testing.assert_array_equal(kept, array, strict=True)
    assert not np.shares_memory(kept, array) and not any(tmp_path.iterdir())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert set_aside(array) is array


@pytest.mark.parametrize("stride", [2, 3, 7])
def test_a_thinned_warp_has_the_voxels_of_the_whole_one(stride):
    level = Pyramid(*(Volume(torch.tensor(x.array)[None, None], x.grid) for x in pair(3))).level(1)
    mismatch = Mismatch(level, LNCC().bind(level), spanning_grid(level.grid, (7, 5, 6)), np.eye(4))
    maps = index_grid((7, 5, 6), level.values) + 0.2 * torch.randn(
        1, 7, 5, 6, 4, generator=torch.Generator().manual_seed(0)
    )
    expected = mismatch.warped(maps)[..., ::stride, ::stride]
    torch.testing.assert_close(mismatch.warped(maps, stride), expected, rtol=0, atol=1e-4)


def test_a_calibration_sees_a_difference_that_lies_between_its_samples():
    grid, fixed = centred_grid((60, 60, 60)), torch.ones(1, 1, 60, 60, 60)
    moving = fixed.clone()
    moving[..., 31, 31, 31] = 0.5
    level = Pyramid(Volume(fixed, grid), Volume(moving, grid)).level(1)
    mismatch = Mismatch(level, LNCC().bind(level), grid, np.eye(4))
    mismatch.calibrate(index_grid(grid.shape, fixed))
    assert 31 % mismatch.term.stride and mismatch.largest_gap == pytest.approx(0.5, abs=1e-3)


def test_large_images_are_read_and_prepared_at_once_to_the_same_bits_and_errors(monkeypatch, tmp_path):
    sources = [{"source": tmp_path / f"{role}.nii.gz"} for role in ("fixed", "moving")]
    for image, given in zip(pair(3), sources, strict=True):
        write_image(image, given["source"])
    expected = load_pair(*sources, Settings())
    monkeypatch.setattr(futures, "_WORTH_A_THREAD", 1)
    for ours, truth in zip(load_pair(*sources, Settings()), expected, strict=True):
        np.testing.assert_array_equal(ours.values, truth.values)
    for given in reversed(sources):
        write_image(Image(np.zeros((8, 8, 8)), centred_grid((8, 8, 8))), given["source"])
        with pytest.raises(InputError, match=f"{given['source'].name}: the image is constant"):
            load_pair(*sources, Settings())


def test_a_distance_that_is_summed_in_pieces_is_the_whole_one():
    state, origin = torch.randn(2, 3, 300_001, 4, generator=torch.Generator().manual_seed(0))
    for ours, vectors in (squared_distance(state), state), (squared_distance(state, origin), state - origin):
        torch.testing.assert_close(ours.double(), vectors.double().square().sum((1, 2)), rtol=1e-5, atol=0)
