"""A row of 8 elements of GF(2^64) as a Numba type. Bit i of an element is its coefficient of t^i.

The operations exist only inside kernels. None checks bounds. Each gives the same bits on every CPU, and none has a
branch or an address that depends on an element.
"""

from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

Elements = NDArray[np.uint64]  # flat: row r is elements LANES r to LANES (r + 1) - 1

LANES = 8
MODULUS = 1 << 64 | 0b11011  # t^64 + (t^3 + 1)(t + 1)
_LANE, _INDEX, _BYTE = ir.IntType(64), ir.IntType(32), ir.IntType(8)
_IR = ir.VectorType(_LANE, LANES)
# The lanes that one instruction takes, what it needs of the CPU, and its name. The widest comes first.
_INSTRUCTIONS = (
    (8, "+vpclmulqdq,+avx512f", "llvm.x86.pclmulqdq.512"),
    (4, "+vpclmulqdq,+avx2", "llvm.x86.pclmulqdq.256"),
    (2, "+pclmul", "llvm.x86.pclmulqdq"),
)


class _RowType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(f"cvrecon.gf64x{LANES}")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR)


register_model(_RowType)(_Model)
_ROW = _RowType()
_ELEMENTS = types.Array(types.uint64, 1, "C")
_BYTES = types.Array(types.uint8, 1, "C", readonly=True)


def zero_rows(count: int) -> Elements:
    """Each row fills one cache line."""
    padded = np.zeros((count + 1) * LANES, np.uint64)
    skip = -padded.ctypes.data // 8 % LANES
    return padded[skip : skip + count * LANES]


@cache
def best_instruction(triple: str, cpu: str, features: str) -> tuple[int, str] | None:
    """The lanes and name of the widest carry-less product on a target, whose three parts also key the kernel cache."""
    if triple.startswith("x86_64"):
        for lanes, needs, name in _INSTRUCTIONS:
            if _supports(triple, cpu, features, needs):
                return lanes, name
    return None


def _supports(triple: str, cpu: str, features: str, needs: str) -> bool:
    """A CPU's name implies features, and features imply and cancel each other, so the list alone does not tell.

    LLVM knows, and shows it: it inlines a function only into one that has all of its features.
    """
    module = binding.parse_assembly(f"""
        target triple = "{triple}"
        define internal i32 @needy(ptr %p) "target-features"="{features},{needs}" {{
            %value = load volatile i32, ptr %p
            ret i32 %value
        }}
        define i32 @caller(ptr %p) {{
            %value = call i32 @needy(ptr %p)
            ret i32 %value
        }}""")
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features)
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return all(function.name == "caller" for function in module.functions)


def _operation(result: Any, *operands: Any, emit: Callable[..., Any]) -> Any:
    """Make `emit(context, builder, *values)` callable from kernels."""
    typed = result(*operands), lambda context, builder, _, values: emit(context, builder, *values)
    typers = [lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed]
    return intrinsic(typers[len(operands) - 1])


def _each(value: int) -> Any:
    return ir.Constant(_IR, [value] * LANES)


def _pick(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _address(context: Any, builder: Any, array: Any, row: Any) -> Any:
    data = context.make_array(_ELEMENTS)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [builder.mul(row, _LANE(LANES))]), _IR.as_pointer())


def _load(context: Any, builder: Any, array: Any, row: Any) -> Any:
    return builder.load(_address(context, builder, array, row), align=8, typ=_IR)


def _store(context: Any, builder: Any, array: Any, row: Any, value: Any) -> Any:
    builder.store(value, _address(context, builder, array, row), align=8)
    return context.get_dummy_value()


def _load_words(context: Any, builder: Any, array: Any, offset: Any) -> Any:
    kind = ir.VectorType(_BYTE, 4 * LANES)
    address = builder.gep(context.make_array(_BYTES)(context, builder, array).data, [offset])
    raw = builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)
    swapped = _pick(builder, raw, raw, (index ^ 3 for index in range(4 * LANES)))
    return builder.zext(builder.bitcast(swapped, ir.VectorType(_INDEX, LANES)), _IR)


def _splat(_: Any, builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(_IR, None), value, _INDEX(0))
    return _pick(builder, single, single, [0] * LANES)


