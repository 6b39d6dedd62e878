"""Check and fingerprint samples, in bounded memory."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.batch import MAX_SAMPLES, MIN_SAMPLES
from common.model.errors import InputError
from common.samples.model import Samples, chunks

_GAP_BITS = 14  # between an overload and the largest of the other samples


def check_batch(samples: Samples) -> None:
    """Raise InputError unless the samples can be reconciled."""
    name, values = samples.name, samples.values
    if len(values) == 0:
        raise InputError(f"{name}: is empty: it holds no samples", "empty_input")
    if len(values) > MAX_SAMPLES:
        raise InputError(f"{name}: {len(values):,} samples are more than the limit of {MAX_SAMPLES:,}", "too_large")
    varies, peak = False, 0.0
    for start, chunk in chunks(values):
        low, high = chunk.min(), chunk.max()  # both pass a NaN on
        if not (np.isfinite(low) and np.isfinite(high)):
            raise _not_finite(samples, start + int(np.argmin(np.isfinite(chunk))))
        varies = varies or low != high or low != values[0]
        peak = max(peak, -float(low), float(high))
    check_overload(samples, peak)
    if len(values) < MIN_SAMPLES:
        raise InputError(
            f"{name}: too few samples: {len(values):,}, and a batch needs {MIN_SAMPLES:,}", "too_few_samples"
        )
    if not varies:
        raise InputError(f"{name}: is constant: every sample is {values[0]}", "constant_input")


def check_overload(samples: Samples, peak: float = math.inf) -> None:
    if (index := find_overload(samples.values, peak)) is not None:
        raise overload(f"{samples.name}: {_place(samples, index)}", samples.values[index])


def find_overload(values: NDArray[Any], peak: float = math.inf) -> int | None:
    """The first sample past a wide gap in the sizes of all samples. A bound on those, `peak`, saves a pass."""
    probe = np.abs(values[:: len(values) // 4096 | 1].astype(np.float64))
    probe = np.sort(probe[np.isfinite(probe) & (probe > 0)])
    if len(probe) < 8 or peak < (usual := float(probe[len(probe) * 3 // 4 - 1])) * 2 ** (_GAP_BITS - 1):
        return None
    # Few samples are large, and only they can lie beyond a gap.
    edge = float(probe[probe < usual * 2 ** (_GAP_BITS - 1)][-1])
    found = [np.unique(np.frexp(chunk[_beyond(chunk, edge)])[1]) for _, chunk in chunks(values)]
    exponents = np.unique(np.concatenate([[math.frexp(edge)[1]], *found]))
    for last in exponents[:-1][np.diff(exponents) >= _GAP_BITS][:1]:
        for start, chunk in chunks(values):
            if len(beyond := _beyond(chunk, 2.0 ** int(last))):
                return start + int(beyond[0])
    return None


def _beyond(chunk: NDArray[Any], edge: float) -> NDArray[np.intp]:
    places = np.flatnonzero((chunk > edge) | (chunk < -edge))
    return np.compress(np.isfinite(chunk[places]), places)


def overload(place: str, value: float) -> InputError:
    return InputError(
        f"{place} is {value:G}, far outside all other samples, like an instrument's overload code; "
        "put the end of its range in the place of each such value, and delete none"
    )


def fingerprint_chunks(values: NDArray[Any]) -> Iterator[memoryview]:
    """Yield the samples as little-endian float64, which is the same whatever format they came in."""
    for _, chunk in chunks(values):
        yield np.ascontiguousarray(chunk, "<f8").view(np.uint8).data


def _not_finite(samples: Samples, index: int) -> InputError:
    what = "NaN" if np.isnan(samples.values[index]) else "infinite"
    return InputError(f"{samples.name}: {_place(samples, index)} is {what}; all must be finite", "not_finite")


def _place(samples: Samples, index: int) -> str:
    return f"the sample at index {index}" + (f" (entry {index // 2})" if samples.samples_per_entry == 2 else "")
