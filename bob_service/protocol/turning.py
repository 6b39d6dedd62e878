"""Turn the transmitter's samples of a frame by the phase, before their covariance with the receiver's is taken."""

import cmath
from typing import NamedTuple

import numpy as np

from bob_service.channel.estimate import Channel
from bob_service.channel.phase.foresight import Expectation, foresee
from bob_service.channel.phase.jitter import FIGURES, jitter_sums, lost_share
from common.kernels.arrays import Doubles, Floats
from common.model.selection import Window
from common.protocol.end import End
from common.signal.track import Track

_NOTABLE_JITTER, _NOTABLE_LOSS = 0.003, 0.1  # shares of the signal's power


class Turned(NamedTuple):
    """Both sites' standardised samples over a window. `tracks` are what the transmitter's were turned by, in order."""

    alice: Floats
    bob: Floats
    tracks: list[Track]
    jitter: Doubles


def turned(end: End, channel: Channel, window: Window, alice: Floats) -> Turned:
    """`alice` is spread over the window, and may be changed.

    Only the transmitter's are turned: that renames the states which it sent, while the receiver's I and Q may each
    have their own shot noise.
    """
    bob, phase = channel.view.scaling.span(end.samples, window.start, window.stop), channel.phase
    directions = {calibration.direction for calibration in end.calibrations}
    if phase is None or len(directions) > 1:
        return Turned(alice, bob, [], np.zeros(FIGURES))
    (received, sent), place = (alice, bob) if "reverse" in directions else (bob, alice), window.start // 2
    is_mirrored, frequency = phase.track.is_mirrored, phase.track.frequency
    factor = cmath.rect(1, cmath.phase(phase.track.factors_at(np.array([place]))[0]))
    if "direct" in directions and not is_mirrored:
        frequency, factor = -frequency, factor.conjugate()
    tracks = [Track(is_mirrored, frequency, np.array([factor]))] if phase.moves else []
    expected = Expectation(is_mirrored, factor, phase.correlation, 2, phase.doubt, moves=False)
    if phase.moves:
        _centre(sent, window)
        tracks[0].turn(sent, place)
        expected = Expectation(False, 1, phase.correlation, 2, 0.0, moves=bool(phase.loss))
    turns, product = foresee(received, sent, expected)
    if turns is not None:
        if not phase.moves:
            _centre(sent, window)
        tracks.append(Track(False, 0.0, turns.conj() if expected.is_mirrored else turns, expected.block, place))
        tracks[-1].turn(sent, place)
    gain = expected.factor * product / max(window.count, 1)
    return Turned(alice, bob, tracks, jitter_sums(received, sent, gain, expected.is_mirrored, is_turned=bool(tracks)))


def turned_bends(end: End, window: Window, tracks: list[Track]) -> list[Floats]:
    """A constellation's bends, turned as its symbols were. Or they would average out, and hide a bent channel."""
    spans = end.amplification.bobs_bends(window.start, window.stop)
    for bends in spans if tracks else ():
        _centre(bends, window)
        for track in tracks:
            track.turn(bends, window.start // 2)
    return spans


def _centre(sent: Floats, window: Window) -> None:
    """An offset that turned along would pass for modulation, which the eavesdropper could know."""
    symbols = window.take(sent).view(np.complex64)
    sent.view(np.complex64)[:] -= symbols.mean(dtype=complex) if len(symbols) else 0
    window.blank(sent)


def phase_loss(channel: Channel, jitter: Doubles | None) -> float:
    """The share of the signal's power that the phase has cost, if that deserves a warning; by the frames if known."""
    if jitter is not None:
        return share if (share := lost_share(jitter)) > _NOTABLE_JITTER else 0.0
    return channel.phase.loss if channel.phase and channel.phase.loss > _NOTABLE_LOSS else 0.0
