"""Describe samples, so that a user can see whether a file was read as meant."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from common.model.errors import InputError
from common.samples.checks import check_batch
from common.samples.model import Samples, chunks


@dataclass(frozen=True)
class Summary:
    """`clipping` is the share of samples piled up at the two extremes. `problem` says why no batch can be made."""

    file: str
    format: str
    dtype: str
    samples: int
    entries: int
    samples_per_entry: int
    mean: float
    variance: float | None  # None if it is too large for a float
    minimum: float
    maximum: float
    clipped_samples: int
    clipping: float
    sha256: str
    problem: str | None


def summarize(samples: Samples) -> Summary:
    """Raises InputError for samples that have no statistics: none at all, or a NaN or an infinity among them."""
    problem = None
    try:
        check_batch(samples)
    except InputError as error:
        if error.code not in ("too_few_samples", "constant_input"):
            raise
        problem = error.message
    values = samples.values
    low, high = float(values.min()), float(values.max())
    scale = math.ldexp(0.5, math.frexp(max(abs(low), abs(high)))[1])  # a power of two, so that no square overflows
    digest, mean, squares, at_low, at_high = hashlib.sha256(), 0.0, 0.0, 0, 0
    for start, chunk in chunks(values):
        wide = chunk.astype("<f8")
        digest.update(wide.data)
        at_low += int(np.count_nonzero(wide == low))
        at_high += int(np.count_nonzero(wide == high))
        wide /= scale
        own_mean = float(wide.mean())
        wide -= own_mean
        # Pooling the pieces' own means and deviations keeps the precision under a large offset.
        share = len(chunk) / (start + len(chunk))
        squares += float(np.square(wide, out=wide).sum()) + (own_mean - mean) ** 2 * start * share
        mean += (own_mean - mean) * share
    variance = squares / len(values) * scale * scale
    clipped = sum(count for count in (at_low, at_high) if count > 1) if low < high else 0
    return Summary(
        file=samples.name,
        format=samples.format,
        dtype=values.dtype.name,
        samples=len(values),
        entries=len(values) // samples.samples_per_entry,
        samples_per_entry=samples.samples_per_entry,
        mean=mean * scale,
        variance=variance if math.isfinite(variance) else None,
        minimum=low,
        maximum=high,
        clipped_samples=clipped,
        clipping=clipped / len(values),
        sha256=digest.hexdigest(),
        problem=problem,
    )
