"""How much the readers take on. Each limit is checked before the work that it bounds."""

from common.model.batch import MAX_SAMPLES
from common.model.errors import InputError

MAX_FILE_BYTES = 1 << 35
MAX_ARRAYS = 10_000  # in one container
MAX_EXPANSION = 100  # noise does not compress; 8-bit values stored as doubles shrink about sevenfold
FREE_EXPANSION_BYTES = 1 << 26


def check_values(count: int, what: str) -> None:
    if count > MAX_SAMPLES:
        raise InputError(f"{what} is too large: {count:,} values, and the limit is {MAX_SAMPLES:,}", "too_large")


def check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"is too large: {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}", "too_large")


def check_expansion(stored: int, unpacked: int) -> None:
    check_bytes(unpacked)
    if unpacked > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * stored):
        raise InputError(
            f"is too large when unpacked: {stored:,} stored bytes become {unpacked:,}, "
            f"and the limit is {MAX_EXPANSION} times as many; save it without compression",
            "too_large",
        )


def check_array_count(count: int) -> None:
    if count > MAX_ARRAYS:
        raise InputError(f"holds more items than the limit of {MAX_ARRAYS:,}", "too_large")
