"""The layered sum-product kernel for quasi-cyclic codes, 32 checks at a time.

A log-likelihood ratio (LLR) is log P(0) / P(1), in int16 steps of 1 / STEPS_PER_NAT. Each check has
a *target*: the LLR of the parity that its bits must have. A syndrome bit makes it certain, and a
degree-1 column, folded into its check, makes it soft. A target of 0 switches the check off.
"""

from typing import Any

import numpy as np

from common.kernels import vector as v
from common.kernels.arrays import Indices, Int16s
from common.kernels.jit import inline, kernel
from common.kernels.vector import LANES

STEPS_PER_NAT = 186
CERTAIN = 4000  # the largest magnitude that a check reads: 21 nats

# Inside a check, magnitudes are unsigned and have four more bits. There log(1 + exp(-x)) is close to
# (c - x)^4 / (8 c^3) with c = 5.5 nats, and STEPS_PER_NAT is chosen so that 8 c^3 is 2^45.
FINE_BITS = 4
REACH = 1 << 14
MOST_SENT = (1 << 15 - FINE_BITS) - 1  # 11 nats
_BELIEFS_AHEAD, _MESSAGES_AHEAD = 3 * LANES, 32 * LANES  # how far to prefetch


@inline
def _correction(x: Any) -> Any:
    """f(x) = max(c - x, 0)^4 / (8 c^3), which stands for ln(1 + exp(-x)). In and out are in 1/16 of a step."""
    short = v.unsigned_subtract(v.splat(REACH), x)
    square = v.multiply_q15(short, short)
    return v.multiply_q15(square, square)


@inline
def _boxplus(a: Any, b: Any) -> Any:
    """The magnitude of the LLR of the XOR of two bits.

    2 atanh(tanh(a/2) tanh(b/2)) = min(a, b) + f(a + b) - f(|a - b|) for magnitudes a and b, with f = `_correction`.
    """
    low = v.unsigned_min(a, b)
    gain = _correction(v.unsigned_add(a, b))
    return v.unsigned_subtract(v.add(low, gain), _correction(v.subtract(v.unsigned_max(a, b), low)))


@inline
def _magnitude(llr: Any) -> Any:
    return v.shift_left(v.unsigned_min(v.absolute(llr), v.splat(CERTAIN)), v.splat(FINE_BITS))


@inline
def _signed(magnitude: Any, sign: Any) -> Any:
    """Back to steps, rounded, by one multiplication with about +-2^-4."""
    return v.multiply_q15(magnitude, v.xor(v.shift_right_signed(sign, v.splat(15)), v.splat(1 << (15 - FINE_BITS))))


@inline
def _target_magnitude(target: Any) -> Any:
    """No message exceeds its check's target, so this bound keeps `_signed` within int16."""
    return v.shift_left(v.unsigned_min(v.absolute(target), v.splat(MOST_SENT)), v.splat(FINE_BITS))


@inline
def _place(start: int, shift: int, k: int, z: int) -> int:
    return start + (shift + k - z if shift + k >= z else shift + k)


@inline
def _read(belief: Int16s, place: int, message: Int16s, at: int) -> Any:
    v.prefetch(belief, place + _BELIEFS_AHEAD)
    v.prefetch(message, at + _MESSAGES_AHEAD)
    return v.subtract_saturating(v.load(belief, place), v.load(message, at))


@inline
def _write(belief: Int16s, place: int, message: Int16s, at: int, incoming: Any, outgoing: Any) -> None:
    v.store(message, at, outgoing)
    v.store(belief, place, v.add_saturating(incoming, outgoing))


@kernel
def _row_of_2(belief: Int16s, message: Int16s, target: Int16s, starts: Indices, shifts: Indices, z: int) -> None:
    edge_a, edge_b = (starts[0], shifts[0]), (starts[1], shifts[1])
    for k in range(0, z, LANES):
        pa, pb, at = _place(edge_a[0], edge_a[1], k, z), _place(edge_b[0], edge_b[1], k, z), 2 * k
        a, b, t = _read(belief, pa, message, at), _read(belief, pb, message, at + LANES), v.load(target, k)
        mt = _target_magnitude(t)
        _write(belief, pa, message, at, a, _signed(_boxplus(mt, _magnitude(b)), v.xor(t, b)))
        _write(belief, pb, message, at + LANES, b, _signed(_boxplus(mt, _magnitude(a)), v.xor(t, a)))


