"""Signs that a file which can be read is nevertheless not finished."""

import contextlib
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from common.samples import Samples
from common.samples.model import chunks

_STATE_NO_LENGTH = ("raw", "text", "sigmf")
_BLANK_END, _BLANK_STRETCH = 64, 512  # samples; noise gives so many zeros in a row not even from a 1-bit ADC


def could_be_cut(samples: Samples) -> bool:
    """Whether the format reads just as well when its end is missing."""
    return samples.format in _STATE_NO_LENGTH


def has_blanks(samples: Samples, excluded: NDArray[np.uint8] | None) -> bool:
    """Whether it has runs of zeros, as a preallocated file has until it is full. Excluded ones are a known gap."""

    def is_excluded(start: int, count: int) -> bool:
        return excluded is not None and bool((excluded[-(-start // 8) : (start + count) // 8] == 0xFF).all())

    values = samples.values
    if not values[-_BLANK_END:].any() and not is_excluded(len(values) - _BLANK_END, _BLANK_END):
        return True
    for start, chunk in chunks(values):
        stretches = chunk[: len(chunk) - len(chunk) % _BLANK_STRETCH].reshape(-1, _BLANK_STRETCH)
        blank = np.flatnonzero(~stretches.any(axis=1)).tolist()
        if not all(is_excluded(start + index * _BLANK_STRETCH, _BLANK_STRETCH) for index in blank):
            return True
    return False


def names_open_for_writing(folder: Path) -> set[str]:
    """As far as Linux's /proc shows: this machine's processes, of this user unless that is root.

    A file lease would be quicker, but network shares refuse one whether or not there is a writer.
    """
    names, real = set(), os.path.realpath(folder)
    for process in filter(str.isdigit, _listed("/proc")):
        for descriptor in _listed(f"/proc/{process}/fd"):
            with contextlib.suppress(OSError):  # it was closed meanwhile
                parent, name = os.path.split(os.readlink(f"/proc/{process}/fd/{descriptor}"))
                if parent == real and _may_write(Path(f"/proc/{process}/fdinfo/{descriptor}").read_text()):
                    names.add(name)
    return names


def _may_write(fdinfo: str) -> bool:
    flags = fdinfo.partition("flags:")[2].split()
    return bool(flags and int(flags[0], 8) & (os.O_WRONLY | os.O_RDWR))


def _listed(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []
