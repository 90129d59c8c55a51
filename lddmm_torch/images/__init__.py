"""Image registration: pyramid, affine start, solver and result."""
