"""Which of Numba's passes a kernel goes through, and when LLVM optimises it.

Left alone, Numba optimises every helper to machine code before it inlines it. Here a helper is only
translated, and each kernel is optimised once, which shortens a first run. The code that is
generated is all Numba's own. `benchmarks/speed.py compile` measures the gain.
"""

from typing import Any

from llvmlite import binding
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, Flags, compile_extra
from numba.core.compiler_machinery import PassManager
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import cpu_target

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.InlineInlinables,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Optimised once. Numba's other rounds are there to prune reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Code that is only ever inlined, so its kernel alone needs optimising and machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Pipeline(CompilerBase):  # type: ignore[misc]
    """The passes that loops over arrays need: no closures, generators or array expressions."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        if state.library is None:
            state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        manager = PassManager("kernel")
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def compile_helper(function: Any, kinds: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Compile a function for `call_helper`."""
    flags = Flags()
    CPUTargetOptions.parse_as_flags(flags, {**options, "nopython": True, "forceinline": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    typing = cpu_target.typing_context
    target = cpu_target.target_context
    library = _HelperLibrary(target.codegen(), function.__qualname__)
    return compile_extra(typing, target, function, kinds, None, flags, {}, library, Pipeline)


def call_helper(context: Any, builder: Any, helper: Any, values: Any) -> Any:
    """Emit a call, which LLVM inlines when it optimises the kernel."""
    context.add_linking_libs([helper.library])
    return context.call_internal(builder, helper.fndesc, helper.signature, values)
