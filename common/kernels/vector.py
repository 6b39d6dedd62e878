"""A vector of 32 int16 lanes as a Numba type. LLVM maps it onto whatever vector unit the CPU has.

The operations exist only inside kernels. None checks bounds. Each gives the same bits on every CPU.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

LANES = 32
_LANE, _WIDE_LANE = ir.IntType(16), ir.IntType(32)
_IR = ir.VectorType(_LANE, LANES)
_CACHE_LINE = 64

Emitter = Callable[..., Any]


class _Int16Vector(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(f"cvrecon.int16x{LANES}")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR)


register_model(_Int16Vector)(_Model)
_VECTOR = _Int16Vector()


def aligned_zeros(count: int) -> NDArray[np.int16]:
    """Zeros that start on a cache line, so that whole vectors never straddle two."""
    padded = np.zeros(count + _CACHE_LINE // 2, np.int16)
    skip = -padded.ctypes.data % _CACHE_LINE // 2
    return padded[skip : skip + count]


def _operation(result: Any, *operands: Any, emit: Emitter) -> Any:
    """Make `emit(context, builder, *values)` callable from kernels."""
    signature = result(*operands)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return emit(context, builder, *values)

    typers = [
        lambda _, a: (signature, lower),
        lambda _, a, b: (signature, lower),
        lambda _, a, b, c: (signature, lower),
        lambda _, a, b, c, d: (signature, lower),
    ]
    return intrinsic(typers[len(operands) - 1])


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _pointer(context: Any, builder: Any, array: Any, index: Any) -> Any:
    data = context.make_array(_ARRAY)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _IR.as_pointer())


def _load(context: Any, builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_pointer(context, builder, array, index), align=2, typ=_IR)


def _store(context: Any, builder: Any, array: Any, index: Any, value: Any) -> Any:
    builder.store(value, _pointer(context, builder, array, index), align=2)
    return context.get_dummy_value()


def _lanes(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_WIDE_LANE, len(picks)), picks))


def _splat(_: Any, builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_IR, None), builder.trunc(value, _LANE), _WIDE_LANE(0))
    return _lanes(builder, single, single, [0] * LANES)


def _sign_bits(_: Any, builder: Any, value: Any) -> Any:
    negative = builder.icmp_signed("<", value, ir.Constant(_IR, None))
    return builder.zext(builder.bitcast(negative, ir.IntType(LANES)), ir.IntType(64))


def _spread_bits(_: Any, builder: Any, bits: Any) -> Any:
    flags = builder.bitcast(builder.trunc(bits, ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
    return builder.sext(flags, _IR)


def _total(_: Any, builder: Any, value: Any) -> Any:
    wide = builder.zext(value, ir.VectorType(_WIDE_LANE, LANES))
    return builder.zext(_call(builder, f"llvm.vector.reduce.add.v{LANES}i32", _WIDE_LANE, wide), ir.IntType(64))


def _absolute(_: Any, builder: Any, value: Any) -> Any:
    return _call(builder, f"llvm.abs.v{LANES}i16", _IR, value, ir.IntType(1)(0))


def _if_equal(_: Any, builder: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.icmp_signed("==", x, y), then, otherwise)


def _prefetch(context: Any, builder: Any, array: Any, index: Any) -> Any:
    address = builder.bitcast(_pointer(context, builder, array, index), ir.IntType(8).as_pointer())
    for_reading, keep_close, as_data = _WIDE_LANE(0), _WIDE_LANE(3), _WIDE_LANE(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, keep_close, as_data)
    return context.get_dummy_value()


def _multiply_q15(context: Any, builder: Any, x: Any, y: Any) -> Any:
    # x86 has this as one instruction, which LLVM does not find by itself.
    features = context.codegen().magic_tuple()[2].split(",")
    if "+avx512bw" in features:
        return _call(builder, "llvm.x86.avx512.pmul.hr.sw.512", _IR, x, y)
    if "+avx2" in features:
        half = ir.VectorType(_LANE, 16)
        low, high = (
            _call(builder, "llvm.x86.avx2.pmul.hr.sw", half, _lanes(builder, x, x, part), _lanes(builder, y, y, part))
            for part in (range(16), range(16, 32))
        )
        return _lanes(builder, low, high, range(LANES))
    wide = ir.VectorType(_WIDE_LANE, LANES)
    product = builder.mul(builder.sext(x, wide), builder.sext(y, wide))
    rounded = builder.add(product, ir.Constant(wide, [1 << 14] * LANES))
    return builder.trunc(builder.ashr(rounded, ir.Constant(wide, [15] * LANES)), _IR)


def _binary(emit: Emitter) -> Any:
    return _operation(_VECTOR, _VECTOR, _VECTOR, emit=emit)


def _instruction(name: str) -> Any:
    return _binary(lambda _, builder, x, y: getattr(builder, name)(x, y))


def _builtin(name: str) -> Any:
    return _binary(lambda _, builder, x, y: _call(builder, f"llvm.{name}.v{LANES}i16", _IR, x, y))


_ARRAY = types.Array(types.int16, 1, "C")

load = _operation(_VECTOR, _ARRAY, types.int64, emit=_load)
store = _operation(types.none, _ARRAY, types.int64, _VECTOR, emit=_store)
splat = _operation(_VECTOR, types.int64, emit=_splat)
sign_bits = _operation(types.int64, _VECTOR, emit=_sign_bits)  # bit i is set where lane i is negative
spread_bits = _operation(_VECTOR, types.int64, emit=_spread_bits)  # lane i is -1 where bit i is set, else 0
total = _operation(types.int64, _VECTOR, emit=_total)  # of the lanes read as unsigned
absolute = _operation(_VECTOR, _VECTOR, emit=_absolute)  # to be read as unsigned
if_equal = _operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR, emit=_if_equal)
prefetch = _operation(types.none, _ARRAY, types.int64, emit=_prefetch)  # harmless past the end
multiply_q15 = _binary(_multiply_q15)  # x * y / 2^15, rounded

add, subtract = _instruction("add"), _instruction("sub")
xor, bit_and = _instruction("xor"), _instruction("and_")
shift_left, shift_right, shift_right_signed = _instruction("shl"), _instruction("lshr"), _instruction("ashr")
add_saturating, subtract_saturating = _builtin("sadd.sat"), _builtin("ssub.sat")
unsigned_min, unsigned_max = _builtin("umin"), _builtin("umax")
unsigned_add, unsigned_subtract = _builtin("uadd.sat"), _builtin("usub.sat")  # both saturate
