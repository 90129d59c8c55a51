"""A shorter way through numba's compiler, for code that is only arithmetic on arrays that it was given.

Such code has no closures, exceptions or references to count. numba's passes for those, and its rounds of optimisation
before the last, take a quarter of the time, and finding out again what each + and * means takes a sixth of the rest.
This leans on numba's internals, so its other releases go the long way.
"""

import functools
import operator
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager

_TRIED_NUMBA = "0.68."
_PASSES = (
    "TranslateByteCode",
    "FixupArgs",
    "IRProcessing",
    "GenericRewrites",
    "ReconstructSSA",
    "NopythonTypeInference",
    "PreLowerStripPhis",
    "AnnotateTypes",
    "NativeLowering",
    "NoPythonBackend",
)
_ARITHMETIC = operator.add, operator.sub, operator.mul, operator.lt, operator.le, operator.gt


class _Kernel(JITCodeLibrary):
    """Optimised once, when its parts have been linked in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # The loops have their vectors already.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Part(_Kernel):
    """Only ever linked into kernels, so it needs no machine code of its own."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # which would write into that code

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


@functools.cache
def _signature(operation: Any, context: Any, operands: tuple[Any, ...]) -> Any:
    return type(operation).get_call_type(operation, context, operands, {})


class _Compiler(CompilerBase):
    def _compile_core(self) -> Any:
        """Signatures are remembered only meanwhile, under numba's lock, so nobody else's code is affected."""
        operations = map(self.state.typingctx.resolve_value_type, _ARITHMETIC)
        fresh = [each for each in operations if "get_call_type" not in vars(each)]  # parts compile within a kernel
        for each in fresh:
            each.get_call_type = lambda context, operands, _, each=each: _signature(each, context, tuple(operands))
        try:
            return super()._compile_core()
        finally:
            for each in fresh:
                del each.get_call_type

    def define_pipelines(self) -> list[PassManager]:
        state, manager = self.state, PassManager("kernel")
        library = _Part if state.flags.no_cpython_wrapper else _Kernel
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        for name in _PASSES:
            manager.add_pass(getattr(untyped_passes, name, None) or getattr(typed_passes, name), name)
        manager.finalize()
        return [manager]


SHORT_PIPELINE = {"pipeline_class": _Compiler} if numba.__version__.startswith(_TRIED_NUMBA) else {}
