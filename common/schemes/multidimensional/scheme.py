"""Multidimensional reconciliation: the key is drawn at random, and Alice publishes the rotations that lead to it."""

import numpy as np

from common.kernels import bits
from common.kernels.arrays import Floats
from common.kernels.bits import Words
from common.model.errors import ProtocolError
from common.model.selection import Window
from common.schemes.multidimensional import rotation
from common.schemes.scheme import Quantized, RandomBytes
from common.signal import isotropy

_STEP = np.float32(1 / 28)  # of a message's 8-bit numbers: they reach 4.5 deviations, and cost 0.01% of the SNR
WITH_FIT = b"\x01"  # the parameter that asks for the whitening's fit after the messages, so that Bob can undo it
FIT_BYTES = 20


def quantize(values: Floats, window: Window, parameters: bytes, random: RandomBytes) -> Quantized:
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


def reconstruct(masked: bytes, key: Words, window: Window) -> tuple[Floats, float]:
    """Alice's standardised values, from a frame that came with its fit, and the variance of their error."""
    fit = np.frombuffer(masked[window.count :], "<f4")
    if not (np.isfinite(fit).all() and min(fit[3:]) > 0):
        raise ProtocolError("the fit of a frame is out of range")
    white = rotation.restore(decode_messages(masked[: window.count]), signs_of(key, window.count))
    error = (isotropy.BLUR**2 + _STEP**2 / 12) / min(fit[3:]) ** 2
    return window.take(isotropy.unwhitened(window.spread(white), fit)), float(error)


def signs_of(key: Words, count: int) -> Floats:
    return (1 - 2 * bits.unpack(key, count).view(np.int8)).astype(np.float32)


def decode_messages(masked: bytes) -> Floats:
    return np.frombuffer(masked, np.int8) * _STEP
