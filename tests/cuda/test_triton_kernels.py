"""The Triton kernels against the plain-torch definitions, on a GPU or under Triton's interpreter."""

import numpy as np
import pytest
import torch

from lddmm_torch import ops
from lddmm_torch.images.registration import Registration
from lddmm_torch.images.results.verdict import Verdict
from lddmm_torch.ops import cuda, reference, samples
from lddmm_torch.ops.cuda import selfcheck
from lddmm_torch.ops.layout import Band, Placement, Support, Workspace, index_grid

CPU = torch.device("cpu")
GRIDS = [((4, 5, 9), True), ((1, 9, 13), True), ((5, 1, 2), False), ((3, 4, 1), False)]


@pytest.fixture
def draw():
    """Seeded normal numbers whose axes are stored back to front, so that no input is contiguous."""
    generator = torch.Generator().manual_seed(1)

    def numbers(*shape, lanes=False):
        if lanes:
            return numbers(*shape, 4) * torch.tensor([1.0, 1, 1, 0])
        return torch.randn(shape[::-1], generator=generator).permute(*reversed(range(len(shape))))

    return numbers


@pytest.fixture(params=GRIDS, ids=str)
def grid(request, draw, few_blocks):
    shape, sparse = request.param
    return shape, Workspace(Support.around((draw(*shape) > 0.8).numpy()) if sparse else None)


@pytest.fixture
def agree(device):
    """Results, and arguments changed in place, equal the definition's."""

    def check(name, *arguments):
        expected = samples.outcome(getattr(reference, name), arguments, CPU)
        for ours, truth in zip(samples.outcome(getattr(cuda, name), arguments, device), expected, strict=True):
            torch.testing.assert_close(ours, truth, rtol=0, atol=1e-4 * float(truth.abs().max()))
        return expected

    return check


