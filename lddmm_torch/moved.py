"""Pickles name the modules of their classes. Those that a release wrote still load after a module has moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "lddmm_torch.images.flow": "lddmm_torch.matching.flow",
    "lddmm_torch.images.labels": "lddmm_torch.images.uncertainty.labels",
    "lddmm_torch.images.result": "lddmm_torch.images.results.result",
    "lddmm_torch.images.spread": "lddmm_torch.images.uncertainty.spread",
    "lddmm_torch.images.transform": "lddmm_torch.images.results.transform",
    "lddmm_torch.io.picture_grids": "lddmm_torch.io.images.picture_grids",
    "lddmm_torch.transforms.inversion": "lddmm_torch.transforms.base",
}
_RENAMED = {"Flow": "DiscreteFlow"}


class _Forwarder:
    """Finds and loads an old name as a module that hands on the attributes of the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = importlib.import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(new, _RENAMED.get(name) or name)


sys.meta_path.append(_Forwarder())
