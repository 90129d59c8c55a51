"""The default chooses its kernel from the pair, unless it is told what to use."""

import json

import numpy as np
import pytest
import torch
from phantoms import anatomy, bend, centred_grid, least_determinant, pair, sampled
from scipy.ndimage import binary_erosion, gaussian_filter
from textures import errors, noisy_pair, texture

from lddmm_torch import Image, Registration, RegistrationResult, constants, nn, read_image
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.points.files import read_image_points
from lddmm_torch.matching.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
GRID = centred_grid((160, 160))


@pytest.fixture(scope="module")
def swayed():
    return Registration(init="none")(*noisy_pair(GRID))


def roughness(result):
    return np.log(result.jacobian.array).std()


def test_large_smooth_motion_under_noise_is_followed_smoothly(swayed):
    usual = Registration(init="none", choose_kernel=False)(swayed.fixed, swayed.moving)
    assert swayed.evidence and not usual.evidence
    assert errors(swayed).mean() < min(errors(usual).mean(), 1)
    assert roughness(swayed) < roughness(usual) and least_determinant(swayed.displacement) > 0


def test_a_thin_stack_is_followed_too():
    images = noisy_pair(centred_grid((96, 96, 6), np.array([1, 1, 5.0])))
    chosen, usual = (Registration(init="none", choose_kernel=choose)(*images) for choose in (None, False))
    assert errors(chosen).mean() < min(errors(usual).mean(), 1) and least_determinant(chosen.displacement) > 0


def test_what_a_mask_hides_has_no_say(swayed):
    inside = np.abs(GRID.points()).max(-1) < 50
    hidden = np.where(inside, swayed.fixed.array, texture(GRID.points(), seed=5)).astype(np.float32)
    result = Registration(init="none")(Image(hidden, GRID), swayed.moving, fixed_mask=Image(inside, GRID))
    assert errors(result, share=0.5).mean() < 1


def test_a_finely_rippled_deformation_gets_a_soft_kernel_and_is_followed():
    def rippled(points):
        return points + 1.5 * np.sin(points[..., ::-1] / 3.5)

    result = Registration(init="none")(*noisy_pair(GRID, rippled, noise=0.02))
    smooth = Registration(init="none")(*noisy_pair(GRID, noise=0.02))
    assert result.kernel["kernel_amplitudes"][-1] > smooth.kernel["kernel_amplitudes"][-1]
    assert errors(result, rippled).mean() < 0.3  # a fifth of the ripple


def test_the_recorded_kernel_can_be_given_back(swayed, tmp_path):
    swayed.save(tmp_path / "out")
    recorded = json.loads((tmp_path / "out" / "result.json").read_text())["kernel"]
    again = Registration(init="none", **recorded)(swayed.fixed, swayed.moving)
    assert again.kernel == swayed.kernel == RegistrationResult.load(tmp_path / "out").kernel and not again.evidence
    assert again.choices["kernel"] == swayed.choices["kernel"]
    assert errors(again, swayed.transform.map_points).mean() < 0.3


@pytest.mark.parametrize("first", [0, 2, 4])
def test_brains_of_two_people_lose_nothing_to_the_detailed_kernel(data, first):
    folders = sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[first : first + 2]
    images, labels = ([folder / f"slice_{name}.nii.gz" for folder in folders] for name in ("norm", "seg24"))
    chosen, detailed = (
        np.mean(
            [
                *Registration(choose_kernel=choose)(
                    *images, fixed_labels=labels[0], moving_labels=labels[1]
                ).dice.values()
            ]
        )
        for choose in (None, False)
    )
    assert chosen > detailed - 0.01


def test_an_aligned_image_of_another_modality_is_not_pulled_away():
    """It is blurred, its contrast is reversed, and it does not show the outer six pixels of the subject."""
    grid = centred_grid((120, 140), 0.4)
    body, inside = anatomy(grid.points()) > 0, texture(2.5 * grid.points())
    other = gaussian_filter(binary_erosion(body, iterations=6) * (1.3 - inside), 1)
    images = [Image(values.astype(np.float32), grid) for values in (body * inside, other)]
    chosen, usual = (Registration(init="none", choose_kernel=choose)(*images) for choose in (None, False))
    moved = [np.linalg.norm(result.displacement.array[body], axis=-1).mean() / 0.4 for result in (chosen, usual)]
    assert moved[0] < 0.5 < moved[1]


@pytest.mark.parametrize("shape", [(8, 8), (24, 24), (6, 6, 6)], ids=str)
def test_a_tiny_image_is_registered(shape):
    grid = centred_grid(shape, 40 / shape[0])
    fixed, moving = sampled(grid, bend), sampled(grid)
    result = Registration(init="none")(fixed, moving)
    assert np.square(result.warped.array - fixed.array).sum() < np.square(moving.array - fixed.array).sum()
    assert least_determinant(result.displacement) > 0


@pytest.fixture(scope="module")
def small():
    """A pair for which the default leaves the kernel of the settings, and its result with that kernel."""
    images = noisy_pair(centred_grid((48, 48)), bend)
    assert Registration(init="none")(*images).evidence
    return images, Registration(init="none", choose_kernel=False)(*images)


@pytest.mark.parametrize("by_file", [False, True])
@pytest.mark.parametrize("name", ["kernel_widths", "kernel_amplitudes", "stiffness", "iterations", "adapt_levels"])
def test_a_given_setting_is_obeyed_even_if_it_is_the_usual_one(small, tmp_path, name, by_file):
    (images, usual), given = small, {name: getattr(Settings(), name)}
    if by_file:
        (tmp_path / "config.yaml").write_text(json.dumps(given))
        given = {"config": tmp_path / "config.yaml"}
    result = Registration(init="none", **given)(*images)
    np.testing.assert_array_equal(result.displacement.array, usual.displacement.array)


