"""Numba's compiler, cut down to what kernels need, so that a first run is quick.

Left alone, Numba optimises every helper to machine code before it inlines it, spreads a tuple of
arrays over hundreds of arguments at each call, and copies an array's descriptor at each index.
"""

import copy
import operator
from collections import Counter
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils, ir, typed_passes, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, Flags, compile_extra
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.cpu import CPUTargetOptions
from numba.core.lowering import Lower
from numba.core.registry import cpu_target

# Fields of Numba's array descriptor. The first two are for the runtime.
_ITEM_COUNT, _ITEM_SIZE, _DATA, _SHAPE, _STRIDES = range(2, 7)
_EXTREMES: dict[Any, Any] = {min: operator.lt, max: operator.gt}


def _extreme(function: Any, kinds: Any) -> Any:
    """The comparison, if this is min or max of numbers. Numba would compile a function for it."""
    if len(kinds) > 1 and all(isinstance(kind, types.Number) for kind in kinds):
        return _EXTREMES.get(getattr(function, "typing_key", None))
    return None


@cache
def _call_type(function: Any, kinds: tuple[Any, ...]) -> Any:
    """Numba would search every overload of an operator again at each use."""
    if _extreme(function, kinds):
        kind = cpu_target.typing_context.unify_types(*map(types.unliteral, kinds))
        return kind(*[kind] * len(kinds))
    return cpu_target.typing_context.resolve_function_type(function, kinds, {})


def _resolve_call(function: Any, kinds: Any, keywords: Any) -> Any:
    if keywords or not all(isinstance(kind, types.Type) for kind in kinds):
        return cpu_target.typing_context.resolve_function_type(function, kinds, keywords)
    return _call_type(function, tuple(kinds))


class _WholeArguments:
    """Passes each argument as one value. No call survives inlining, so no ABI applies."""

    def __init__(self, kinds: Any) -> None:
        self.argument_types = [cpu_target.target_context.get_value_type(kind) for kind in kinds]

    def as_arguments(self, builder: Any, values: Any) -> Any:
        return values

    from_arguments = as_arguments

    def assign_names(self, values: Any, names: Any) -> None:
        pass


