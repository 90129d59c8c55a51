"""Before the kernels are trusted on a GPU, each is built there and compared with the reference on a tiny input."""

import functools
import importlib.util
import warnings

import torch

from lddmm_torch.ops import cuda, samples


@functools.cache
def trusted(device: torch.device) -> frozenset[str]:
    """The operations whose kernels may run on this device. Warns of any others, if Triton is there."""
    if importlib.util.find_spec("triton") is None:
        return frozenset()
    checks = samples.checks(cuda, device)
    if faults := samples.faults(checks):
        message = f"among the fused kernels on {device}, {faults}; those use plain torch instead, which is slower"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return frozenset(name for name, check in checks.items() if not check.fault)
