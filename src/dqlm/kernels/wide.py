"""A number with about 32 digits: the unevaluated sum of two doubles.

A prior variance 1e9 times the noise's costs the smoother's variances 18 digits in the first steps.
Running the same smoother on this number keeps them, at about twenty times the cost.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dqlm.kernels.compiler import OPTIONS
from dqlm.kernels.lanes import Compound, Number, call_llvm, define_operator
from dqlm.kernels.pipeline import call_helper, compile_helper

WIDE = np.dtype([("wide", np.float64, (2,))])
wide = Compound("wide", 2)

# Contracting a product into a sum would change the rounding errors that are being tracked.
_EXACT = {**OPTIONS, "fastmath": False}
_INDEX = ir.IntType(32)


@intrinsic
def _parts(typing: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], _INDEX(i)) for i in range(2)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(wide), generate


@intrinsic
def _join(typing: Any, high: Any, low: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = builder.fadd(*args)
        rest = builder.fsub(args[1], builder.fsub(total, args[0]))
        result = builder.insert_element(context.get_constant_undef(wide), total, _INDEX(0))
        return builder.insert_element(result, rest, _INDEX(1))

    return wide(types.float64, types.float64), generate


@intrinsic
def _fma(typing: Any, x: Any, y: Any, z: Any) -> Any:
    return x(x, y, z), lambda context, builder, _, args: call_llvm(builder, "fma", *args)


def _add(x: Number, y: Number) -> Number:
    (a, a_low), (b, b_low) = _parts(x), _parts(y)
    total = a + b
    from_b = total - a
    return _join(total, (a - (total - from_b)) + (b - from_b) + (a_low + b_low))


def _subtract(x: Number, y: Number) -> Number:
    b, b_low = _parts(y)
    return x + _join(-b, -b_low)


def _multiply(x: Number, y: Number) -> Number:
    (a, a_low), (b, b_low) = _parts(x), _parts(y)
    product = a * b
    return _join(product, _fma(a, b, -product) + (a * b_low + a_low * b))


def _divide(x: Number, y: Number) -> Number:
    divisor = _parts(y)[0]
    first = _parts(x)[0] / divisor
    return _join(first, _parts(x - _join(first, 0.0) * y)[0] / divisor)


def _operator(name: str, implementation: Callable[[Number, Number], Number]) -> None:
    compiled = cache(lambda: compile_helper(implementation, (wide, wide), _EXACT))

    def emit(context: Any, builder: Any, operands: Any) -> Any:
        return call_helper(context, builder, compiled(), operands)

    for symbol in (name, "i" + name):
        define_operator(getattr(operator, symbol), wide, wide, emit)


_operator("add", _add)
_operator("sub", _subtract)
_operator("mul", _multiply)
_operator("truediv", _divide)
