"""Plain covariances of Alice's samples with Bob's, summed over every frame of a batch as he comes to know hers."""

import math

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.estimate import Channel
from bob_service.channel.phase.jitter import FIGURES
from bob_service.channel.regression import predict, solve
from bob_service.channel.stretches import without_spikes
from bob_service.protocol.turning import turned, turned_bends
from common.kernels.arrays import Doubles, Floats
from common.kernels.bits import Words, unpack
from common.kernels.jit import float_kernel
from common.model.calibration import Direction
from common.protocol.end import End
from common.protocol.frames import Begin, Opening
from common.schemes.scheme import InvertibleScheme
from common.secret.inspection import OwnMoments
from common.secret.statements import Bends, BobMoments
from common.signal.calm import BLOCKS, GLITCH, block_powers, calm_of
from common.signal.shape import central_moments

# Over standardised values, for one stretch of Alice's; stretches add up.
_SUMS = np.dtype(
    [
        # Alice's I, her Q, whether I is there, whether Q is; against the same four of Bob's.
        ("products", "<f8", (4, 4)),
        # For her residual and for his: the first four powers, plain and without glitches; and those of blocks.
        ("powers", "<f8", (2, 4)),
        ("tamed_powers", "<f8", (2, 4)),
        ("block_powers", "<f8", (2, len(BLOCKS), 3)),
        ("rounding_variance", "<f8"),
        # Fields are only ever added at the end, and count as 0 in the records of a release that lacked them.
        ("jitter", "<f8", FIGURES),
        ("bend_products", "<f8", (2, 4, 4)),  # as `products`, for each calibration that declares a constellation
    ]
)
_RECEIVERS: dict[Direction, int] = {"reverse": 0, "direct": 1}


def frame_records(
    end: End, channel: Channel, frame: int, begin: Begin, opening: Opening, planes: Words
) -> dict[str, bytes]:
    """What to record with the verdict of a verified frame."""
    assert end.plan is not None and isinstance(end.plan.scheme, InvertibleScheme)
    start, stop = end.frames[frame].start, end.frames[frame].stop
    window = end.undisclosed.window(start, stop)
    values, error = end.plan.scheme.reconstruct(planes, window, begin.parameters, opening.masked)
    return {_record_name(frame): span_sums(end, channel, start, stop, values, error).tobytes()}


def recorded_sums(end: End) -> Doubles:
    records = (end.journal.get(_record_name(frame)) or b"" for frame in end.verified_frames())
    return np.asarray(np.sum([np.frombuffer(each.ljust(_SUMS.itemsize, b"\0")) for each in records], axis=0))


def jitter_of(flat_sums: Doubles) -> Doubles:
    return np.asarray(flat_sums.view(_SUMS)["jitter"][0])


def span_sums(
    end: End, channel: Channel, start: int, stop: int, values: Floats, error_variance: float = 0.0
) -> Doubles:
    """`values` are Alice's secret samples from `start` to `stop - 1`.

    With x for hers and y for Bob's prediction of them, both standardised, the residual is x - y in reverse
    reconciliation, and y - rho^2 x in direct. The result is one record of `_SUMS`, flattened.
    """
    window, sums = end.undisclosed.window(start, stop), np.zeros(1, _SUMS)
    values = np.require(values, np.float32, ["C", "W"])
    alice, bob, tracks, sums["jitter"] = turned(end, channel, window, window.spread(values))
    values = window.take(alice) if tracks else values
    gains, explained = _overall_fit(end, channel)
    predicted = predict(bob, window, gains)
    present = unpack(window.words, len(bob))
    sums["products"] = _products(alice, bob, present)
    for place, each in enumerate(turned_bends(end, window, tracks)):
        sums["bend_products"][0, place] = _products(alice, each, present)
    sums["rounding_variance"] = error_variance * len(values)
    # Given Alice's value, Bob's prediction of it averages `explained` times that value.
    for direction in {calibration.direction for calibration in end.calibrations}:
        residual = values - predicted if direction == "reverse" else predicted - explained * values
        sums["powers"][0, _RECEIVERS[direction]] = powers = _power_sums(residual)
        reach = GLITCH * math.sqrt(central_moments(powers, max(len(residual), 1))[1])
        residual.clip(-reach, reach, out=residual)
        sums["tamed_powers"][0, _RECEIVERS[direction]] = _power_sums(residual)
        sums["block_powers"][0, _RECEIVERS[direction]] = block_powers(residual)
    return sums.view(np.float64)