@kernel
def _row_of_3(belief: Int16s, message: Int16s, target: Int16s, starts: Indices, shifts: Indices, z: int) -> None:
    start, shift = (starts[0], starts[1], starts[2]), (shifts[0], shifts[1], shifts[2])
    for k in range(0, z, LANES):
        pa, pb, pc = (
            _place(start[0], shift[0], k, z),
            _place(start[1], shift[1], k, z),
            _place(start[2], shift[2], k, z),
        )
        at, t = 3 * k, v.load(target, k)
        a, b = _read(belief, pa, message, at), _read(belief, pb, message, at + LANES)
        c = _read(belief, pc, message, at + 2 * LANES)
        ma, mb, mc, mt = _magnitude(a), _magnitude(b), _magnitude(c), _target_magnitude(t)
        sign, bc, ta = v.xor(v.xor(a, b), v.xor(c, t)), _boxplus(mb, mc), _boxplus(mt, ma)
        _write(belief, pa, message, at, a, _signed(_boxplus(mt, bc), v.xor(sign, a)))
        _write(belief, pb, message, at + LANES, b, _signed(_boxplus(ta, mc), v.xor(sign, b)))
        _write(belief, pc, message, at + 2 * LANES, c, _signed(_boxplus(ta, mb), v.xor(sign, c)))


@kernel
def _row_of_4(belief: Int16s, message: Int16s, target: Int16s, starts: Indices, shifts: Indices, z: int) -> None:
    start, shift = (starts[0], starts[1], starts[2], starts[3]), (shifts[0], shifts[1], shifts[2], shifts[3])
    for k in range(0, z, LANES):
        pa, pb = _place(start[0], shift[0], k, z), _place(start[1], shift[1], k, z)
        pc, pd = _place(start[2], shift[2], k, z), _place(start[3], shift[3], k, z)
        at, t = 4 * k, v.load(target, k)
        a, b = _read(belief, pa, message, at), _read(belief, pb, message, at + LANES)
        c, d = _read(belief, pc, message, at + 2 * LANES), _read(belief, pd, message, at + 3 * LANES)
        ma, mb, mc, md, mt = _magnitude(a), _magnitude(b), _magnitude(c), _magnitude(d), _target_magnitude(t)
        sign = v.xor(v.xor(v.xor(a, b), v.xor(c, d)), t)
        abt, cdt = _boxplus(_boxplus(ma, mb), mt), _boxplus(_boxplus(mc, md), mt)
        _write(belief, pa, message, at, a, _signed(_boxplus(mb, cdt), v.xor(sign, a)))
        _write(belief, pb, message, at + LANES, b, _signed(_boxplus(ma, cdt), v.xor(sign, b)))
        _write(belief, pc, message, at + 2 * LANES, c, _signed(_boxplus(md, abt), v.xor(sign, c)))
        _write(belief, pd, message, at + 3 * LANES, d, _signed(_boxplus(mc, abt), v.xor(sign, d)))


@kernel
def _exact_row(
    belief: Int16s, message: Int16s, target: Int16s, starts: Indices, shifts: Indices, z: int, scratch: Int16s
) -> None:
    """Each edge gets the box-sum of all the others, from a pass forward and a pass back."""
    last = len(starts) - 1
    for k in range(0, z, LANES):
        at, sign = len(starts) * k, v.load(target, k)
        ahead = _target_magnitude(sign)
        for j in range(last):
            incoming = _read(belief, _place(starts[j], shifts[j], k, z), message, at + j * LANES)
            magnitude = _magnitude(incoming)
            v.store(scratch, 3 * j * LANES, incoming)
            v.store(scratch, (3 * j + 1) * LANES, magnitude)
            v.store(scratch, (3 * j + 2) * LANES, ahead)
            sign, ahead = v.xor(sign, incoming), _boxplus(ahead, magnitude)
        place = _place(starts[last], shifts[last], k, z)
        incoming = _read(belief, place, message, at + last * LANES)
        _write(belief, place, message, at + last * LANES, incoming, _signed(ahead, sign))
        sign, behind = v.xor(sign, incoming), _magnitude(incoming)
        for back in range(last):
            j = last - 1 - back
            incoming = v.load(scratch, 3 * j * LANES)
            outgoing = _signed(_boxplus(v.load(scratch, (3 * j + 2) * LANES), behind), v.xor(sign, incoming))
            place = _place(starts[np.uint64(j)], shifts[np.uint64(j)], k, z)
            _write(belief, place, message, at + j * LANES, incoming, outgoing)
            behind = _boxplus(behind, v.load(scratch, (3 * j + 1) * LANES))


