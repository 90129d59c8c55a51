"""Where the layers get their Brownian paths, without advancing any global generator."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import VmapInterpreter, retrieve_all_functorch_interpreters
from torch.library import custom_op
from torch.utils.data import get_worker_info

from lddmm_torch.errors import InputError
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.nn.fields import counted
from lddmm_torch.nn.stored import Stored

Paths = bool | Sequence[BrownianPath] | None
_UNSEEDED = -1


def _stacked(paths: Sequence[BrownianPath], steps: int, shape: Sequence[int]) -> Tensor:
    return torch.stack([path.increments(steps, shape) for path in paths])


@custom_op("lddmm_torch::fresh_paths", mutates_args=("position",))
def _fresh_paths(position: Tensor, batch: int, steps: int, shape: Sequence[int]) -> Tensor:
    if torch._C._current_graph_task_id() != -1:
        raise RuntimeError(
            "fresh noise was asked for during a backward pass, as under activation checkpointing, and would differ "
            "from that of the forward pass: give the layer its paths, with noise=[BrownianPath(...), ...]"
        )
    seed, draw = position.tolist()
    position[1] += 1
    rank = (
        torch.distributed.get_rank() if torch.distributed.is_available() and torch.distributed.is_initialized() else 0
    )
    # A loader copies the counter into its workers anew for each epoch, but gives them new seeds.
    worker = info.seed + 1 if (info := get_worker_info()) else 0
    seed = torch.initial_seed() if seed == _UNSEEDED else seed
    return _stacked([BrownianPath(seed, worker << 64 | rank << 32 | item, draw) for item in range(batch)], steps, shape)


@_fresh_paths.register_fake
def _(position: Tensor, batch: int, steps: int, shape: Sequence[int]) -> Tensor:
    return torch.empty((batch, steps, *shape), dtype=torch.float64, device="cpu")


def _calls_differ() -> bool:
    """Whether this runs under `vmap(randomness="different")`."""
    if torch.compiler.is_compiling():
        return False
    levels = retrieve_all_functorch_interpreters()
    return any(isinstance(level, VmapInterpreter) and level.randomness() == "different" for level in levels)


def _for_each_call(fresh: Tensor) -> Tensor:
    """vmap tells its calls apart only in torch's own random functions, so the draw seeds one of those."""
    generator = torch.Generator().manual_seed(int(fresh.flatten()[0].item() % 1 * 2**53))
    return torch.randn(fresh.shape, generator=generator, dtype=fresh.dtype, device="cpu") / fresh.shape[1] ** 0.5


class Draws(Stored):
    """A seed and a count of the draws so far. Both stay on the host, and go into the state dict.

    Items, calls, loader workers and distributed ranks all get different paths. With no seed, that of
    `torch.manual_seed` is read.
    """

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        seed = _UNSEEDED if seed is None else counted(seed, "seed", least=0) % 2**63
        with torch.inference_mode(False):
            self.position = torch.tensor([seed, 0], device="cpu")

    def forward(self, noise: Paths, batch: int, steps: int, shape: Sequence[int]) -> Tensor:
        """ΔW of shape (batch, steps, *shape) on the host: of the given paths if there are any, else of fresh ones."""
        if noise is None or isinstance(noise, bool):
            fresh = _fresh_paths(self.position, batch, steps, shape)
            return _for_each_call(fresh) if _calls_differ() else fresh
        if (
            not isinstance(noise, Sequence)
            or len(noise) != batch
            or not all(isinstance(p, BrownianPath) for p in noise)
        ):
            raise InputError(f"noise must be None, True, False or a BrownianPath for each of the {batch} items")
        return _stacked(noise, steps, shape)

    def get_extra_state(self) -> Tensor:
        return torch.cat([super().get_extra_state(), self.position])

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        self.position.copy_(state[1:])
