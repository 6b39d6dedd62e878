"""Check and fingerprint samples, in bounded memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.batch import MAX_SAMPLES, MIN_SAMPLES
from common.model.errors import InputError
from common.samples.model import Samples, chunks


def check_batch(samples: Samples) -> None:
    """Raise InputError unless the samples can be reconciled."""
    name, values = samples.name, samples.values
    if len(values) == 0:
        raise InputError(f"{name}: is empty: it holds no samples", "empty_input")
    if len(values) > MAX_SAMPLES:
        raise InputError(f"{name}: {len(values):,} samples are more than the limit of {MAX_SAMPLES:,}", "too_large")
    varies = False
    for start, chunk in chunks(values):
        low, high = chunk.min(), chunk.max()  # both pass a NaN on
        if not (np.isfinite(low) and np.isfinite(high)):
            raise _not_finite(samples, start + int(np.argmin(np.isfinite(chunk))))
        varies = varies or low != high or low != values[0]
    if len(values) < MIN_SAMPLES:
        raise InputError(
            f"{name}: too few samples: {len(values):,}, and a batch needs {MIN_SAMPLES:,}", "too_few_samples"
        )
    if not varies:
        raise InputError(f"{name}: is constant: every sample is {values[0]}", "constant_input")


def fingerprint_chunks(values: NDArray[Any]) -> Iterator[memoryview]:
    """Yield the samples as little-endian float64, which is the same whatever format they came in."""
    for _, chunk in chunks(values):
        yield np.ascontiguousarray(chunk, "<f8").view(np.uint8).data


def _not_finite(samples: Samples, index: int) -> InputError:
    what = "NaN" if np.isnan(samples.values[index]) else "infinite"
    entry = f" (entry {index // 2})" if samples.samples_per_entry == 2 else ""
    return InputError(f"{samples.name}: the sample at index {index}{entry} is {what}; all must be finite", "not_finite")
