"""What the server of local workers imports, once for all of them. They run nothing but this package's tasks."""

import importlib

from lddmm_torch.io.late_imports import postpone_torch_tracing

postpone_torch_tracing()
for _module in "images.pipeline", "images.results.storage", "ops.cpu":
    importlib.import_module(f"lddmm_torch.{_module}")