def _overall_fit(end: End, channel: Channel) -> tuple[Doubles, float]:
    """One prediction for all frames, from their pairs, and the share of Alice's variance that it explains."""
    in_frames = np.searchsorted(np.ravel(end.framed().spans), channel.seen.positions, side="right") % 2 == 1
    seen = channel.seen[in_frames & without_spikes(channel.seen)]
    gains = solve(seen.moments())
    if end.samples_per_symbol == 1:
        gains[:, 1] = 0  # the next sample is another symbol, and may be excluded
    return gains, float(np.clip(1 - seen.residuals(gains).var() / (seen.alice.var() or 1), 0, 1)) if len(seen) else 0.0


@float_kernel
def _products(alice: Floats, bob: Floats, present: NDArray[np.uint8]) -> Doubles:
    """sum_k a_k b_k' over the entries, of shape (4, 4), for each site's (I, Q, I is there, Q is there)."""
    ii = iq = i1 = i2 = qi = qq = q1 = q2 = bi1 = bq1 = bi2 = bq2 = evens = both = odds = 0.0
    for k in range(len(alice) // 2):
        even, odd = np.float64(present[2 * k]), np.float64(present[2 * k + 1])
        ai, aq, bi, bq = np.float64(alice[2 * k]), np.float64(alice[2 * k + 1]), bob[2 * k] * even, bob[2 * k + 1] * odd
        ii, iq, i1, i2 = ii + ai * bi, iq + ai * bq, i1 + ai * even, i2 + ai * odd
        qi, qq, q1, q2 = qi + aq * bi, qq + aq * bq, q1 + aq * even, q2 + aq * odd
        bi1, bq1, bi2, bq2 = bi1 + bi, bq1 + even * bq, bi2 + odd * bi, bq2 + bq
        evens, both, odds = evens + even, both + even * odd, odds + odd
    return np.array(((ii, iq, i1, i2), (qi, qq, q1, q2), (bi1, bq1, evens, both), (bi2, bq2, both, odds)))


@float_kernel
def _power_sums(values: Floats) -> Doubles:
    one = two = three = four = 0.0
    for k in range(len(values)):
        value = np.float64(values[k])
        one, two, three, four = one + value, two + value**2, three + value**3, four + value**4
    return np.array([one, two, three, four])


def statement(end: End, flat_sums: Doubles, own_moments: OwnMoments) -> BobMoments:
    """Bob's moments, from the sums of all frames.

    cov(x, y) = mean(x y) - mean(x) mean(y) for each of Alice's standardised quadratures x and Bob's y, over the entries
    that have both. Those between I and Q count under heterodyne detection only.
    """
    (sums,) = flat_sums.view(_SUMS)
    table, samples = sums["products"], int(sums["products"][2:, 2:].trace())
    standardised = _covariances(table)
    if not any(calibration.detection == "heterodyne" for calibration in end.calibrations):
        standardised *= np.eye(2)
    ii, iq, qi, qq = standardised.ravel().tolist()
    kurtoses, tamed = ([central_moments(row, samples)[3] for row in sums[name]] for name in ("powers", "tamed_powers"))
    hidden, cut = map(max, zip(*map(calm_of, tamed, (samples, samples), sums["block_powers"]), strict=True))
    rounding = float(sums["rounding_variance"]) / samples
    shape = min(tamed[_RECEIVERS[calibration.direction]] for calibration in end.calibrations) + 6 / samples
    return BobMoments(*own_moments, rounding, max(0, *kurtoses), shape, hidden, cut, ii, iq, qi, qq)


def bends(end: End, flat_sums: Doubles) -> list[Bends]:
    tables = flat_sums.view(_SUMS)["bend_products"][0, : len(end.amplification.declaring)]
    return [Bends(*_covariances(table).ravel().tolist()) for table in tables]


def _covariances(table: Doubles) -> Doubles:
    counts = np.maximum(table[2:, 2:], 1)
    return np.asarray(table[:2, :2] / counts - table[:2, 2:] / counts * table[2:, :2] / counts)


def _record_name(frame: int) -> str:
    return f"frame/{frame}/moments"
