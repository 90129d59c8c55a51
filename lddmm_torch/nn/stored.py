"""What the modules share: a versioned state dict, and knowing when a subclass has changed their mathematics."""

from typing import ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import _register_namedtuple

from lddmm_torch.errors import InputError

_Tuple = TypeVar("_Tuple", bound=type)


def inherits(module: nn.Module, base: type, *methods: str) -> bool:
    """Whether the module runs those methods as `base` does, so that a fused form of them is still right."""
    return all(getattr(getattr(module, name), "__func__", None) is getattr(base, name) for name in methods)


class Stored(nn.Module):
    """Writes a format version into the state dict, as a tensor so that any checkpoint format can hold it."""

    format_version: ClassVar[int] = 1

    def keep(self, name: str, value: Tensor, learnable: bool) -> None:
        if learnable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.format_version], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        # Rounded, because running averages of a model's weights pass this through arithmetic too.
        if (version := round(float(state[0]))) > self.format_version:
            raise InputError(
                f"the state dict of {type(self).__name__} has format version {version}, "
                f"but this lddmm_torch reads up to format version {self.format_version}: upgrade it"
            )


def exportable(kind: _Tuple) -> _Tuple:
    """For a named tuple that a module returns, so that `torch.export.save` can store the module."""
    _register_namedtuple(kind, serialized_type_name=f"lddmm_torch.{kind.__name__}")  # torch has no public way yet
    return kind