def _transpose_pairs(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Between (low halves, high halves) of 8 wide products and (those of even lanes, those of odd lanes)."""
    picks = [lane // 2 * 2 + lane % 2 * LANES for lane in range(LANES)]
    return _pick(builder, first, second, picks), _pick(builder, first, second, (pick + 1 for pick in picks))


def _wide_products(context: Any, builder: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """The 128-bit carry-less products of the even lanes, and of the odd."""
    instruction = best_instruction(*context.codegen().magic_tuple())
    if instruction is None:
        return _portable_wide_products(builder, x, y)
    lanes, name = instruction
    part = ir.VectorType(_LANE, lanes)
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(part, [part, part, _BYTE]), name)

    def products(selector: int) -> Any:
        spans = [range(start, start + lanes) for start in range(0, LANES, lanes)]
        parts = [
            builder.call(function, [_pick(builder, x, x, span), _pick(builder, y, y, span), _BYTE(selector)])
            for span in spans
        ]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_pick(builder, low, high, range(2 * low.type.count)) for low, high in pairs]
        return parts[0]

    return products(0x00), products(0x11)


def _portable_wide_products(builder: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """By Karatsuba's rule, from three products of 32-bit halves."""
    half_product = _half_product_function(builder.module)
    x_high, y_high = builder.lshr(x, _each(32)), builder.lshr(y, _each(32))
    low, high = builder.call(half_product, [x, y]), builder.call(half_product, [x_high, y_high])
    both = builder.call(half_product, [builder.xor(x, x_high), builder.xor(y, y_high)])
    middle = builder.xor(both, builder.xor(low, high))
    low, high = builder.xor(low, builder.shl(middle, _each(32))), builder.xor(high, builder.lshr(middle, _each(32)))
    return _transpose_pairs(builder, low, high)


def _half_product_function(module: Any) -> Any:
    """The carry-less product of the low 32 bits of each lane, from integer products of every fourth bit.

    At most 8 ones meet in a column of those, so no carry reaches the next column that counts.
    """
    function = cgutils.get_or_insert_function(module, ir.FunctionType(_IR, [_IR, _IR]), "cvrecon_half_product")
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")  # copies of it would take long to compile
        builder = ir.IRBuilder(function.append_basic_block())
        x, y = ([builder.and_(value, _each(0x11111111 << bit)) for bit in range(4)] for value in function.args)
        columns = [reduce(builder.xor, (builder.mul(x[i], y[(bit - i) % 4]) for i in range(4))) for bit in range(4)]
        kept = (builder.and_(column, _each(0x1111111111111111 << bit)) for bit, column in enumerate(columns))
        builder.ret(reduce(builder.or_, kept))
    return function


def _remainders(builder: Any, even: Any, odd: Any) -> Any:
    """low + t^64 high = low + (t^3 + 1)(t + 1) high. The top bit of `high` is clear, and three bits overflow again."""
    low, high = _transpose_pairs(builder, even, odd)
    folded = builder.xor(high, builder.shl(high, _each(1)))
    overflow = builder.lshr(folded, _each(61))
    folded = builder.xor(folded, builder.xor(overflow, builder.shl(overflow, _each(1))))
    return builder.xor(low, builder.xor(folded, builder.shl(folded, _each(3))))


def _multiply(context: Any, builder: Any, x: Any, y: Any) -> Any:
    return _remainders(builder, *_wide_products(context, builder, x, y))


def _convolve(context: Any, builder: Any, x: Any, wrapped: Any, y: Any) -> Any:
    """Lane l is sum_(k <= l) x[l - k] y[k] + sum_(k > l) wrapped[LANES + l - k] y[k]."""
    terms = []
    for k in range(LANES):
        window = _pick(builder, wrapped, x, range(LANES - k, 2 * LANES - k))
        terms.append(_wide_products(context, builder, window, _pick(builder, y, y, [k] * LANES)))
    return _remainders(builder, *(reduce(builder.xor, parts) for parts in zip(*terms, strict=True)))


def _instruction(name: str) -> Any:
    return _operation(_ROW, _ROW, _ROW, emit=lambda _, builder, x, y: getattr(builder, name)(x, y))


load = _operation(_ROW, _ELEMENTS, types.int64, emit=_load)  # by the number of the row
store = _operation(types.none, _ELEMENTS, types.int64, _ROW, emit=_store)
load_words = _operation(_ROW, _BYTES, types.int64, emit=_load_words)  # 32 bits a lane, big-endian, from any byte
splat = _operation(_ROW, types.uint64, emit=_splat)
multiply = _operation(_ROW, _ROW, _ROW, emit=_multiply)  # lane by lane
convolve = _operation(_ROW, _ROW, _ROW, _ROW, emit=_convolve)  # (x, w x, y) gives x(z) y(z) modulo z^LANES - w

add, bit_and, bit_or = _instruction("xor"), _instruction("and_"), _instruction("or_")
shift_left, shift_right = _instruction("shl"), _instruction("lshr")
