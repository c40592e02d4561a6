"""A numba type for 32 float32 values side by side, one for each of 32 samples.

A kernel written with it reads like the formula for one sample and runs as SIMD code, whether or not the
compiler would have vectorised it. LLVM splits the vector to fit the CPU. Every lane goes through the same
instructions, so a sample's result does not depend on its place in the chunk.

The functions exist only inside kernels. numba's cache does not notice an edit here: `make install` clears it.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

LANES = 32

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes as they are, and a number repeated in every lane."""
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _typed(emit: Callable[..., Any], *kinds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_vector(context, builder, *pair) for pair in zip(values, kinds, strict=True)))

    return _LANES(*kinds), generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _typed(emit, a))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _typed(emit, a, b))


def _ternary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b, c: _typed(emit, a, b, c))


def _define(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


for _symbol, _in_place, _instruction in [
    (operator.add, operator.iadd, "fadd"),
    (operator.sub, operator.isub, "fsub"),
    (operator.mul, operator.imul, "fmul"),
    (operator.truediv, operator.itruediv, "fdiv"),
]:
    _define(_symbol, _instruction)
    _define(_in_place, _instruction)


def _multiply_add(builder: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32"), operands)


def _bits(value: int) -> Any:
    return _INTS([value] * LANES)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    biased = builder.add(builder.fptosi(exponent, _INTS), _bits(127))
    return builder.bitcast(builder.shl(biased, _bits(23)), _FLOATS)


def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _INTS), _bits(23))
    return builder.sitofp(builder.sub(biased, _bits(127)), _FLOATS)


splat = _unary(lambda _, a: a)
fma = _ternary(_multiply_add)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_two_to_the = _unary(_power_of_two)
_floor_log2 = _unary(_exponent)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [builder.mul(row, row.type(LANES))]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of a C-ordered float32 array (rows, LANES)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return _LANES(array, row), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=4)

    return types.void(array, row, value), generate


_LN2 = math.log(2)
# Its first part has few enough bits for any exponent times it to be exact in float32.
_LN2_HIGH = 355 / 512
_LN2_LOW = _LN2 - _LN2_HIGH
_ROUNDER = 1.5 * 2**23
_FLOOR = -60.0


@register_jitable
def exp(x: Any) -> Any:
    """e^x for x up to 88, to 3e-7. It stops at e^-60, so that products stay clear of slow denormals.

    With x = n ln 2 + r and |r| <= ln 2 / 2, e^x is 2^n times the Taylor series of e^r.
    """
    x = maximum(x, _FLOOR)
    n = fma(x, 1 / _LN2, _ROUNDER) - _ROUNDER
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))
    series = fma(fma(fma(r, 1 / 720, 1 / 120), r, 1 / 24), r, 1 / 6)
    return fma(fma(fma(series, r, 0.5), r, 1.0), r, 1.0) * _two_to_the(n)


@register_jitable
def log(x: Any) -> Any:
    """ln x for x from 1e-37 to 1e37.

    With x = 2^n m and m within a factor of sqrt 2 of 1, ln m is the series of 2 artanh((m - 1) / (m + 1)).
    """
    n = _floor_log2(x * math.sqrt(2))
    m = x * _two_to_the(0.0 - n)
    t = (m - 1.0) / (m + 1.0)
    square = t * t
    series = fma(fma(fma(fma(square, 2 / 9, 2 / 7), square, 2 / 5), square, 2 / 3), square, 2.0)
    return fma(n, _LN2, series * t)
