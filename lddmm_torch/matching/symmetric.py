"""Symmetric matching, which allows a mismatch at both ends of the string.

For a given flow the best start image is I = (I₀ + d·I₁∘φ)/(1 + d), with d = det Dφ. Putting it back into
½(|I − I₀|² + |φ·I − I₁|²) leaves ½∫ j/(1 + j) · (I₀∘φ⁻¹ − I₁)², with j = det Dφ⁻¹: the plain mismatch with a weight.
"""

import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.volume import filtered
from lddmm_torch.nn.terms import DifferenceTerm
from lddmm_torch.ops.layout import transposed


class SymmetricMismatch(Mismatch):
    """Weighs each voxel by 2j/(1 + j). The 2 keeps the meaning of λ where nothing is deformed.

    For squared differences the derivative follows j too, and is exact. Other terms are no sums of squares, so they have
    no start image; they take the weight as it stands at each iteration.
    """

    is_capturable = False

    def __call__(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            free = nodes.detach().requires_grad_(isinstance(self.term, DifferenceTerm))
            ratio = ops.determinant(free).clamp(min=0)
            share = (2 * ratio / (1 + ratio))[:, None]
        weight = filtered(share.detach(), self.placement.bands)
        value, force = self._weighted(nodes, weight if self.weight is None else weight * self.weight)
        if share.requires_grad:
            local = (self.warped(nodes) - self.term.fixed).square().sum(1, keepdim=True) * (self.scale / 2)
            local = local if self.weight is None else local * self.weight
            by_share = filtered(local, transposed(self.placement.bands))
            force += torch.autograd.grad(share, free, by_share)[0]
        return value, force
