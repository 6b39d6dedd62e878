"""Fit the phase on disclosed symbols: a fixed one, a frequency offset, and whatever else it does."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bob_service.channel.phase.smoothing import likeliest_wander, smoothed
from bob_service.channel.phase.spectrum import SURE, Band, Products, far_frequency, sharpened, strongest_band
from common.kernels.arrays import Phasors, Positions
from common.signal.track import Track

_SPIKE = 5.0  # deviations
_FEWEST_SYMBOLS = 64
_FEWEST_CELLS, _MOST_CELLS = 64, 1 << 18
_LEAST_NOISE = 0.03  # of a sample's variance: the grid of angles resolves no better
_CLEARLY = 3.5  # standard errors
_PARTS = 16


@dataclass(frozen=True, eq=False)
class Symbols:
    """Standardised, at rising `places` among the batch's `size`.

    `known` has I and Q. Of `measured`, `quadratures` are there on average, and the other is 0.
    """

    places: Positions
    measured: Phasors
    known: Phasors
    quadratures: float
    size: int

    def products(self, is_mirrored: bool) -> Products:
        measured, known = (each.view(float).clip(-_SPIKE, _SPIKE).view(complex) for each in (self.measured, self.known))
        return Products(self.places, measured * (known if is_mirrored else known.conj()), self.size)

    @property
    def samples(self) -> float:
        return self.quadratures * len(self.places)

    @property
    def powers_agree(self) -> bool:
        """Whether |y|^2 follows |x|^2, as it does under any phase."""
        hers, his = (np.minimum(np.abs(each) ** 2, 10) for each in (self.measured, self.known))
        hers, his = hers - hers.mean(), his - his.mean()
        return bool(hers @ his > math.sqrt(2 * SURE * (hers @ hers) * (his @ his) / len(hers)))


@dataclass(frozen=True, eq=False)
class Phase:
    """On average, a measured sample is `correlation` times the known one, turned by `track`.

    `doubt` is the variance of a fixed phase's estimate, in squared radians. `loss` is the share of the signal's power
    that a moving one's is expected to miss.
    """

    track: Track
    correlation: float
    doubt: float
    moves: bool = False
    loss: float = 0.0


def sharpness(correlation: float, quadratures: float) -> float:
    """k such that the log-likelihood of the angle t is k Re(z exp(-i t)).

    rho / (1 - rho^2) for whole symbols. A lone quadrature also meets the modulation of the other, which leaves rho.
    """
    return correlation / max(1 - (quadratures - 1) * correlation**2, _LEAST_NOISE)


def fit_phase(symbols: Symbols) -> Phase:
    """A phase is taken to move only where the pairs leave no doubt of it."""
    plain, mirrored = symbols.products(False), symbols.products(True)
    views = sorted([(False, plain), (True, mirrored)], key=lambda view: -view[1].steady_power)
    steady = _line(symbols, *views[0], 0.0)
    if len(symbols.places) < _FEWEST_SYMBOLS:
        return steady
    is_seen = views[0][1].steady_power > SURE
    bands = [(strongest_band(products), is_mirrored, products) for is_mirrored, products in views[: 2 - is_seen]]
    band, is_mirrored, products = max(bands, key=lambda each: each[0].nats)
    if band.nats > SURE:
        return _moving(symbols, is_mirrored, products, band, 0.0) or steady
    for is_mirrored, products in [] if is_seen else views:
        if (far := far_frequency(products)) is not None:
            return _moving(symbols, is_mirrored, products, strongest_band(products.slowed(far)), far) or steady
    return steady


def _line(symbols: Symbols, is_mirrored: bool, products: Products, frequency: float) -> Phase:
    total = complex(products.slowed(frequency).values.sum() if frequency else products.values.sum())
    correlation = min(abs(total) / symbols.samples, 1)
    track = Track(is_mirrored, frequency, np.array([total / abs(total) if total else 1 + 0j]))
    doubt = 1 / (sharpness(correlation, symbols.quadratures) * abs(total) + 1e-9)
    return Phase(track, correlation, doubt, moves=bool(frequency))


def _moving(symbols: Symbols, is_mirrored: bool, products: Products, band: Band, offset: float) -> Phase | None:
    """`band` is that of the products without the frequency `offset`. None if a fixed phase does as well."""
    fixed = _line(symbols, is_mirrored, products, 0.0)
    line = _line(symbols, is_mirrored, products, sharpened(products, offset + band.peak))
    if 1 / line.doubt - 1 / fixed.doubt < SURE:  # each is twice its log-likelihood
        line = fixed
    correlation = min(math.sqrt(max(band.power, SURE) * products.floor) / symbols.samples, 1)
    frequencies = dict.fromkeys([0.0, line.track.frequency, offset + band.centre])
    wandering = _wandering(symbols, is_mirrored, products, list(frequencies), correlation)
    if _does_better(wandering.track, line.track, symbols):
        return wandering
    return line if line.moves else None


def _wandering(
    symbols: Symbols, is_mirrored: bool, products: Products, frequencies: list[float], correlation: float
) -> Phase:
    """With the likeliest of the frequencies, of which each must clearly beat those before it."""
    information = sharpness(correlation, symbols.quadratures) * correlation * symbols.samples
    wanted = min(max(min(round(information), len(symbols.places)), _FEWEST_CELLS), _MOST_CELLS)
    cell = -(-symbols.size // wanted)
    count, owners = -(-symbols.size // cell), symbols.places // cell
    sums = {frequency: products.slowed(frequency).summed(owners, count) for frequency in frequencies}
    samples = np.bincount(owners, minlength=count) * symbols.quadratures
    for _ in range(2):  # the second time with a better correlation
        weight = sharpness(correlation, symbols.quadratures)
        fits = [(likeliest_wander(weight * sums[frequency]), frequency) for frequency in frequencies]
        wander, frequency = fits[int(np.argmax([fit.nats - SURE / 2 * place for place, (fit, _) in enumerate(fits)]))]
        factors, frequencies = smoothed(weight * sums[frequency], wander), [frequency]
        powers = np.abs(factors) ** 2
        correlation = float(np.clip(np.vdot(factors, sums[frequency]).real / (powers @ samples + 1e-9), 1e-3, 1))
    # No pairs help where the lock is lost, so the typical part counts.
    loss = 1 - float(np.median([part.mean() for part in np.array_split(powers, _PARTS)]))
    return Phase(Track(is_mirrored, frequency, factors, cell), correlation, 0.0, moves=True, loss=loss)


def _does_better(track: Track, other: Track, symbols: Symbols) -> bool:
    """By its angles alone: short factors would also gain from a mere fade."""
    angles = replace(track, factors=np.exp(1j * np.angle(track.factors)))
    apart = angles.at(symbols.places, symbols.known) - other.at(symbols.places, symbols.known)
    gains = (symbols.measured * apart.conj()).real
    return bool(gains.sum() > _CLEARLY * math.sqrt(2 * (gains @ gains)))
