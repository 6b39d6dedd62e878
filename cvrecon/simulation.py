"""Simulate what the two sites of a Gaussian-modulated link record, with the faults of real hardware."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from common.model.batch import MAX_SAMPLES
from common.model.errors import InputError

Pair = tuple[NDArray[Any], NDArray[Any]]
Values = NDArray[np.float64]

SPIKE_SIGMAS = 20
ADC_SIGMAS = 5  # the range of an ADC, each way
_CHUNK = 1 << 18


class Recorder(BaseModel):
    """What one site does to its samples, in the order of the fields. Sizes are in standard deviations."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    clip: float = Field(default=0, ge=0, lt=1, description="The share of samples that saturate")
    spikes: float = Field(default=0, ge=0, le=1, description="The share of samples with a spike added")
    offset: float = Field(default=0, ge=-1e4, le=1e4)
    bits: int | None = Field(default=None, ge=2, le=16, description="Round to the codes of an ADC")
    scale: float = Field(default=1, ge=-1e18, le=1e18, description="The unit; may be negative")

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int16 if self.bits and self.scale == 1 else np.float32)


class Impairments(BaseModel):
    """The defaults are a clean link. A drift is linear, from nothing at the start to its full size at the end."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    alice: Recorder = Recorder()
    bob: Recorder = Recorder()
    complex_symbols: bool = Field(default=False, description="Implied by the next five")
    phase: float = Field(default=0, description="Radians")
    phase_drift: float = Field(default=0, description="Radians")
    iq_gain: float = Field(default=1, gt=0, le=100, description="The gain of Bob's Q over that of his I")
    iq_skew: float = Field(default=0, gt=-1.5, lt=1.5, description="Radians by which Bob's Q axis leans towards I")
    conjugate: bool = False
    gain_drift: float = Field(default=0, gt=-1, le=100, description="Relative change of the signal's amplitude")
    noise_drift: float = Field(default=0, gt=-1, le=100, description="Relative change of the noise's amplitude")
    snr_step: float = Field(default=1, ge=1e-6, le=1e6, description="Multiplies the SNR from mid-batch on")
    lost_lock: float = Field(default=0, ge=0, le=1, description="The share of the batch where Bob has only noise")
    lost_lock_at: float = Field(default=0.4, ge=0, le=1, description="The share of the good samples before it")

    @property
    def is_complex(self) -> bool:
        turned = self.phase or self.phase_drift or self.iq_skew
        return bool(self.complex_symbols or turned or self.iq_gain != 1 or self.conjugate)

    def lost_stretch(self, samples: int) -> range:
        length = round(self.lost_lock * samples)
        start = round(self.lost_lock_at * (samples - length))
        return range(start, start + length)


CLEAN = Impairments()


def parse_impairments(**given: Any) -> Impairments:
    """Build impairments from what a user typed."""
    try:
        return Impairments(**given)
    except ValidationError as error:
        first = error.errors()[0]
        option = "-".join(map(str, first["loc"])).replace("_", "-")
        raise InputError(f"--{option}: {first['msg']}, not {first['input']!r}", "invalid_option") from None


def simulate(snr: float, samples: int, seed: int, impairments: Impairments = CLEAN) -> Pair:
    """Return Alice's unit Gaussian samples, and Bob's: the same plus Gaussian noise of variance 1 / snr.

    Both are float32, or int16 from an ADC. Complex symbols are interleaved, real part first.

    With impairments, Bob has y = g x exp(i phase) + h w / sqrt(snr) for unit Gaussian w, and g and h from `_gains`. His
    Q then becomes iq_gain (Q cos(iq_skew) + I sin(iq_skew)), negated for `conjugate`. Each site's recorder comes last.
    Both shapes are (samples,).
    """
    pieces = simulate_chunks(snr, samples, seed, impairments)
    alice, bob = np.empty(samples, impairments.alice.dtype), np.empty(samples, impairments.bob.dtype)
    for start, piece in zip(range(0, samples, _CHUNK), pieces, strict=True):
        alice[start : start + _CHUNK], bob[start : start + _CHUNK] = piece
    return alice, bob


def simulate_chunks(snr: float, samples: int, seed: int, impairments: Impairments = CLEAN) -> Iterator[Pair]:
    """The samples of `simulate`, a piece at a time. Bad arguments raise at once."""
    if not 1e-30 <= snr <= 1e30:
        raise InputError(f"snr must be a positive number from 1e-30 to 1e30, not {snr}", "invalid_option")
    if not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples must lie between 1 and {MAX_SAMPLES:,}, not {samples:,}", "invalid_option")
    if seed < 0:
        raise InputError(f"seed must not be negative, not {seed}", "invalid_option")
    if impairments.is_complex and samples % 2:
        raise InputError(f"samples must be even, as a complex symbol is two, not {samples:,}", "invalid_option")
    if not impairments.alice.scale or not impairments.bob.scale:
        raise InputError("a scale must not be 0", "invalid_option")
    signal, noise, alice_faults, bob_faults = np.random.default_rng(seed).spawn(4)

    def piece(start: int) -> Pair:
        count = min(_CHUNK, samples - start)
        alice = bob = signal.standard_normal(count)
        added = noise.standard_normal(count) / math.sqrt(snr)
        if impairments == CLEAN:
            return alice.astype(np.float32), (bob + added).astype(np.float32)
        index = np.arange(start, start + count)
        gain, noise_gain = _gains(impairments, index, samples)
        if impairments.is_complex:
            phase = impairments.phase + impairments.phase_drift * index[0::2] / samples
            bob = (alice.view(np.complex128) * np.exp(1j * phase)).view(np.float64)
        bob = gain * bob + noise_gain * added
        if impairments.is_complex:
            leaning = bob[1::2] * math.cos(impairments.iq_skew) + bob[0::2] * math.sin(impairments.iq_skew)
            bob[1::2] = leaning * impairments.iq_gain * (-1 if impairments.conjugate else 1)
        return (
            _record(alice, 1, impairments.alice, alice_faults),
            _record(bob, math.sqrt(1 + 1 / snr), impairments.bob, bob_faults),
        )

    return map(piece, range(0, samples, _CHUNK))


def mutual_information(snr: float, samples: int, impairments: Impairments = CLEAN) -> float:
    """Bits per sample, averaged over the batch, for someone who knows the channel at each moment.

    An ADC counts as uniform noise, and a sample with a spike as lost. What clipping destroys is not taken off.

        I = (1 - spikes_A) (1 - spikes_B) mean(log2(1 + g^2 / (N (1 + q_A) + g^2 q_A))) / 2
        N = h^2 / snr + q_B (1 + 1 / snr)

    g and h come from `_gains`, and q = step^2 / 12 for each site's ADC, with the step in that site's deviations.
    """
    index = np.linspace(0, samples, min(samples, 1 << 20), endpoint=False)
    gain, noise_gain = _gains(impairments, index, samples)
    noise = noise_gain**2 / snr + _adc_step(impairments.bob) ** 2 / 12 * (1 + 1 / snr)
    alice_noise = _adc_step(impairments.alice) ** 2 / 12
    effective_snr = gain**2 / (noise * (1 + alice_noise) + gain**2 * alice_noise)
    unspoiled = (1 - impairments.alice.spikes) * (1 - impairments.bob.spikes)
    return unspoiled * float(np.log1p(effective_snr).mean()) / math.log(4)


def _gains(impairments: Impairments, index: NDArray[Any], samples: int) -> tuple[Values, Values]:
    """The amplitudes of the signal and of the noise at these samples, relative to those of a clean link.

    g = 1 + gain_drift t, or 0 where the lock is lost, and h = 1 + noise_drift t, over sqrt(snr_step) from t = 1/2 on.
    The time t = index / samples runs from 0 to 1.
    """
    time, lost = index / samples, impairments.lost_stretch(samples)
    gain = np.where((index >= lost.start) & (index < lost.stop), 0, 1 + impairments.gain_drift * time)
    return gain, (1 + impairments.noise_drift * time) * np.where(time < 0.5, 1, impairments.snr_step**-0.5)


def _adc_step(recorder: Recorder) -> float:
    return 2 * ADC_SIGMAS / (1 << recorder.bits) if recorder.bits else 0


def _record(values: Values, deviation: float, recorder: Recorder, faults: np.random.Generator) -> NDArray[Any]:
    if recorder.clip:
        limit = -deviation * NormalDist().inv_cdf(max(recorder.clip / 2, 1e-300))
        values = values.clip(-limit, limit)
    if recorder.spikes:
        draw = faults.random(len(values))
        values = values + SPIKE_SIGMAS * deviation * (draw < recorder.spikes) * np.sign(draw - recorder.spikes / 2)
    values = values + recorder.offset * deviation
    if recorder.bits:
        half = 1 << (recorder.bits - 1)
        values = np.rint(values / (deviation * _adc_step(recorder))).clip(-half, half - 1)
    return (values * recorder.scale).astype(recorder.dtype)
