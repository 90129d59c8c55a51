"""Which of torch's operations its global settings change on CUDA, for dispatch modes that imitate them."""

import torch
from torch.utils._pytree import tree_leaves

_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addbmm", "baddbmm", "addmv", "convolution", "convolution_backward"}
_PRODUCTS |= {"matmul", "linear", "einsum", "tensordot", "cdist"}  # a mode meets these whole where autograd is off
# From the documentation of `torch.use_deterministic_algorithms` in torch 2.8 and 2.11, by parts of ATen's names.
_REFUSED = "histc", "kthvalue", "nll_loss", "max_unpool"
_REFUSED_BACKWARD = "pool", "upsample", "reflection_pad", "grid_sampler", "ctc_loss", "embedding_bag"


def is_rounded(function, args):
    """Whether TF32 would cut this call's factors to 11 bits."""
    dtypes = (getattr(x, "dtype", None) for x in tree_leaves(args))
    return function.overloadpacket.__name__ in _PRODUCTS and not {torch.float32, torch.complex64}.isdisjoint(dtypes)


def is_refused(function, args, kwargs):
    """Whether this call raises on CUDA under `torch.use_deterministic_algorithms(True)`."""
    name = function.overloadpacket.__name__.rstrip("_")
    if name == "cumsum":
        dtype = kwargs.get("dtype") or args[0].dtype
        return dtype.is_floating_point or dtype.is_complex
    if name in ("median", "nanmedian", "bincount"):  # along an axis, or with weights
        return len(args) > 1 and args[1] is not None
    if name == "scatter_reduce":
        return args[4] == "prod"
    return name == "put" or any(part in name for part in (_REFUSED_BACKWARD if "backward" in name else _REFUSED))
