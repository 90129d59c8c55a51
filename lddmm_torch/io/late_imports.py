"""Imports that other libraries make and a command has no use for. Only a process that is ours may do without them."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

# Not `torch.func`: its imports are circular, and succeed only in torch's own order.
_FOR_TRACING = "torch.export", "torch._meta_registrations"
_FOR_TRAINING = "torch.distributions", "torch.masked", "torch.quantization", "torch.utils.data"
_FOR_OWN_CUDA_CODE = "cuda.bindings.driver", "cuda.bindings.runtime"
_TRIED_TORCH = "2.14."  # another release may need those in the middle of its own import


def withhold_pydicom() -> None:
    """nibabel imports it if it can, for a header extension that we never read. That costs half a second."""
    sys.modules.setdefault("pydicom", None)  # type: ignore[arg-type]


def allow_pydicom() -> None:
    if sys.modules.get("pydicom", True) is None:
        del sys.modules["pydicom"]


class _Postponed(ModuleType):
    """Stands for a module until something in it is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__path__":  # `inspect` asks every module for its file
            raise AttributeError(name)
        return getattr(_really_import(self.__name__), name)


def _really_import(name: str) -> ModuleType:
    if isinstance(sys.modules.get(name), _Postponed):
        del sys.modules[name]
    return importlib.import_module(name)


class _InTorchsOrder:
    """The first call of an operator or an optimiser imports torch's compiler, which needs what was postponed."""

    def find_spec(self, name: str, *_: Any) -> None:
        if name == "torch._dynamo":
            for earlier in _FOR_TRACING:
                _really_import(earlier)


def postpone_torch_tracing() -> None:
    """Half of torch's import prepares `torch.compile`, `torch.export` and training, which few commands use."""
    found = None if "torch" in sys.modules else importlib.util.find_spec("torch")
    version = found and found.origin and Path(found.origin).with_name("version.py")
    if version and version.is_file() and f"__version__ = '{_TRIED_TORCH}" in version.read_text("utf-8"):
        sys.modules.update({name: _Postponed(name) for name in (*_FOR_TRACING, *_FOR_TRAINING, *_FOR_OWN_CUDA_CODE)})
        sys.meta_path.insert(0, _InTorchsOrder())
