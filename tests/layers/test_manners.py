"""What PyTorch users expect of any module."""

import copy
import io
import json
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lddmm_torch import Grid, InputError, nn
from lddmm_torch.layers.flow import FlowLayer
from lddmm_torch.layers.registration import RegistrationLayer

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(params=["flow", "shooting", "implicit", "unrolled"])
def case(request, blobs, randn):
    """A function that makes a layer, and inputs for it."""
    fixed, moving = blobs()
    if request.param in ("flow", "shooting"):
        return lambda: FlowLayer(shooting=request.param == "shooting"), (moving, 9 * randn(2, 2, 20, 24))
    return lambda: RegistrationLayer(gradient=request.param, iterations=4, time_steps=2, amplitude=0.3), (fixed, moving)


def with_gradients(layer, inputs, **options):
    inputs = [x.detach().requires_grad_() for x in inputs]
    flow = layer(*inputs, **options)
    return *flow, *torch.autograd.grad(flow.warped.square().sum() + flow.energy.sum(), inputs)


def assert_equal(a, b):
    torch.testing.assert_close(tuple(a), tuple(b), rtol=0, atol=0)


def test_copies_and_state_dicts_continue_the_same_noise(case):
    make, inputs = case
    layer, loaded, file = make(), make(), io.BytesIO()
    first = layer(*inputs)
    with torch.no_grad():
        for tensor in (*layer.parameters(), *layer.buffers()):
            tensor *= 1.1
    torch.save(layer.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    copies = [loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    expected = layer(*inputs)
    assert not torch.equal(expected.warped, first.warped)
    for other in copies:
        assert_equal(other(*inputs), expected)


@pytest.mark.parametrize(
    "module", [FlowLayer(), RegistrationLayer(), nn.GaussianKernel(1), nn.BSplineNoise(Grid.regular((4, 4)))]
)
def test_a_newer_state_dict_is_refused(module):
    state = module.state_dict()
    state["_extra_state"] += 1
    with pytest.raises(InputError, match="has format version"):
        module.load_state_dict(state)


def test_precisions(case):
    make, inputs = case
    # With noise no sample starts on a kink of the interpolation, where rounding would choose its slope.
    single, double = make()(*inputs), make().to(torch.float64)(*(x.double() for x in inputs))
    assert {x.dtype for x in double} == {torch.float64}
    torch.testing.assert_close(single.warped.double(), double.warped, rtol=0, atol=1e-3)
    assert {x.dtype for x in make().bfloat16()(*(x.bfloat16() for x in inputs))} == {torch.float32}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients_and_then_with(case, mode):
    make, inputs = case
    with mode():
        found = make()(*(x.clone() for x in inputs))
    assert not any(x.requires_grad for x in found)
    assert_equal(found, with_gradients(make(), inputs)[:5])


def test_autocast_leaves_the_flow_in_float32(case):
    make, inputs = case
    with torch.autocast("cpu", torch.bfloat16):
        found = with_gradients(make(), inputs)
    expected = with_gradients(make(), inputs)
    assert_equal(found, expected)


def test_strides_do_not_matter(case):
    make, inputs = case
    assert_equal(with_gradients(make(), [x.mT.contiguous().mT for x in inputs])[:4], make()(*inputs)[:4])


def test_an_item_does_not_depend_on_its_batch(case):
    make, inputs = case
    paths = [nn.BrownianPath(5), nn.BrownianPath(6)]
    alone = with_gradients(make(), [x[1:] for x in inputs], noise=paths[1:])
    assert_equal(alone, (x[1:] for x in with_gradients(make(), inputs, noise=paths)))


class OneDevice(TorchDispatchMode):
    """Meta tensors alone let some mixtures pass."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {x.device for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim}
        assert len(devices) <= 1, function
        return function(*args, **kwargs or {})


def test_no_step_mixes_devices_or_reads_one_back(case):
    make, inputs = case
    layer, inputs = make().to("meta"), [x.to("meta") for x in inputs]
    layer.iterations = 2  # the second is like all later ones, and meta tensors are slow
    with OneDevice():
        assert all(x.is_meta for x in with_gradients(layer, inputs))


def test_the_flow_layer_runs_on_fake_cuda_tensors():
    with FakeTensorMode(), torch.no_grad():
        with torch.device("cuda"):
            layer, inputs = FlowLayer(), (torch.empty(2, 1, 8, 9, 10), torch.empty(2, 3, 8, 9, 10))
        assert all(x.is_cuda for x in layer(*inputs))


@pytest.mark.parametrize("shape", [(6, 7), (5, 6, 7)])
def test_no_module_mixes_devices(shape):
    image, field = (torch.empty(2, n, *shape, device="meta", requires_grad=True) for n in (2, len(shape)))
    velocities, mask, grid = field[:, None], image[:, :1].detach(), Grid.regular(shape)
    noises = [kind(grid).to("meta") for kind in (nn.BSplineNoise, nn.GaussianNoise)]
    shooting = nn.EPDiff(nn.GaussianKernel(1), steps=2).to("meta")
    with OneDevice():
        points = field.flatten(2).mT
        results = [
            *(noise(noise.draw([nn.BrownianPath()], 2), at) for noise in noises for at in (None, points)),
            *(similarity(image, image, mask) for similarity in (nn.LNCC(), nn.MutualInformation(), nn.MIND())),
            nn.CauchyNavierKernel(1, compression=1)(field),
            nn.Advection().points(points, velocities),
            nn.MomentumMap()(image, image, velocities),
            nn.JacobianDeterminant(grid=grid)(field),
            shooting(field).displacement,
        ]
        sum(x.sum() for x in results).backward()
    assert all(x.is_meta for x in (*results, image.grad, field.grad))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_agrees_with_the_cpu(case):
    make, inputs = case
    found = with_gradients(make().cuda(), [x.cuda() for x in inputs])
    for a, b in zip(found, with_gradients(make(), inputs), strict=True):
        assert (a.cpu() - b).norm() < 0.02 * b.norm()


@pytest.mark.skipif(not torch.distributed.is_available(), reason="this torch has no distributed package")
@pytest.mark.long
def test_two_processes_train_as_one(tmp_path):
    script = Path(__file__).with_name("distributed_training.py")
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path]) for rank in range(2)]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_equal(first["shared"], second["shared"])
    for shared, *own in zip(first["shared"], first["own"], second["own"], strict=True):
        assert shared.any()
        torch.testing.assert_close(shared, sum(own) / 2)
    assert not torch.equal(first["noise"], second["noise"])


def test_the_benchmark_s_versions_compute_the_same():
    benchmark = runpy.run_path(str(SCRIPTS / "benchmarks" / "layer.py"))
    norms = [
        benchmark["measure"](version, "cpu", (12, 14, 16), 2, 1)["gradient_norm"] for version in benchmark["VERSIONS"]
    ]
    assert norms[0] > 0 and norms == pytest.approx([norms[0]] * 3, rel=1e-4)


@pytest.mark.long
def test_the_u_net_learns(data):
    command = [sys.executable, SCRIPTS / "train_unet", data / "brain2d-neurite-oasis", "--steps", "80"]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert result["dice"] > result["dice_before"] + 0.03 and result["folded_pixels"] == 0
