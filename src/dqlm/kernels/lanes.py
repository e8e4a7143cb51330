"""A number that is eight doubles, one for each quantile, chain or tuning candidate.

It is LLVM's vector type, so arithmetic on it is vector instructions by construction. Lanes cannot
branch: compare, then `select`. Every function here takes plain doubles too.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

Number: TypeAlias = Any
"""A double, `lanes` or `wide`: whichever the kernel is being compiled for."""
Numbers: TypeAlias = Any
"""An array of `Number`."""

WIDTH = 8
LANES = np.dtype([("lanes", np.float64, (WIDTH,))])


class Compound(types.Type):  # type: ignore[misc]
    """A number made of several doubles. A plain number converts to it."""

    def __init__(self, name: str, width: int) -> None:
        self.width = width
        super().__init__(name)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float | types.Integer) else None


class Mask(types.Type):  # type: ignore[misc]
    """The result of comparing lanes."""


lanes = Compound("lanes", WIDTH)
mask = Mask("mask")


@register_model(Compound)
class _CompoundModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Compound) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Mask) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))


@lower_cast(types.Float, Compound)
@lower_cast(types.Integer, Compound)
def _from_plain(context: Any, builder: Any, source: Any, target: Compound, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float64)
    zeros = ir.Constant(context.get_value_type(target), None)
    first = builder.insert_element(zeros, value, ir.IntType(32)(0))
    if target != lanes:
        return first
    return builder.shuffle_vector(first, zeros, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _viewed(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = [_viewed(member) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    if isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record):
        (name,) = kind.dtype.fields
        number = Compound(name, kind.dtype.size // 8)
        return types.Array(number, kind.ndim, kind.layout, aligned=False)
    return kind


def _view(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    target = _viewed(kind)
    if target == kind:
        return value
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, target, [_view(context, builder, *m) for m in members])
    # Only the type of the pointer to the data differs.
    fields = zip(cgutils.unpack_tuple(builder, value), context.get_value_type(target), strict=True)
    return cgutils.make_anonymous_struct(builder, [builder.bitcast(*field) for field in fields])


@intrinsic
def numbers(typing: Any, arrays: Any) -> Any:
    """View record arrays, alone or in nested tuples, as arrays of the number they hold."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _view(context, builder, arrays, args[0])

    return _viewed(arrays)(arrays), generate


def _common(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Compound)), types.float64)


def _unary(emit: Callable[[Any, Any], Any]) -> Any:
    def define(typing: Any, x: Any) -> Any:
        kind = _common(x)
        return kind(kind), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(define)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def define(typing: Any, x: Any, y: Any) -> Any:
        kind = _common(x, y)
        return kind(kind, kind), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(define)


def define_operator(symbol: Any, kind: Compound, result: Any, emit: Callable[..., Any]) -> None:
    """`emit(context, builder, operands)` writes it in place, far faster than an overload."""

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = symbol

        def generic(self, args: Any, keywords: Any) -> Any:
            return result(*[kind] * len(args)) if kind in args else None

    infer_global(symbol)(Typing)
    operands = [kind] * (1 if symbol is operator.neg else 2)
    lower_builtin(symbol, *operands)(lambda context, builder, _, args: emit(context, builder, args))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda context, builder, args: getattr(builder, instruction)(*args)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda context, builder, args: builder.fcmp_ordered(sign, *args)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _symbol in (_name, "i" + _name):
        define_operator(getattr(operator, _symbol), lanes, lanes, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "gt": ">", "eq": "=="}.items():
    define_operator(getattr(operator, _name), lanes, mask, _comparison(_sign))
define_operator(operator.neg, lanes, lanes, _arithmetic("fneg"))


@intrinsic
def select(typing: Any, condition: Any, x: Any, y: Any) -> Any:
    """x where the condition holds, else y."""
    kind = lanes if condition == mask else _common(x, y)
    return kind(condition, kind, kind), lambda context, builder, _, args: builder.select(*args)


@intrinsic
def lane(typing: Any, x: Any, n: Any) -> Any:
    """The double in lane n."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args) if x == lanes else args[0]

    return types.float64(x, types.intp), generate


@intrinsic
def with_lane(typing: Any, x: Any, n: Any, value: Any) -> Any:
    """x with `value` in lane n."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], args[2], args[1]) if x == lanes else args[2]

    return x(x, types.intp, types.float64), generate


@intrinsic
def polynomial(typing: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule on pairs of terms, lowest power first, which halves the chain of products."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, args[0])
        terms = [context.cast(builder, term, coefficients.dtype, x) for term in terms]
        square = builder.fmul(args[1], args[1])
        total = None
        for low, high in reversed(list(zip(terms[::2], terms[1::2], strict=True))):
            pair = builder.fadd(low, builder.fmul(high, args[1]))
            total = pair if total is None else builder.fadd(builder.fmul(total, square), pair)
        return total

    return x(coefficients, x), generate


def call_llvm(builder: Any, name: str, *args: Any) -> Any:
    """Call LLVM's own function of that name, for doubles or a vector of them."""
    kind = args[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _on_bits(builder: Any, x: Any, *steps: tuple[str, int]) -> Any:
    vector = isinstance(x.type, ir.VectorType)
    kind = ir.VectorType(ir.IntType(64), WIDTH) if vector else ir.IntType(64)
    bits = builder.bitcast(x, kind)
    for instruction, operand in steps:
        constant = ir.Constant(kind, [operand] * WIDTH if vector else operand)
        bits = getattr(builder, instruction)(bits, constant)
    return builder.bitcast(bits, x.type)


sqrt = _unary(lambda builder, x: call_llvm(builder, "sqrt", x))
absolute = _unary(lambda builder, x: call_llvm(builder, "fabs", x))
maximum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
minimum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))

# The pieces of exp and log. The low bits of 2^52 + n hold the integer n.
power_of_two = _unary(lambda builder, x: _on_bits(builder, x, ("add", 1023), ("shl", 52)))
"""2^n, from 1.5 · 2^52 + n."""
exponent = _unary(lambda builder, x: _on_bits(builder, x, ("lshr", 52), ("or_", 0x433 << 52)))
"""2^52 + 1023 + floor(log2 x), for x > 0."""
mantissa = _unary(lambda builder, x: _on_bits(builder, x, ("and_", 2**52 - 1), ("or_", 1023 << 52)))
"""x scaled by a power of two into [1, 2), for x > 0."""
