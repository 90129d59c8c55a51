"""Registration with modules, built-in and home-made; and the layer, which runs the same solver."""

import numpy as np
import pytest
import torch
from phantoms import centred_grid, error, overlap, pair, sampled

from lddmm_torch import Grid, InputError, Registration, RegistrationLayer, nn, read_image, to_sampling_grid


class Charbonnier(torch.nn.Module):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = factor

    def forward(self, fixed, warped, mask=None):
        return self.factor * ((fixed - warped) ** 2 + 1e-6).sqrt().flatten(1).mean(1)


def test_the_defaults_are_modules():
    usual = Registration()
    assert isinstance(usual.kernel, nn.Kernel) and isinstance(usual.similarity, nn.Similarity)
    given = Registration(kernel=usual.kernel, similarity=usual.similarity, init="none")
    unchosen = Registration(init="none", choose_kernel=False)  # a kernel that is given is used as it is
    np.testing.assert_array_equal(given(*pair()).warped.array, unchosen(*pair()).warped.array)


def test_the_scale_of_a_similarity_does_not_matter():
    small, large = (Registration(similarity=Charbonnier(f), init="none")(*pair()) for f in (2.0**-20, 2.0**20))
    assert error(small) < 0.7
    np.testing.assert_allclose(small.displacement.array, large.displacement.array, atol=1e-3)


@pytest.mark.filterwarnings("ignore::lddmm_torch.RegistrationWarning")  # the images are not meant to line up
@pytest.mark.parametrize("kind", [nn.LNCC, nn.SquaredDifference, nn.MutualInformation, nn.MIND])
def test_a_subclass_of_a_similarity_does_not_inherit_its_fused_form(kind):
    class Shifted(kind):
        def forward(self, fixed, warped, mask=None):
            return super().forward(fixed, warped.roll(2, -1), mask)

    image = pair()[1].array
    result = Registration(similarity=Shifted(), init="none", keep_failed=True)(image, image**1.3)
    moved = result.displacement.array[image > 0.2]
    assert np.linalg.norm(np.median(moved, 0)) == pytest.approx(2, abs=0.5)


def test_a_kernel_sees_the_axes_of_the_array():
    class AlongFirstAxis(nn.GaussianKernel):
        def forward(self, momentum):
            return super().forward(momentum) * torch.tensor([1.0, 0, 0]).view(3, 1, 1, 1)

    fixed, moving = pair(3)
    moved = np.abs(Registration("fast", kernel=AlongFirstAxis(5.0), init="none")(fixed, moving).displacement.array)
    assert moved[..., 0].max() > 1 and moved[..., 1:].max() < 0.01


@pytest.mark.parametrize("degrees", [0, 90])
def test_strings_spread_as_their_noise_field_says(degrees):
    image = sampled(centred_grid((48, 56), degrees=degrees))
    amplitude = torch.tensor([0.6, 0.2]).view(2, 1, 1)
    noise = nn.BSplineNoise(Grid.regular(image.grid.shape), amplitude=amplitude, controls=6)
    result = Registration("fast", init="none", stiffness=1e6, strings=48, noise=noise)(image, image)
    variances = np.diagonal(result.spread.covariance(), axis1=-2, axis2=-1).mean((0, 1))
    np.testing.assert_allclose(variances[:: -1 if degrees else 1], [0.36, 0.04], rtol=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": nn.GaussianKernel(2), "kernel_widths": [3]}, "kernel_widths has no effect"),
        ({"kernel": "helmholtz"}, "kernel is a module"),
        ({"noise": nn.LNCC()}, "NoiseField"),
        ({"noise": nn.BSplineNoise(centred_grid((5, 5), centre=900))}, "does not cover"),
    ],
)
def test_modules_that_do_not_fit_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Registration("fast", **options)(*pair())


@pytest.fixture(scope="module")
def slices(data):
    """Six pairs of brain slices, a function that scores displacements on them, and the score of the default."""
    folders = sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[:7]
    images, labels = (
        torch.stack([torch.tensor(read_image(f / name).array)[None].float() for f in folders])
        for name in ("slice_norm.nii.gz", "slice_seg24.nii.gz")
    )

    def score(displacement):
        if not isinstance(displacement, torch.Tensor):
            displacement = torch.stack([torch.tensor(r.displacement.array).movedim(-1, 0) for r in displacement])
        assert nn.JacobianDeterminant()(displacement).min() > 0
        warped = torch.nn.functional.grid_sample(labels[1:], to_sampling_grid(displacement), "nearest", "zeros", False)
        return np.mean([overlap(*(x.numpy() for x in item)) for item in zip(labels, warped, labels[1:], strict=False)])

    return (images[:-1], images[1:]), score, score(Registration(init="none")(images[:-1], images[1:]))


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"kernel": nn.HelmholtzKernel(2.0)}, 0.04),
        ({"similarity": Charbonnier()}, 0.08),
        ({"strings": 2, "noise": nn.GaussianNoise(Grid.regular((160, 192)), amplitude=0.5)}, 0.02),
    ],
    ids=["kernel", "similarity", "noise"],
)
@pytest.mark.long
def test_any_module_comes_close_to_the_default_on_brains(slices, options, loss):
    images, score, usual = slices
    assert score(Registration(init="none", **options)(*images)) > usual - loss


@pytest.mark.parametrize("similarity", [None, nn.LNCC(), nn.MutualInformation()], ids=str)
@pytest.mark.long
def test_the_layer_comes_close_to_the_default_on_brains(slices, similarity):
    images, score, usual = slices
    with torch.no_grad():
        assert score(RegistrationLayer(similarity=similarity)(*images).displacement) > usual - 0.02


def test_the_layer_repairs_folds_and_says_so(slices):
    fixed, moving = (255 * images[:1] for images in slices[0])
    with pytest.warns(RuntimeWarning, match="repaired"):
        flow = RegistrationLayer()(fixed, moving.requires_grad_())
    assert min(nn.JacobianDeterminant()(x).min() for x in (flow.displacement, flow.inverse_displacement)) > 0
    assert torch.autograd.grad(flow.energy.sum(), moving)[0].isfinite().all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_layer_s_gradient_on_scans_equals_differences_of_whole_solves(slices):
    layer, (fixed, moving) = RegistrationLayer(), (images[:1, :, ::2, ::2] for images in slices[0])

    def loss(change):
        changed = {"log_lambda": layer.log_lambda + change[0], "log_weights": layer.log_weights + change[1:3]}
        images = fixed * (1 + change[3]), moving * (1 + change[3])
        return torch.func.functional_call(layer, changed, images).displacement.square().mean()

    (found,) = torch.autograd.grad(loss(change := torch.zeros(4, requires_grad=True)), change)
    with torch.no_grad():
        expected = torch.stack([loss(step) - loss(-step) for step in 0.01 * torch.eye(4)]) / 0.02
    torch.testing.assert_close(found, expected, rtol=0.1, atol=0)
