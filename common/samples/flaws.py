"""Tell which of a file's vectors cannot be samples, and advise on the others."""

import math
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PROBE = 1000
_FEW = 16  # values, or different values


def find_flaws(vectors: Sequence[NDArray[Any] | None]) -> list[str]:
    """For each real vector, why it is no samples, or nothing. None stands for one that is not judged."""
    probes = [np.empty(0) if vector is None else _probe(vector) for vector in vectors]
    flaws, levels = [_course(probe) for probe in probes], [len(np.unique(probe)) for probe in probes]
    if len(flaws) > 1 and all(flaws) and len(probes[0]) < _FEW:
        return [""] * len(flaws)  # typed by hand
    pairs = list(zip(flaws, levels, strict=True))
    is_continuous = any(count > _FEW and not flaw for flaw, count in pairs) or any(one is None for one in vectors)
    return [flaw or ("two-valued, like a basis" if is_continuous and count == 2 else "") for flaw, count in pairs]


def advice(option: str, choices: Sequence[str], pair: Sequence[str] = ()) -> str:
    """How to go on. `choices` are the values of the option that give samples, and `pair` two that may be I and Q."""
    if not choices:
        return f"; choose one with --{option} only if it is samples after all"
    one = f"--{option} {shlex.quote(choices[0]) if len(choices) == 1 else 'NAME'}"
    if pair:
        return f"; choose I and Q with --{option} {shlex.quote('+'.join(pair))}, or one alone with {one}"
    return f"; choose one with {one}" + (", or I and Q with NAME+NAME" if len(choices) > 1 else "")


def _probe(vector: NDArray[Any]) -> NDArray[np.float64]:
    """Its top, unless nothing happens there."""
    top = vector[:_PROBE]
    with np.errstate(all="ignore"):
        probe = (vector[:: len(vector) // _PROBE | 1] if (top == top[:1]).all() else top).astype(np.float64)
    return probe[np.isfinite(probe)]


def _course(values: NDArray[np.float64]) -> str:
    """Noise rises as often as it falls: in n steps the difference has the variance n / 3."""
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        is_even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if len(values) < _FEW and not is_even:
        return ""
    if not rises or not falls:
        return "rising" if rises else "falling" if falls else "constant"
    return "a sawtooth" if abs(rises - falls) > max(3 * math.sqrt(rises + falls), 0.3 * (rises + falls)) else ""