@pytest.fixture
def deterministic():
    """This mode also fills fresh memory with NaN, which shows a kernel that leaves some of its output unwritten."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def test_the_self_check_passes(device, deterministic):
    assert selfcheck.trusted.__wrapped__(device) == set(cuda.__all__)


@pytest.mark.parametrize("backwards", [False, True])
def test_trace_and_its_adjoint(agree, draw, grid, backwards):
    shape, work = grid
    increments = 0.4 * draw(2, 2, *(n + (n > 1) for n in shape), lanes=True)
    start = index_grid(shape, increments) + draw(1 if backwards else 2, *shape, lanes=True)
    options = backwards, work, (1.0, 0.5, 2.0)
    path = agree("trace", increments, start, *options)[0]
    agree("trace_adjoint", increments, start, path, draw(2, *shape, lanes=True), *options)


@pytest.mark.parametrize("size", [0.0, 1e-25, 1e25])
def test_deterministic_momenta_do_not_depend_on_the_order_of_the_points(agree, draw, device, deterministic, size):
    increments, start = 0.3 * draw(1, 1, 2, 2, 2, lanes=True), draw(1, 1, 1, 127, lanes=True).abs()
    covector = size * draw(1, 1, 1, 127, lanes=True).abs()  # of one sign and on few nodes: the worst case for overflow
    path = reference.trace(increments, start)
    agree("trace_adjoint", increments, start, path, covector)
    increments, *points = (x.to(device) for x in (increments, start, path, covector))
    flipped = [x.flip(-2) for x in points]
    assert torch.equal(ops.trace_adjoint(increments, *points)[0], ops.trace_adjoint(increments, *flipped)[0])


def test_an_item_does_not_depend_on_its_batch(draw, device, deterministic):
    increments, start = draw(2, 1, 3, 3, 3, lanes=True).to(device), draw(1, 2, 2, 2, lanes=True).to(device)
    covector = (draw(2, 2, 2, 2, lanes=True) * torch.tensor([1, 1e15]).view(2, 1, 1, 1, 1)).to(device)
    path = ops.trace(increments, start)
    alone = ops.trace_adjoint(increments[:1], start, path[:1], covector[:1])[0]
    assert alone.any() and torch.equal(alone, ops.trace_adjoint(increments, start, path, covector)[0][:1])


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("repeatable", [False, True])
def test_points_that_are_not_finite_stay_in_bounds_and_show(draw, device, repeatable):
    start = torch.tensor([[torch.nan, 0, 0, 0], [1, torch.inf, -torch.inf, 0]]).view(1, 1, 1, 2, 4).to(device)
    increments = draw(1, 1, 3, 3, 3, lanes=True).to(device)
    path = cuda.trace(increments, start)
    torch.testing.assert_close(path, reference.trace(increments, start), equal_nan=True)
    momenta, _ = cuda.trace_adjoint(increments, start, path, torch.ones_like(start), repeatable=repeatable)
    assert not momenta.isfinite().all()


@pytest.mark.parametrize(("step", "degree"), [(0.45, 1), (2.3, 1), (2.3, 2)])
def test_warp_and_its_adjoint(agree, draw, grid, step, degree):
    shape, work = grid
    placement = Placement(shape, tuple(max(round(n * step), 1) for n in shape), (-0.3, 0.0, 0.2), (step,) * 3)
    image = draw(1 if step < 1 else 2, 2, *(n + degree * (n > 1) for n in shape))
    matrix = torch.eye(4) + 0.05 * draw(4, 4)
    nodes = index_grid(placement.nodes, image) / step + draw(2, *placement.nodes, lanes=True)
    slopes = agree("warp", image, nodes, placement, matrix, True, work, degree)[1]
    agree("warp_adjoint", slopes, draw(2, 2, *shape), placement, matrix, work)


@pytest.mark.parametrize(("radius", "weighted"), [((2, 2, 2), False), ((0, 3, 1), True)])
def test_lncc(agree, draw, grid, radius, weighted):
    shape, work = grid
    inside = work.support.mask(CPU) if work.support else 1
    fixed, weight = draw(1 + weighted, 2, *shape) * inside, draw(1, 1, *shape).abs() if weighted else None
    agree("lncc", fixed, fixed + draw(2, 2, *shape) * inside, weight, radius, 1e-2, work, 0.1 * weighted)


def test_determinant_and_distortion(agree, draw, grid):
    shape, work = grid
    nodes = index_grid(shape, torch.zeros(1)) + 0.4 * draw(2, *shape, lanes=True)
    agree("determinant", nodes)
    agree("distortion", nodes, draw(2, *shape, lanes=True), 3.0, 0.5, work, 9.0)


@pytest.mark.parametrize(("lanes", "zoom"), [(1, (0.5, 1.7, 1)), (3, (1.7, 1, 0.5)), (4, (1, 0.5, 1.7))])
def test_separable(agree, draw, lanes, zoom):
    gaps = [np.linspace(0, n - 1, round(n * z))[:, None] - np.arange(n) for n, z in zip((4, 6, 7), zoom, strict=True)]
    bands, source = tuple(Band(np.cos(gap) * (np.abs(gap) < 1.5)) for gap in gaps), draw(2, 4, 6, 7, lanes)
    shape = agree("separable", source, bands)[0].shape
    agree("separable", source, bands, draw(*shape), lanes > 1)


def test_ridge_and_adam(agree, draw):
    agree("kinetic", draw(2, 257, 4))
    blocks = torch.tensor([0.3, 0.1, 0.2, 0.5, 0.1, 0.01]), [(0, 7), (43, 300)]
    agree("adam", draw(2, 300, 4), draw(2, 300, 4), draw(2, 300, 4), draw(2, 300).square(), *blocks)


def test_shapes_that_disagree_are_refused(device):
    image = torch.zeros(1, 1, 4, 4, 4, device=device)
    with pytest.raises(ValueError, match="expected a tensor of shape"):
        cuda.lncc(image[..., :3], image, None, (1, 1, 1), 0.1)
    with pytest.raises(ValueError, match="expected a tensor of shape"):
        cuda.lncc(image, image, None, (1, 1, 1), 0.1, Workspace(Support.around(np.ones((4, 4, 3), bool))))


@pytest.mark.parametrize(
    ("shape", "dropped"), [((28, 24), ()), ((11, 14, 13), ()), *(((28, 24), cuda.__all__[n::2]) for n in (0, 1))]
)
def test_a_whole_registration_equals_the_reference(device, few_blocks, pair, monkeypatch, shape, dropped):
    choose = ops._fused  # kernels that failed their check leave the others to work beside plain torch
    monkeypatch.setattr(ops, "_fused", lambda name, place: None if name in dropped else choose(name, place))
    settings = {"init": "centre", "iterations": (2, 2), "adapt_levels": False, "kernel_widths": (4.0,)}
    # The verdict makes a far longer registration, unless the images lie apart.
    monkeypatch.setattr("lddmm_torch.images.pipeline.failure_of_start", lambda *_: None)
    monkeypatch.setattr("lddmm_torch.images.assessment.failure_of_start", lambda *_: Verdict("good"))
    fused = Registration(device=device, **settings)(*pair(shape))
    monkeypatch.setattr(ops, "_fused", lambda *_: None)
    plain = Registration(device="cpu", **settings)(*pair(shape))
    ours, truth = (result.transform.displacement(result.fixed.grid).array for result in (fused, plain))
    assert truth.std(tuple(range(len(shape)))).min() > 0.1
    np.testing.assert_allclose(ours, truth, atol=5e-3)
    np.testing.assert_allclose(fused.history.mismatch, plain.history.mismatch, rtol=1e-3)
