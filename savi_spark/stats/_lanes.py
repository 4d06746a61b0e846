"""Lanes hold a float for each stake, in the processor's vector registers. They exist only inside kernels.

`adaptive` does the same arithmetic for 16 stakes in every round, and the compiler would not keep so short an
array in registers from one round to the next. So this module gives numba a type that is an LLVM vector.
Arithmetic, `min` and `max` work lane by lane, and a plain float counts for every lane. `load` and `store`
move lanes from and to an array, `spread` makes them from one float, and `total` adds them up.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from savi_spark.stats._state import STAKES

Lanes: TypeAlias = Any
# An emitter is given LLVM's builder and the operands, and returns the result.
_Emitter: TypeAlias = Callable[..., Any]

_VECTOR = ir.VectorType(ir.DoubleType(), STAKES)
_WORD, _BITS = ir.IntType(32), ir.IntType(64)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _lane_by_lane(emit: _Emitter) -> Any:
    """Make a function of two operands, either of which may be a plain number."""

    def typed(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            return emit(builder, *(_spread(builder, operand) for operand in operands))

        return _LANES(*(kind if kind == _LANES else types.float64 for kind in (left, right))), generate

    return intrinsic(typed)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, STAKES)(None))


def _extend(function: Any, emit: _Emitter) -> None:
    """Let an operator or a built-in function of two operands take lanes."""
    compiled = _lane_by_lane(emit)

    def implementation(left: Any, right: Any) -> Any:
        return (lambda left, right: compiled(left, right)) if _LANES in (left, right) else None

    overload(function, jit_options={"forceinline": True}, strict=False)(implementation)


def _choosing(comparison: str) -> _Emitter:
    """Emit `min` or `max`. As in Python, the left operand stays unless the right one beats it."""
    return lambda builder, left, right: builder.select(
        builder.fcmp_ordered(comparison, right, left), right, left
    )


# A product and a sum may be taken in one instruction, which rounds once.
_extend(operator.add, partial(ir.IRBuilder.fadd, flags=["contract"]))
_extend(operator.mul, partial(ir.IRBuilder.fmul, flags=["contract"]))
_extend(operator.sub, ir.IRBuilder.fsub)
_extend(operator.truediv, ir.IRBuilder.fdiv)
_extend(min, _choosing("<"))
_extend(max, _choosing(">"))


def _of_one(emit: _Emitter, result: Any = None) -> Any:
    """Make a function of lanes or of a float. Unless `result` is given, it returns the same kind."""

    def typed(_: Any, operand: Any) -> Any:
        return (result or operand)(operand), lambda _, builder, __, operands: emit(builder, *operands)

    return intrinsic(typed)


def _like(value: Any, element: Any) -> Any:
    return ir.VectorType(element, STAKES) if value.type == _VECTOR else element


def _calling(name: str) -> _Emitter:
    def emit(builder: Any, value: Any) -> Any:
        full_name = f"llvm.{name}.{f'v{STAKES}' if value.type == _VECTOR else ''}f64"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [value])

    return emit


def _high_word(builder: Any, value: Any) -> Any:
    bits = builder.bitcast(value, _like(value, _BITS))
    word = builder.trunc(builder.lshr(bits, bits.type(32)), _like(value, _WORD))
    return builder.sitofp(word, value.type)


def _from_high_word(builder: Any, value: Any) -> Any:
    bits = builder.zext(builder.fptosi(value, _like(value, _WORD)), _like(value, _BITS))
    return builder.bitcast(builder.shl(bits, bits.type(32)), value.type)


def _total(builder: Any, value: Any) -> Any:
    while (half := value.type.count // 2) > 0:
        places = ir.VectorType(_WORD, half)
        low, high = (places(list(range(start, start + half))) for start in (0, half))
        value = builder.fadd(*(builder.shuffle_vector(value, value, part) for part in (low, high)))
    return builder.extract_element(value, _WORD(0))


spread = _of_one(_spread, _LANES)
log, floor = _of_one(_calling("log")), _of_one(_calling("floor"))
total = _of_one(_total, types.float64)
# The upper 32 bits of a float, read as a whole number, and the float that has them.
high_word, from_high_word = _of_one(_high_word), _of_one(_from_high_word)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


def _load(_: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.load(_address(context, builder, array, *operands), align=8)

    return (_LANES(array, types.int64), generate) if _is_flat(array) else None


def _store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        *place, value = operands
        builder.store(value, _address(context, builder, array, *place), align=8)

    return (types.void(array, types.int64, _LANES), generate) if _is_flat(array) else None


# These take a contiguous array and the place in it of the first lane.
load, store = intrinsic(_load), intrinsic(_store)
