"""Fused float32 kernels for the CPU, compiled by numba. Each is its namesake in `ops.reference` or `ops.blocks`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "correlation": ["lncc"],
        "descent": ["adam", "kinetic"],
        "folding": ["distortion"],
        "filters": ["separable", "synthesise", "synthesise_adjoint"],
        "flow": ["trace"],
        "forces": ["warp_adjoint"],
        "maps": ["determinant", "displace"],
        "momenta": ["trace_adjoint"],
        "particles": ["deposit", "gather"],
        "warping": ["warp"],
    },
)
