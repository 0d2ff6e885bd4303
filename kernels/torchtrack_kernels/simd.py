"""A vector of 16 floats for Numba code.

The type is LLVM's portable `<16 x float>`: one AVX-512 register, two of AVX2, four of NEON.
Arithmetic operators work between vectors and scalars. Loads and stores take an element offset into
a contiguous array of any shape and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy import ndarray as Array

from .jit import jit

intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic  # callers do not pass its first argument
LANES = 16
_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)


class _Vector(types.Type):
    """Numba's type for LANES float32 values in one register."""


_VECTOR = _Vector("float32x16")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    """Lays a `_Vector` out as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _lanewise(emit: Callable[..., Any], result: Any = _VECTOR) -> Callable[..., Any]:
    """Make the typing and code of an intrinsic whose scalar arguments are broadcast."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for value, kind in zip(values, signature.args, strict=True):
            if kind != _VECTOR:
                first = builder.insert_element(
                    _FLOATS(None), context.cast(builder, value, kind, types.float32), _INT(0)
                )
                value = builder.shuffle_vector(first, first, _INTS(None))
            vectors.append(value)
        return emit(builder, *vectors)

    return lambda *kinds: (result(*kinds), code)


def _unary(emit: Callable[..., Any], result: Any = _VECTOR) -> Any:
    return intrinsic(lambda _, a: _lanewise(emit, result)(a))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(emit)(a, b))


def _call(builder: Any, name: str, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(_FLOATS, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, fastmath=fastmath)


def _operator(function: Callable[..., Any], in_place: Callable[..., Any], instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for target in (function, in_place):
        overload(target)(lambda a, b: (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None)


_operator(operator.add, operator.iadd, "fadd")
_operator(operator.sub, operator.isub, "fsub")
_operator(operator.mul, operator.imul, "fmul")
_operator(operator.truediv, operator.itruediv, "fdiv")


def _total(builder: Any, a: Any) -> Any:
    for half in (8, 4, 2, 1):
        a = builder.fadd(a, builder.shuffle_vector(a, a, _INTS([(i + half) % LANES for i in range(LANES)])))
    return builder.extract_element(a, _INT(0))


def _greater(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


splat = _unary(lambda builder, a: a)
ramp = _unary(lambda builder, a: builder.fadd(a, _FLOATS([float(i) for i in range(LANES)])))  # a, a + 1, ...
sqrt = _unary(lambda builder, a: _call(builder, "llvm.sqrt.v16f32", a))
fabs = _unary(lambda builder, a: _call(builder, "llvm.fabs.v16f32", a))
floor = _unary(lambda builder, a: _call(builder, "llvm.floor.v16f32", a))
shifted = _unary(lambda builder, a: builder.shuffle_vector(a, a, _INTS([*range(1, LANES), 0])))  # lanes 1, 2, ..., 0
total = _unary(_total, types.float32)
add_unfused = _binary(
    lambda builder, a, b: builder.fadd(a, b, flags=["nsz"])
)  # any flag keeps Numba from adding its own
maximum = _binary(lambda builder, a, b: _call(builder, "llvm.maxnum.v16f32", a, b, fastmath=("nnan", "nsz")))
minimum = _binary(lambda builder, a, b: _call(builder, "llvm.minnum.v16f32", a, b, fastmath=("nnan", "nsz")))
if_greater = intrinsic(lambda _, a, b, yes, no: _lanewise(_greater)(a, b, yes, no))


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Read 16 float32 or uint8 elements."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == types.uint8:
            raw = builder.load(_address(context, builder, signature, values, _BYTES), align=1)
            return builder.sitofp(builder.zext(raw, _INTS), _FLOATS)
        return builder.load(_address(context, builder, signature, values, _FLOATS), align=4)

    return _VECTOR(array, offset), code


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write 16 float32 elements, or uint8 ones rounded towards zero."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = values[2]
        if array.dtype == types.uint8:
            value = builder.trunc(builder.fptosi(value, _INTS), _BYTES)
        builder.store(value, _address(context, builder, signature, values, value.type), align=1)

    return types.void(array, offset, vector), code


@intrinsic
def gather_pairs(_: Any, array: Any, indices: Any, first: Any) -> Any:
    """Read uint16 `array[i]` and `array[i + 1]` for each int32 `i` in `indices[first:first + 16]`, as two vectors."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base = context.make_array(array)(context, builder, values[0]).data
        table = _address(context, builder, types.void(*signature.args[1:]), values[1:], _INT)
        pairs = _INTS(None)
        for lane in range(LANES):
            place = builder.gep(base, [builder.load(builder.gep(table, [_INT(lane)]))])
            pair = builder.load(builder.bitcast(place, _INT.as_pointer()), align=2)
            pairs = builder.insert_element(pairs, pair, _INT(lane))
        halves = builder.and_(pairs, _INTS([0xFFFF] * LANES)), builder.lshr(pairs, _INTS([16] * LANES))  # little-endian
        return context.make_tuple(builder, signature.return_type, [builder.sitofp(half, _FLOATS) for half in halves])

    return types.UniTuple(_VECTOR, 2)(array, indices, first), code


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache. It may lie outside the array."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # for reading, into all levels, as data

    return types.void(array, offset), code


@jit
def zeros(size: int) -> Array:
    """Floats that start on a cache line."""
    raw = np.zeros(size + 2 * LANES, np.float32)
    return raw[(-(np.int64(raw.ctypes.data) // 4)) % LANES :]