@pytest.mark.parametrize(
    "registration",
    [
        Registration(Settings(init="none", kernel_widths=(5.0,), kernel_amplitudes=(2.0,))),
        Registration("fast", init="none", kernel_widths=(5.0,), kernel_amplitudes=(2.0,)),
        Registration(init="none", kernel=nn.SumOfGaussiansKernel([5.0], weights=[4.0])),
    ],
    ids=["Settings", "over a preset", "module"],
)
def test_a_given_kernel_is_the_one_that_is_used(small, registration):
    result = registration(*small[0])
    assert not result.evidence and result.choices["kernel"] == repr(nn.SumOfGaussiansKernel([5.0], weights=[4.0]))


def test_given_iterations_are_all_that_is_run(small):
    history = Registration(Settings(init="none", iterations=(5, 3)))(*small[0]).history
    assert list(history.shrink) == [2] * 5 + [1] * 3


def test_the_choice_can_be_asked_for_beside_other_settings(small):
    assert Registration(init="none", iterations=(8, 8, 4), choose_kernel=True)(*small[0]).evidence


@pytest.mark.parametrize("settings", [{}, {"stiffness": 1.0}], ids=["chosen", "given"])
def test_a_stored_configuration_repeats_the_run(small, tmp_path, settings):
    first = Registration(init="none", **settings)(*small[0])
    first.save(tmp_path / "out")
    again = Registration(config=tmp_path / "out" / "config.yaml")(*small[0])
    np.testing.assert_array_equal(again.displacement.array, first.displacement.array)


def test_a_breathing_liver_is_followed(data):
    """No case of this family may be over 3 mm. This is one of the two with the deepest breath."""
    case = json.loads((data / "cases.json").read_text())["liver-18a"]
    result = Registration(init=case["init"])(data / case["fixed"], data / case["moving"])
    starts, ends = (read_image_points(data / case[f"{k}_points"], getattr(result, k).grid) for k in ("fixed", "moving"))
    assert np.linalg.norm(result.transform.map_points(starts) - ends, axis=1).mean() <= 3
    assert result.verdict == "good" and least_determinant(result.displacement) > 0


def test_the_organs_of_two_abdomens_are_not_lost(data):
    """The best peer reaches 0.715."""
    case = json.loads((data / "cases.json").read_text())["abdomen-mr-2"]
    files = {key: data / path for key, path in case.items() if key != "init"}
    assert np.mean([*Registration(iterations=(20, 8, 1), choose_kernel=True)(**files).dice.values()]) > 0.715


@pytest.mark.parametrize("powers", [(0.7, 1.4, 1.0), (1.4, 1.3, 0.7)], ids=str)
def test_a_change_of_stain_is_not_taken_for_motion(data, powers):
    section = read_image(data / "histology2d-cima" / "les3_He.jpg").array[:752, :560] / 255
    section = np.pad(
        section.reshape(188, 4, 140, 4, 3).mean((1, 3)), [(24, 24), (24, 24), (0, 0)], constant_values=0.97
    )
    grid = centred_grid(section.shape[:2])
    result = Registration(init="none")(Image(section, grid), Image(section**powers, grid))
    assert errors(result, lambda points: points).mean() < 0.25


@pytest.mark.parametrize(
    ("given", "nodes"),
    [
        ({}, 101),
        ({"map_spacing": 2}, 201),
        ({"stiffness": 1}, 201),
        ({"map_spacing": 4, "adapt_map_spacing": True}, 51),
    ],
    ids=str,
)
def test_a_large_image_s_nodes_widen_with_its_kernel_unless_they_are_given(given, nodes):
    result = Registration(init="none", keep_failed=True, **given)(*noisy_pair(centred_grid((401, 41))))
    assert max(result.velocities[0].grid.shape) == nodes


def test_a_costly_image_ends_with_a_few_steps_of_its_narrowest_gaussian_alone(monkeypatch):
    monkeypatch.setattr(constants, "COSTLY", 0)
    solve, moved = Solver.solve, []

    def watched(solver, plan, start=None, **options):
        for stage in plan.stages:
            before, start = start, (descent := solve(solver, plan.through([stage]), start, **options)).blocks
            if stage.shrink == 1:
                moved.append([not torch.allclose(a, b, atol=1e-5) for a, b in zip(before, start, strict=True)])
        return descent

    monkeypatch.setattr(Solver, "solve", watched)
    result = Registration(init="none")(*pair(3))
    assert result.verdict == "good"
    assert moved[0][-1] and len(moved[0]) > 1 and not any(moved[0][:-1])  # the next is the verdict's
    assert (result.history.shrink == 1).sum() == 8


@pytest.mark.parametrize("preset", ["fast", "default", "accurate"])
def test_every_preset_takes_three_amplitudes_or_widths_of_any_number(preset):
    widths = Registration(preset, kernel_amplitudes=[1, 1, 0.5]).settings.kernel_widths
    assert widths == ((6, 3, 1.5) if preset == "accurate" else (8, 4, 2))
    assert Registration(preset, kernel_widths=[5, 2]).settings.kernel_widths == (5, 2)
    assert Registration(preset, kernel_widths=[9, 5, 2], kernel_amplitudes=[1, 1, 1]).settings.kernel_widths == (
        9,
        5,
        2,
    )
