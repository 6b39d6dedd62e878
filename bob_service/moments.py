"""Plain covariances of Alice's samples with Bob's, summed over every frame of a batch as he comes to know hers."""

import numpy as np
from numpy.typing import NDArray

from bob_service.planning import Channel
from bob_service.regression import Doubles, Observations, predict, solve
from bob_service.stretches import without_spikes
from common.coding.bits import Words
from common.coding.jit import float_kernel
from common.protocol.end import End
from common.protocol.frames import Begin, Opening
from common.schemes import multidimensional
from common.schemes.conditioning import Floats
from common.schemes.multilevel import decode_step
from common.schemes.planes import symbols_of
from common.schemes.scheme import Scheme
from common.secret.shape import central_moments
from common.secret.statements import BobMoments

# Rows 0 to 3 are sums over entries of the products of: Alice's I, her Q, whether I is there, whether Q is; against the
# same four of Bob's. Rows 4 and 5 sum the first four powers of her residual and of his. Row 6 starts with the summed
# variance of his error in her values. All values are standardised.
Sums = NDArray[np.float64]
_SHAPE = 7, 4
_BLOCK = 1 << 12  # entries

# Those whose symbols are fine enough to give Alice's values back.
SCHEMES = (Scheme.MULTILEVEL, Scheme.MULTIDIMENSIONAL)


def frame_records(
    end: End, channel: Channel, frame: int, begin: Begin, opening: Opening, planes: Words
) -> dict[str, bytes]:
    """What to record with the verdict of a verified frame."""
    assert end.plan is not None
    start, stop = end.frames[frame].start, end.frames[frame].stop
    if end.plan.scheme == Scheme.MULTIDIMENSIONAL:
        values, error = multidimensional.reconstruct(opening.masked, planes[0], end.secret.window(start, stop))
    else:
        step, cells = decode_step(begin.parameters), symbols_of(planes, end.secret.count(start, stop), signed=True)
        values, error = (cells + np.float32(0.5)) * np.float32(step), step**2 / 12
    return {_record_name(frame): span_sums(end, channel, start, stop, values, error).tobytes()}


def recorded_sums(end: End) -> Sums:
    records = (end.journal.get(_record_name(frame)) or b"" for frame in end.verified_frames())
    return np.asarray(np.sum([np.frombuffer(record, np.float64) for record in records], axis=0).reshape(_SHAPE))


def span_sums(end: End, channel: Channel, start: int, stop: int, values: Floats, error_variance: float = 0.0) -> Sums:
    """`values` are Alice's secret samples from `start` to `stop - 1`."""
    window, sums = end.secret.window(start, stop), np.zeros(_SHAPE)
    alice = window.spread(np.array(values, np.float32))
    bob = channel.scaling.span(end.batch.samples, window.start, window.stop)
    gains, explained = _overall_fit(end, channel)
    _add_products(alice, bob, predict(bob, gains), explained, window.words, sums)
    sums[6, 0] = error_variance * len(values)
    return sums


def _overall_fit(end: End, channel: Channel) -> tuple[Doubles, float]:
    """One prediction for all frames, from their pairs, and the share of Alice's variance that it explains."""
    seen = Observations.gather(end.pairs, end.batch.samples, channel.scaling)
    in_frames = np.searchsorted(np.ravel(end.framed().spans), seen.positions, side="right") % 2 == 1
    seen = seen[in_frames & without_spikes(seen)]
    gains = solve(seen.moments())
    if end.samples_per_symbol == 1:
        gains[:, 1] = 0  # the next sample is another symbol, and may be excluded
    return gains, float(np.clip(1 - seen.residuals(gains).var() / (seen.alice.var() or 1), 0, 1)) if len(seen) else 0.0


@float_kernel
def _add_products(alice: Floats, bob: Floats, predicted: Floats, explained: float, words: Words, sums: Sums) -> None:
    """Given Alice's value, Bob's prediction of it averages `explained` times that value."""
    hers, his, rest = np.empty((4, _BLOCK)), np.empty((4, _BLOCK)), np.empty((2, 2 * _BLOCK))
    for first in range(0, len(alice) // 2, _BLOCK):
        entries = min(_BLOCK, len(alice) // 2 - first)
        for k in range(2 * entries):
            at = 2 * first + k
            present = float(words[at >> 5] >> (at & 31) & 1)
            hers[k & 1, k >> 1], hers[2 + (k & 1), k >> 1] = alice[at], present
            his[k & 1, k >> 1], his[2 + (k & 1), k >> 1] = bob[at] * present, present
            rest[0, k] = (alice[at] - predicted[at]) * present
            rest[1, k] = (predicted[at] - explained * alice[at]) * present
        for row in range(4):
            for column in range(4):
                total = 0.0
                for k in range(entries):
                    total += hers[row, k] * his[column, k]
                sums[row, column] += total
        for row in range(2):
            one = two = three = four = 0.0
            for k in range(2 * entries):
                value = rest[row, k]
                one, two, three, four = one + value, two + value**2, three + value**3, four + value**4
            for power, total in enumerate((one, two, three, four)):
                sums[4 + row, power] += total


def statement(channel: Channel, sums: Sums, own_moments: tuple[float, float, float]) -> BobMoments:
    counts, samples = np.maximum(sums[2:4, 2:], 1), int(sums[2, 2] + sums[3, 3])
    standardised = sums[:2, :2] / counts - sums[:2, 2:] / counts * sums[2:4, :2] / counts
    with np.errstate(over="ignore"):
        ii, iq, qi, qq = np.nan_to_num(standardised * channel.scaling.scale, posinf=0, neginf=0).ravel().tolist()
    hers, his = (central_moments(row, samples)[3] for row in sums[4:6])
    return BobMoments(*own_moments, float(sums[6, 0]) / samples, ii, iq, qi, qq, hers, his)


def _record_name(frame: int) -> str:
    return f"frame/{frame}/moments"