class _Lower(Lower):  # type: ignore[misc]
    """Writes no loads, stores and copies that LLVM would only have to remove."""

    context: Any

    def init(self) -> None:
        super().init()
        assignments = [a for block in self.blocks.values() for a in block.find_insts(ir.Assign)]
        self.assigned = Counter(assignment.target.name for assignment in assignments)
        self.values: dict[str, Any] = {}

    def lower_function_body(self) -> Any:
        # In this order a value is defined before it is used.
        order = compute_cfg_from_blocks(self.func_ir.blocks).topo_order()
        self.blkmap = {label: self.function.append_basic_block() for label in order}
        self.pre_lower()
        entry = self.builder.basic_block
        for label in order:
            self.builder.position_at_end(self.blkmap[label])
            for statement in self.blocks[label].body:
                self.loc = statement.loc
                self.lower_inst(statement)
        return entry

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if self.assigned[name] == 1:
            self.values[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def loadvar(self, name: str) -> Any:
        return self.values[name] if self.assigned[name] == 1 else super().loadvar(name)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        if op is operator.pow:  # Numba has better code for a constant power.
            return super().lower_binop(resty, expr, op)
        function = self.context.typing_context.resolve_value_type(op)
        signature = _call_type(function, self.fndesc.calltypes[expr].args)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = self.context.get_function(function, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def _lower_call_normal(self, function: Any, expr: Any, signature: Any) -> Any:
        kinds = signature.args
        if comparison := _extreme(function, kinds):
            beats = self.context.get_function(comparison, types.boolean(*kinds[:2]))
            best, *others = map(self._cast_var, expr.args, kinds)
            for other in others:
                best = self.builder.select(beats(self.builder, (other, best)), other, best)
            return best
        if getattr(function, "typing_key", None) is len and isinstance(kinds[0], types.Array):
            return self.builder.extract_value(self.loadvar(expr.args[0].name), [_SHAPE, 0])
        return super()._lower_call_normal(function, expr, signature)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """A loop over a range is a plain counter. Numba's own works out its length first.

        A step of zero is not checked for.
        """
        if expr.op not in ("getiter", "iternext", "pair_first", "pair_second"):
            return super().lower_expr(resty, expr)
        builder, kind, value = (
            self.builder,
            self.typeof(expr.value.name),
            self.loadvar(expr.value.name),
        )
        if isinstance(kind, types.RangeType):
            start, stop, step = cgutils.unpack_tuple(builder, value, 3)
            counter = cgutils.alloca_once_value(builder, start)
            return cgutils.make_anonymous_struct(builder, [counter, stop, step, counter])
        if isinstance(kind, types.RangeIteratorType):
            counter, stop, step = cgutils.unpack_tuple(builder, value, 3)
            index = builder.load(counter)
            builder.store(builder.add(index, step, flags=["nsw"]), counter)
            rising = builder.icmp_signed(">", step, step.type(0))
            before, after = (builder.icmp_signed(sign, index, stop) for sign in "<>")
            going = builder.select(rising, before, after)
            return cgutils.make_anonymous_struct(builder, [index, going])
        if expr.op == "pair_first":
            return self.context.cast(
                builder, builder.extract_value(value, 0), kind.first_type, resty
            )
        if expr.op == "pair_second":
            return builder.extract_value(value, 1)
        return super().lower_expr(resty, expr)

    def _indices(self, array: Any, index: Any) -> list[Any] | None:
        """Each integer of an index into a contiguous array, with its type. Else None."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if several else [index_kind]
        if not isinstance(kind, types.Array) or kind.layout != "C":
            return None
        if not all(isinstance(each, types.Integer) for each in kinds):
            return None
        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value) if several else [value]
        return list(zip(values, kinds, strict=True))

    def _address(self, array: Any, indices: list[Any]) -> Any:
        builder, whole, offset = self.builder, self.loadvar(array.name), None
        for axis in range(self.typeof(array.name).ndim):
            size = builder.extract_value(whole, [_SHAPE, axis])
            if axis:
                offset = builder.mul(offset, size, flags=["nsw"])
            if axis < len(indices):
                value, kind = indices[axis]
                index = self.context.cast(builder, value, kind, types.intp)
                if kind.signed:
                    negative = builder.icmp_signed("<", index, index.type(0))
                    index = builder.select(negative, builder.add(index, size), index)
                offset = builder.add(offset, index, flags=["nsw"]) if axis else index
        return builder.gep(builder.extract_value(whole, _DATA), [offset], inbounds=True)

    def _part(self, array: Any, kind: Any, skipped: int, address: Any) -> Any:
        """The array that is left when the first axes are indexed."""
        builder, whole = self.builder, self.loadvar(array.name)
        part = builder.insert_value(self.context.get_constant_null(kind), address, _DATA)
        part = builder.insert_value(part, builder.extract_value(whole, _ITEM_SIZE), _ITEM_SIZE)
        count = self.context.get_constant(types.intp, 1)
        for axis in range(kind.ndim):
            for field in (_STRIDES, _SHAPE):
                value = builder.extract_value(whole, [field, skipped + axis])
                part = builder.insert_value(part, value, [field, axis])
            count = builder.mul(count, value)
        return builder.insert_value(part, count, _ITEM_COUNT)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        indices = self._indices(value, index)
        if not indices:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind, address = self.typeof(value.name), self._address(value, indices)
        if len(indices) < kind.ndim:
            item = self._part(value, signature.return_type, len(indices), address)
        else:
            item = self.context.unpack_value(self.builder, kind.dtype, address, _alignment(kind))
        return self.context.cast(self.builder, item, signature.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> None:
        kind, indices = self.typeof(target.name), self._indices(target, index)
        if not indices or len(indices) < kind.ndim:
            super().lower_setitem(target, index, value, signature)
            return
        item, address = self._cast_var(value, kind.dtype), self._address(target, indices)
        self.context.pack_value(self.builder, kind.dtype, item, address, _alignment(kind))

    def setup_function(self, fndesc: Any) -> None:
        context = self.context
        if self.flags.forceinline:
            self.context = _for_helpers(context)
        super().setup_function(fndesc)
        super().extract_function_arguments()
        self.context = context

    def extract_function_arguments(self) -> None:
        """Done by `setup_function`, which knows how they were passed."""


def _alignment(array: Any) -> int | None:
    return None if array.aligned else 1


def _for_helpers(context: Any) -> Any:
    return context.subtarget(get_arg_packer=_WholeArguments)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "dqlm_lowering"
    lowering_class = _Lower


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
        state.typingctx = copy.copy(state.typingctx)
        state.typingctx.resolve_function_type = _resolve_call
        if state.library is None:
            state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        manager = PassManager("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            untyped_passes.InlineInlinables,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def compile_helper(function: Any, kinds: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Compile a function for `call_helper`."""
    flags = Flags()
    CPUTargetOptions.parse_as_flags(flags, {**options, "nopython": True, "forceinline": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _HelperLibrary(target.codegen(), function.__qualname__)
    return compile_extra(typing, target, function, kinds, None, flags, {}, library, Pipeline)


def call_helper(context: Any, builder: Any, helper: Any, values: Any) -> Any:
    """Emit a call, which LLVM inlines when it optimises the kernel."""
    context.add_linking_libs([helper.library])
    return _for_helpers(context).call_internal(builder, helper.fndesc, helper.signature, values)