@kernel
def _quick_row(
    belief: Int16s, message: Int16s, target: Int16s, starts: Indices, shifts: Indices, z: int, scratch: Int16s
) -> None:
    """Only the weakest edge gets the box-sum of the others; the rest get that of all. A third of the work."""
    for k in range(0, z, LANES):
        at, sign = len(starts) * k, v.load(target, k)
        # Two box-sums take turns, so that neither waits for its own last result.
        due, resting = _target_magnitude(sign), v.splat(CERTAIN << FINE_BITS)
        weakest = resting
        for j in range(len(starts)):
            incoming = _read(belief, _place(starts[j], shifts[j], k, z), message, at + j * LANES)
            magnitude = _magnitude(incoming)
            v.store(scratch, 2 * j * LANES, incoming)
            v.store(scratch, (2 * j + 1) * LANES, magnitude)
            due, resting = resting, _boxplus(due, v.unsigned_max(weakest, magnitude))
            sign, weakest = v.xor(sign, incoming), v.unsigned_min(weakest, magnitude)
        others = _boxplus(due, resting)
        to_weakest, to_rest = _signed(others, sign), _signed(_boxplus(others, weakest), sign)
        for j in range(len(starts)):
            incoming = v.load(scratch, 2 * j * LANES)
            outgoing = v.if_equal(v.load(scratch, (2 * j + 1) * LANES), weakest, to_weakest, to_rest)
            negative = v.shift_right_signed(incoming, v.splat(15))
            outgoing = v.subtract(v.xor(outgoing, negative), negative)
            _write(belief, _place(starts[j], shifts[j], k, z), message, at + j * LANES, incoming, outgoing)


@kernel
def sweep(
    belief: Int16s,
    message: Int16s,
    target: Int16s,
    row_start: Indices,
    block_start: Indices,
    shift: Indices,
    z: int,
    quick_degree: int,
    scratch: Int16s,
) -> None:
    """One iteration over the block rows of `row_start`. Rows of `quick_degree` or more use the quick rule.

    Each check in turn, with the target t, updates the message R_j and the belief L_j of each of its bits j:

        Q_j = L_j - R_j
        R_j = 2 atanh(tanh(t/2) prod_(i != j) tanh(Q_i / 2))    in nats; the arrays hold steps
        L_j = Q_j + R_j

    `message` has z entries for each edge, and `target` z for each block row. `block_start` says where each edge's z
    beliefs are. They are followed by one spare vector, so that a cyclic shift is a plain load. `scratch` holds three
    vectors for each edge of the widest row.
    """
    for row in range(len(row_start) - 1):
        first, stop = row_start[row], row_start[row + 1]
        starts, shifts = block_start[first:stop], shift[first:stop]
        messages, targets = message[np.int64(first) * z :], target[row * z :]
        for edge in range(stop, min(stop + 4, len(shift))):
            for ahead in range(0, _BELIEFS_AHEAD, LANES):
                v.prefetch(belief, block_start[edge] + shift[edge] + ahead)
            v.prefetch(belief, block_start[edge])
            v.prefetch(belief, block_start[edge] + z)
        for start in starts:
            v.store(belief, start + z, v.load(belief, start))
        if len(starts) == 2:
            _row_of_2(belief, messages, targets, starts, shifts, z)
        elif len(starts) == 3:
            _row_of_3(belief, messages, targets, starts, shifts, z)
        elif len(starts) == 4:
            _row_of_4(belief, messages, targets, starts, shifts, z)
        elif len(starts) >= quick_degree:
            _quick_row(belief, messages, targets, starts, shifts, z, scratch)
        elif len(starts):
            _exact_row(belief, messages, targets, starts, shifts, z, scratch)
        for j in range(len(starts)):
            head, spare = v.load(belief, starts[j]), v.load(belief, starts[j] + z)
            wrapped = v.spread_bits((1 << (shifts[j] % LANES)) - 1)
            v.store(belief, starts[j], v.xor(head, v.bit_and(wrapped, v.xor(head, spare))))
