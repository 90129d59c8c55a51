"""Modules that have something to put in a state dict."""

import torch
from torch import Tensor, nn

from lddmm_torch.errors import InputError

FORMAT_VERSION = 1


class Stored(nn.Module):
    """Writes a format version into the state dict, as a tensor so that any checkpoint format can hold it."""

    def keep(self, name: str, value: Tensor, learnable: bool) -> None:
        if learnable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([FORMAT_VERSION], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        # Rounded, because running averages of a model's weights pass this through arithmetic too.
        if (version := round(float(state[0]))) > FORMAT_VERSION:
            raise InputError(
                f"the state dict of {type(self).__name__} has format version {version}, "
                f"but this lddmm_torch reads up to {FORMAT_VERSION}: upgrade it"
            )
