"""The channel that the estimation pairs show under one way of pairing the two sites' samples."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.estimate import Channel
from bob_service.channel.phase.fit import Symbols, fit_phase
from bob_service.channel.view import View
from common.model.selection import Selection
from common.protocol.alignment import Alignment, Segment
from common.protocol.preamble import Pairs, Sifting, quadratures_of
from common.signal.rows import Sifted, Turn

_FEWEST_PAIRS = 32
_QUARTER = math.pi / 2
_OFF_AXIS = 4.0  # squared standard errors
_NOTABLE_LOSS = 0.003  # of the signal's power


class Fit(NamedTuple):
    alignment: Alignment
    channel: Channel


@dataclass(frozen=True, eq=False)
class Sides:
    """`samples` are Bob's as handed in, and `own` those that he does not exclude, or their symbols if he must sift."""

    pairs: Pairs
    samples: NDArray[Any]
    own: Selection
    sifting: Sifting | None
    may_turn: bool
    learnt_snr: float | None
    is_round: bool = False

    def under(self, *segments: Segment) -> Fit | None:
        """None if that leaves too few pairs."""
        alignment, sifting = Alignment(self.own.size, segments), self.sifting
        places = self.pairs.positions // 2 if sifting and sifting.receiver == "bob" else self.pairs.positions
        has_partner = alignment.covers(places) & self.own.contains(alignment.at_bob(places))
        if not has_partner.all() and has_partner.sum() < _FEWEST_PAIRS:
            return None
        pairs, samples = self.pairs.among(has_partner), alignment.moved(self.samples)
        if sifting and sifting.receiver == "alice":
            view = View.scaled_at(quadratures_of(pairs.positions), samples)
            measured = pairs.values.astype(float) * 1j ** sifting.bases[pairs.positions].astype(int)
            symbols = Symbols(pairs.positions, measured, view.symbols(pairs.positions), 1, alignment.size)
            alignment, turn = _turned(alignment, symbols)
            samples = Sifted(samples, sifting.bases, turn, complex(*view.scaling.centre)).as_samples()
        elif sifting:
            places, sent = pairs.positions[::2] // 2, pairs.values.astype(float).view(complex)
            bases = alignment.moved(sifting.bases)[places]
            measured = View.scaled_at(places, samples).at(places) * 1j ** bases.astype(int)
            alignment, turn = _turned(alignment, Symbols(places, measured, sent, 1, alignment.size))
            pairs = Pairs(places, turn.measured(places, sent, bases).astype(np.float32))
        return Fit(alignment, Channel.measure(pairs, samples, self.may_turn, self.learnt_snr, self.is_round))


def _turned(alignment: Alignment, symbols: Symbols) -> tuple[Alignment, Turn]:
    """A fixed phase and a frequency offset. Where the axes may well agree, they are taken to: a fit only adds noise."""
    phase = fit_phase(symbols)
    track = phase.track
    mean = complex(track.factors.mean())
    angle, loss = cmath.phase(mean), 1 - abs(mean) ** 2 / (float(np.mean(np.abs(track.factors) ** 2)) or 1)
    if not phase.moves and math.remainder(angle, _QUARTER) ** 2 < _OFF_AXIS * phase.doubt:
        angle = round(angle / _QUARTER) * _QUARTER
    turn = Turn(track.is_mirrored, angle, track.frequency)
    return replace(alignment, turn=turn, loss=loss if loss > _NOTABLE_LOSS else 0.0), turn
