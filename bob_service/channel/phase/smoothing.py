"""The phase of each cell of a batch from the pairs in the others, by a hidden Markov model on a grid of angles.

From one cell to the next the phase diffuses, or jumps to anywhere. A cell's own pairs have no say in its phase, so
they are fair witnesses of how well it was followed.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from common.kernels.arrays import Floats, Phasors
from common.kernels.cores import side_by_side
from common.kernels.jit import float_kernel

_ANGLES = 128
_GRID = np.exp(2j * math.pi * np.arange(_ANGLES) / _ANGLES).astype(np.complex64)
_CHUNK, _MARGIN = 1 << 14, 1 << 10  # cells
_TRIED_RUNS, _TRIED_CELLS = 4, 1 << 10
_SPREADS = (0.0, *(4.0**power for power in range(-5, 3)))  # the variance of a step, in squared grid steps
_JUMPS = tuple(4.0**power for power in range(-9, -1))  # the chance of one, in a cell
_LEAST_LIKELY = -20.0  # nats, so that a spike cannot rule an angle out


class Wander(NamedTuple):
    nats: float  # the likelihood of the cells that were tried
    spread: float
    jump: float


def likeliest_wander(cells: Phasors) -> Wander:
    """The log-likelihood of the angle t in a cell is Re(cell exp(-i t))."""
    runs = [cells]
    if len(cells) > _TRIED_RUNS * _TRIED_CELLS:
        runs = [part[:_TRIED_CELLS] for part in np.array_split(cells, _TRIED_RUNS)]
    tables, scale = [_likelihoods(run) for run in runs], sum(float(np.abs(run).sum()) for run in runs)

    @cache
    def tried(spread: float, jump: float) -> Wander:
        return Wander(scale + sum(_filter(each, spread, jump, np.empty_like(each)) for each in tables), spread, jump)

    best = tried(_SPREADS[0], _JUMPS[4])
    for _ in range(2):
        best = max(tried(spread, best.jump) for spread in _SPREADS)
        best = max(tried(best.spread, jump) for jump in _JUMPS)
    return best


def smoothed(cells: Phasors, wander: Wander) -> Phasors:
    """The mean of exp(i t) in each cell, given all other cells. It is short where the phase is in doubt."""

    def chunk(start: int) -> Phasors:
        low = max(start - _MARGIN, 0)
        table = _likelihoods(cells[low : start + _CHUNK + _MARGIN])
        before, after = np.empty_like(table), np.empty_like(table)
        _filter(table, wander.spread, wander.jump, before)
        _filter(table[::-1].copy(), wander.spread, wander.jump, after)
        both = (before * after[::-1])[start - low :][:_CHUNK]
        return np.asarray((both @ _GRID.real + 1j * (both @ _GRID.imag)) / both.sum(axis=1), complex)

    return np.concatenate(side_by_side(chunk, range(0, len(cells), _CHUNK)))


def _likelihoods(cells: Phasors) -> Floats:
    """Of shape (cells, angles), each over the cell's largest."""
    single = cells.astype(np.complex64)[:, None]
    nats = single.real * _GRID.real + single.imag * _GRID.imag - np.abs(single)
    return np.asarray(np.exp(np.maximum(nats, np.float32(_LEAST_LIKELY), out=nats), out=nats), np.float32)


@float_kernel
def _filter(likelihoods: Floats, spread: float, jump: float, beliefs: Floats) -> float:
    """Fill in the belief about each cell from those before it, and return the log-likelihood of all."""
    rounds = math.ceil(2 * spread)
    side, flat = np.float32(spread / 2 / max(rounds, 1)), np.float32(jump / _ANGLES)
    belief, wrapped, nats = np.full(_ANGLES, 1 / _ANGLES, np.float32), np.empty(_ANGLES + 2, np.float32), 0.0
    for cell in range(len(likelihoods)):
        total, likelihood, kept = np.float32(0), likelihoods[cell], beliefs[cell]
        for k in range(_ANGLES):
            kept[k] = belief[k]
            belief[k] *= likelihood[k]
            total += belief[k]
        nats += math.log(total)
        stays = np.float32((1 - jump) / total)
        for k in range(_ANGLES):
            belief[k] = belief[k] * stays + flat
        for _ in range(rounds):
            wrapped[0], wrapped[_ANGLES + 1] = belief[_ANGLES - 1], belief[0]
            for k in range(_ANGLES):
                wrapped[k + 1] = belief[k]
            for k in range(_ANGLES):
                belief[k] += side * (wrapped[k] + wrapped[k + 2] - belief[k] - belief[k])
    return nats
