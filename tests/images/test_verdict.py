"""Right results are good and silent. Each kind of wrong one is named, with what to try."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from phantoms import bend, centred_grid, error, motion, pair, probes, sampled
from textures import errors, noisy_pair, texture

from lddmm_torch import Image, Registration, RegistrationResult, read_image
from lddmm_torch.errors import RegistrationError, RegistrationWarning
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.uncertainty.error_model import risk
from lddmm_torch.images.uncertainty.figures import Figures
from lddmm_torch.images.uncertainty.verdict import judge

pytestmark = pytest.mark.filterwarnings("error::lddmm_torch.errors.RegistrationWarning")
STORED = Path(__file__).parents[1] / "stored"
GRID = centred_grid((96, 96))


def doubted(reason, images, inputs=None, **settings):
    """The result, which must come with one warning of one line that gives the reason."""
    with pytest.warns(RegistrationWarning, match=reason) as caught:
        result = Registration(**settings)(*images, **inputs or {})
    assert len(caught) == 1 and "\n" not in str(caught[0].message)
    assert result.verdict == ("failed" if settings.get("keep_failed") else "doubtful")
    assert reason in result.verdict.reasons[0]
    assert all(len(text.split()) <= 35 and text.count(". ") <= 1 for text in result.verdict.reasons)
    return result


def brain(data, number):
    return read_image(sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[number] / "slice_norm.nii.gz")


def noise_like(image):
    return Image(np.random.default_rng(0).random(image.grid.shape, np.float32), image.grid)


@pytest.mark.parametrize(("ndim", "similarity"), [(2, "lncc"), (2, "ssd"), (2, "mi"), (2, "mind"), (3, "lncc")])
def test_a_right_result_is_good_and_silent(ndim, similarity):
    result = Registration(similarity=similarity)(*pair(ndim))
    assert error(result) < 1 and result.verdict == "good" and result.verdict.reasons == ()


def test_an_image_agrees_wholly_with_itself():
    figures = Registration(init="none")(*[pair()[1]] * 2).verdict.figures
    ones = "overlap", "edge_agreement", "start_edge_agreement", "scale", "anisotropy"
    expected = dict.fromkeys(ones, 1) | {"reverse_disagreement": 0, "rivalled_share": 0, "motion": 0, "risk": 0}
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=0.01)


def test_brains_of_two_people_are_good(data):
    assert Registration()(brain(data, 0), brain(data, 1)).verdict == "good"


def test_noise_against_a_brain_fails_and_can_be_kept(data):
    images = brain(data, 0), noise_like(brain(data, 0))
    with pytest.raises(RegistrationError, match=r"no better than by chance.*--keep-failed"):
        Registration()(*images)
    assert doubted("no better than by chance", images, keep_failed=True).warped.grid.matches(images[0].grid)


def test_noise_against_a_volume_fails():
    fixed = pair(3)[0]
    with pytest.raises(RegistrationError, match="no better than by chance"):
        Registration(init="none")(fixed, noise_like(fixed))


def test_images_that_lie_apart_fail_before_the_descent():
    stages, apart = [], motion(2, shift=500)
    with pytest.raises(RegistrationError, match=r"does not overlap.*--init affine"):
        Registration(init=apart)(*pair(), progress=lambda stage, _: stages.append(stage))
    assert set(stages) == {"start"}
    assert doubted("does not overlap", pair(), init=apart, keep_failed=True).verdict.figures == {"overlap": 0}


@pytest.mark.parametrize(
    ("name", "worse"),
    [("best_agreement", 0.1), ("motion", 0.1), ("reverse_disagreement", 0.1)],
)
def test_each_sign_of_trouble_raises_the_risk(name, worse):
    usual = Figures(1, 0.5, 50, 0.5, 0.2, 20, 0.01, 0.3, 0, 0.02, 1, 0.7, 1, 1)
    assert 0 < risk(usual) < risk(replace(usual, **{name: worse})) < 1


def test_a_wrong_voxel_size_is_named_as_the_cause_of_a_doubt():
    weak = Figures(1, 0.2, 20, 0.2, 0.02, 3, 0.03, 0.1, 0, 0.04, 2, 0.4, 1, 1)
    reasons = [judge(replace(weak, scale=scale), Start(np.eye(4), ""), "Mend it.").reasons for scale in (1, 2.5)]
    assert "pose may be wrong. Mend it." in reasons[0][0] and "scales lengths by 2.50" in reasons[1][0]


@pytest.mark.parametrize("transform", ["rigid", "affine", "deformable"])
@pytest.mark.parametrize("number", range(3))
def test_a_nearly_symmetric_subject_is_told_to_flip_only_if_it_is_mirrored(data, transform, number):
    fixed = brain(data, number)
    assert Registration(transform=transform)(fixed, brain(data, number + 1)).verdict == "good"
    doubted("A mirror image", (fixed, Image(fixed.array[::-1].copy(), fixed.grid)), transform=transform)


def test_a_rigid_match_of_a_distorted_epi_is_good(data):
    images = (data / "formats-niivue" / f"{name}.nii.gz" for name in ("chris_PD", "fmri_pitch"))
    assert Registration(transform="rigid")(*images).verdict == "good"


@pytest.mark.parametrize("seed", range(3))
def test_a_right_match_of_few_photons_is_good(seed):
    random, grid = np.random.default_rng(seed), centred_grid((128, 128))
    centres = random.uniform(-54, 54, (25, 2))

    def cells(points):
        return 0.2 + np.exp(-np.square(points[..., None, :] - centres).sum(-1) / 32).sum(-1)

    images = (Image(random.poisson(50 * cells(x)).astype(np.float32), grid) for x in (grid.points() + 2, grid.points()))
    result = Registration()(*images)
    assert (
        result.verdict == "good"
        and np.linalg.norm(result.transform.map_points(centres - 2) - centres, axis=1).mean() < 1
    )


@pytest.mark.parametrize("size", [32, 64, 128])
@pytest.mark.parametrize("edge", [0.01, 0.15], ids=["sharp", "soft"])
def test_a_right_match_of_plain_shapes_is_good_however_far_they_move(size, edge):
    y, x = np.indices((size, size)) / size - 0.5
    fixed, moving = (np.tanh((r - np.hypot(x * wide, y)) / edge) for r, wide in ((0.3, 1), (0.24, 1.2)))
    result = Registration(init="none")(fixed, moving)
    outlines_apart = np.count_nonzero((result.warped.array > 0) != (fixed > 0)) / (2 * np.pi * 0.3 * size)
    # In pixels: the radius of a window, or a small share of a ramp, along which correlation cannot place it.
    assert result.verdict == "good" and outlines_apart < max(2, edge * size / 4)


def test_a_right_match_of_a_noisy_slice_is_good(data):
    image = brain(data, 60).array[::2, ::2]
    random, grid = np.random.default_rng(0), centred_grid(image.shape)
    images = (Image(x / image.max() + random.normal(0, 0.15, x.shape), grid) for x in (image, np.roll(image, 2, 0)))
    assert Registration()(*images).verdict == "good"


def test_a_mirror_image_is_named():
    fixed, moving = pair()
    doubted("A mirror image", (fixed, Image(moving.array[::-1].copy(), moving.grid)), keep_failed=True)


def test_a_repeating_pattern_has_a_rival_pose():
    images = noisy_pair(GRID, lambda points: points + 16, 0.3, lambda points: texture(points % 32))
    with pytest.warns(RegistrationWarning, match="Another pose"):  # under this much noise the match may also fail
        assert Registration(keep_failed=True)(*images).verdict != "good"


@pytest.mark.parametrize("degrees", [60, 90, 180])
def test_a_wrong_pose_that_the_deformation_hides_is_found_by_a_search(degrees):
    grid = centred_grid((120, 140), 0.4)
    with pytest.warns(RegistrationWarning, match="A search finds a pose.*--init affine"):
        result = Registration(init=motion(2, degrees), keep_failed=True)(sampled(grid, bend), sampled(grid))
    assert error(result) > 3


def test_missed_motion_is_doubted_and_the_advice_mends_it():
    images = noisy_pair(centred_grid((160, 160)))
    missed = doubted("large motion may have been missed", images, init="none", choose_kernel=False)
    mended = Registration(init="none")(*images)
    assert mended.verdict == "good" and errors(mended).max() < 3 < errors(missed).max()


def test_points_in_the_wrong_order_are_named():
    points = probes(2)[:8]
    doubted("points are missed", pair(), {"fixed_points": points, "moving_points": bend(points)[::-1]}, init="none")
    right = Registration(init="none")(*pair(), fixed_points=points, moving_points=bend(points)).verdict
    assert right == "good" and right.figures["point_miss"] < 3


@pytest.mark.parametrize("shift", [(0, 0), (3, -2)], ids=str)
def test_a_right_start_with_reversed_contrast_is_kept(data, shift):
    fixed = brain(data, 3)
    reversed_ = np.where(fixed.array > 0, fixed.array.max() - fixed.array, 0)
    result = Registration(similarity="mi")(fixed, Image(np.roll(reversed_, shift, (0, 1)), fixed.grid))
    gaps = result.displacement.array[fixed.array > 0] - fixed.grid.affine[:2, :2] @ shift
    assert result.verdict == "good" and np.linalg.norm(gaps, axis=1).mean() < 0.5


@pytest.mark.parametrize("similarity", ["lncc", "mi"])
def test_an_aligned_block_from_inside_a_brain_is_kept(data, similarity):
    fixed, block = brain(data, 3), np.s_[50:110, 60:130]
    moving = Image(fixed.array[block].copy(), fixed.grid.resliced((60, 70), (50, 60)))
    result = Registration(init="none", similarity=similarity)(fixed, moving)
    assert result.verdict == "good" and np.linalg.norm(result.displacement.array[block], axis=-1).mean() < 0.5


def test_a_verdict_comes_back_from_a_folder_and_from_a_pickle(tmp_path):
    result = doubted("--init affine", pair(), init=motion(2, 90))
    result.save(tmp_path / "out")
    record, verdict = json.loads((tmp_path / "out" / "result.json").read_text()), result.verdict
    assert (record["verdict"], record["verdict_reasons"]) == ("doubtful", list(verdict.reasons))
    for copy in RegistrationResult.load(tmp_path / "out"), pickle.loads(pickle.dumps(result)):
        assert (copy.verdict, copy.verdict.reasons, copy.verdict.figures) == (verdict, verdict.reasons, verdict.figures)


def test_results_from_before_verdicts_have_none():
    assert RegistrationResult.load(STORED / "registration-1").verdict is None
    assert pickle.loads((STORED / "pickles-1" / "RegistrationResult.pickle").read_bytes()).verdict is None


def test_there_are_only_three_grades():
    with pytest.raises(ValueError, match="not 'fine'"):
        Verdict("fine")


def test_every_figure_is_explained_in_the_manual():
    page = (STORED.parents[1] / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    figures = Registration(init="none")(*pair(), fixed_points=probes(2), moving_points=bend(probes(2))).verdict.figures
    assert [name for name in figures if f"`{name}`" not in page] == []
