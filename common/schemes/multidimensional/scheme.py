"""Multidimensional reconciliation: the key is drawn at random, and Alice publishes the rotations that lead to it."""

import math

import numpy as np

from common.kernels import bits
from common.kernels.arrays import Floats
from common.kernels.bits import Words
from common.model.errors import ProtocolError
from common.model.randomness import RandomBytes
from common.model.selection import Window
from common.schemes.multidimensional import rotation
from common.schemes.scheme import Alphabet, Coding, InvertibleScheme, Quantized
from common.signal import isotropy

_STEP = np.float32(1 / 28)  # of a message's 8-bit numbers: they reach 4.5 deviations, and cost 0.01% of the SNR
WITH_FIT = b"\x01"  # the parameter that asks for the whitening's fit after the messages, so that Bob can undo it
FIT_BYTES = 20
_LOSS = 0.03, 0.15, 0.055  # times the mutual information, its square and its cube
_HIGHEST_CHOSEN_SNR = 15.0  # above it, levels are better whatever the batch


class MultidimensionalScheme(InvertibleScheme):
    wire_id, public_name, key_type = 1, "multidimensional", np.uint8

    def quantize(
        self, values: Floats, window: Window, parameters: bytes, random: RandomBytes, thorough: bool = False
    ) -> Quantized:
        """Draw the key, and publish round(28 m) as int8 for m = `rotation.message`(whitened samples, the key's signs).

        The entropy is one bit for each kept sample. The charge is `isotropy.divergence_bits`, plus the fit if shown.
        """
        if parameters not in (b"", WITH_FIT):
            raise ProtocolError("the multidimensional scheme has no such parameters")
        span, fit = isotropy.whitened(values, window, random)
        kept = window.take(span)
        key = bits.from_bytes(random((window.count + 7) // 8), window.count)
        messages = rotation.message(kept, signs_of(key, window.count))
        messages /= _STEP
        encoded = np.clip(np.rint(messages, out=messages), -127, 127, out=messages).astype(np.int8)
        # The key's bits are independent whatever the samples are: dependence shows as a leak, not as excess entropy.
        shown = fit.astype("<f4").tobytes() if parameters else b""
        charge = min(sum(isotropy.divergence_bits(span, window, kept)) + 8 * len(shown), window.count)
        return Quantized(key[None], window.count, 0, encoded.tobytes() + shown, charge)

    def reconstruct(self, planes: Words, window: Window, parameters: bytes, masked: bytes) -> tuple[Floats, float]:
        """The frame must have come with its fit.

        x = unwhitened(m u / sqrt(d)), of shape (window.count,). The error's variance is
        (BLUR^2 + step^2 / 12) / gain^2, for the messages' step and the smaller gain of the fit.
        """
        fit = np.frombuffer(masked[window.count :], "<f4")
        if not (np.isfinite(fit).all() and min(fit[3:]) > 0):
            raise ProtocolError("the fit of a frame is out of range")
        white = rotation.restore(decode_messages(masked[: window.count]), signs_of(planes[0], window.count))
        error = (isotropy.BLUR**2 + _STEP**2 / 12) / min(fit[3:]) ** 2
        return window.take(isotropy.unwhitened(window.spread(white), fit)), float(error)

    def alphabet(self, levels: int, samples_per_symbol: int) -> Alphabet:
        return Alphabet(1, group=max(rotation.DIMENSIONS), is_uniform=True)

    def codings(self, snr: float, samples: int, samples_per_symbol: int) -> list[Coding]:
        """loss = 0.03 I + 0.15 I^2 + 0.055 I^3 bits a sample, where I = log2(1 + snr) / 2."""
        information = math.log2(1 + snr) / 2
        loss = sum(factor * information**power for power, factor in enumerate(_LOSS, start=1))
        return [Coding(self, 0, self.alphabet(1, samples_per_symbol), loss)] if snr <= _HIGHEST_CHOSEN_SNR else []


MULTIDIMENSIONAL = MultidimensionalScheme()


def signs_of(key: Words, count: int) -> Floats:
    """u = 1 - 2 bit, of shape (count,)."""
    return (1 - 2 * bits.unpack(key, count).view(np.int8)).astype(np.float32)


def decode_messages(masked: bytes) -> Floats:
    return np.frombuffer(masked, np.int8) * _STEP
