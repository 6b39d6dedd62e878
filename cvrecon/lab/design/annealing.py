"""Simulated annealing of a base matrix for the least decoding work, at a capacity that follows the design down."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from common.coding.protograph import Matrix
from common.kernels.jit import inline, kernel
from cvrecon.lab.design.channels import Channel
from cvrecon.lab.design.evolution import Ensemble, Table, evolve, threshold, workspace

_STEPS_PER_ROUND = 500
_SLOWEST_SHARE = 0.4  # a trial is dropped once an iteration gains less than this much of the design's slowest


class Goal(NamedTuple):
    """Decode in `iterations` at the least capacity. 1% more edges must save `edge_cost` % of the iterations."""

    iterations: float
    edge_cost: float
    max_entry: int
    first_free_row: int = 0


def anneal(
    ensemble: Ensemble, channel: Channel, goal: Goal, steps: int, heat: tuple[float, float], rng: np.random.RandomState
) -> Ensemble:
    """`heat` is the first and the last temperature, as a share of the work."""
    ensemble = ensemble._replace(base=ensemble.base.copy())
    rounds = -(-steps // _STEPS_PER_ROUND)
    capacity = threshold(ensemble, channel, goal.iterations)
    for temperature in np.geomspace(*heat, rounds):
        draws = rng.random_sample((_STEPS_PER_ROUND, 12))
        needed = _round(ensemble, workspace(channel, capacity, ensemble), goal, temperature, draws)
        capacity = _followed(ensemble, channel, capacity, needed / goal.iterations, goal.iterations)
    return ensemble


def _followed(ensemble: Ensemble, channel: Channel, capacity: float, ratio: float, iterations: float) -> float:
    """The capacity, moved some way towards where the design needs just its budget."""
    step = 0.3 * abs(logit(capacity) - logit(ensemble.rate)) * math.log(min(ratio, 2))
    while True:
        moved = float(expit(logit(capacity) + round(step, 6)))
        if step >= 0 or evolve(ensemble, workspace(channel, moved, ensemble), 1.1 * iterations, 0.0)[0] < math.inf:
            return moved
        step = round(step / 3, 6)


@kernel
def edge_count(ensemble: Ensemble) -> int:
    """With those of the degree-1 columns."""
    edges = ensemble.row_counts[ensemble.core : ensemble.core + ensemble.soft].sum()
    for r in range(ensemble.base.shape[0]):
        for c in range(ensemble.base.shape[1]):
            edges += ensemble.base[r, c] * ensemble.row_counts[r] * ensemble.column_counts[c]
    return int(edges)


@kernel
def _round(ensemble: Ensemble, table: Table, goal: Goal, temperature: float, draws: np.ndarray) -> float:
    """One Metropolis step for each row of `draws`, in place. Returns the iterations that the result needs.

    A sound trial is kept with the probability min((W / W_trial)^(1 / temperature), 1), for the work
    W = iterations x edges^edge_cost.
    """
    base, kept = ensemble.base, ensemble.base.copy()
    needed, slowest = evolve(ensemble, table, 4 * goal.iterations, 0.0)
    needed, edges = min(needed, 4 * goal.iterations), edge_count(ensemble)
    for draw in draws:
        _mutate(base, goal.first_free_row, draw[:5])
        if draw[10] < 0.25:
            _mutate(base, goal.first_free_row, draw[5:10])
        if _is_sound(base, ensemble.core, goal.max_entry) and (base != kept).any():
            trial_edges = edge_count(ensemble)
            limit = needed * (edges / trial_edges) ** goal.edge_cost * (1 - draw[11]) ** -temperature
            trial_needed, trial_slowest = evolve(ensemble, table, limit, _SLOWEST_SHARE * slowest)
            if trial_needed <= limit:
                needed, slowest, edges = trial_needed, trial_slowest, trial_edges
                kept[:] = base
        base[:] = kept
    return needed


@kernel
def _is_sound(base: Matrix, core: int, max_entry: int) -> bool:
    """Two core checks watch every bit, so that a satisfied core means few errors, and no row is empty."""
    for c in range(base.shape[1]):
        if base[:core, c].sum() < 2:
            return False
    for r in range(len(base)):  # noqa: SIM110, Numba has no generators in all()
        if not 0 < base[r].max() <= max_entry:
            return False
    return True


@inline
def _random_edge(base: Matrix, first_row: int, draw: float) -> tuple[int, int]:
    cells = np.flatnonzero(base[first_row:])
    row, column = divmod(cells[int(draw * len(cells))] if len(cells) else 0, base.shape[1])
    return first_row + row, column


@kernel
def _mutate(base: Matrix, first_row: int, draw: np.ndarray) -> None:
    """Add, drop, move or cross edges, or swap rows. An entry that wraps below 0 makes the matrix unsound."""
    kind = draw[0]
    r, c = _random_edge(base, first_row, draw[1])
    # Rows and columns are often picked by their edges: the busy ones are where an edge is most often wanted.
    other_r, other_c = _random_edge(base, first_row, draw[2])
    any_r, any_c = first_row + int(draw[3] * (len(base) - first_row)), int(draw[4] * base.shape[1])
    if kind < 0.15:
        base[any_r, other_c if kind < 0.08 else any_c] += 1
    elif kind < 0.28:
        base[r, c] -= 1
    elif kind < 0.58:
        base[r, c] -= 1
        base[r, other_c if kind < 0.4 else any_c] += 1
    elif kind < 0.76:
        base[r, c] -= 1
        base[any_r, c] += 1
    elif kind < 0.95:
        base[r, c] -= 1
        base[other_r, other_c] -= 1
        base[r, other_c] += 1
        base[other_r, c] += 1
    else:
        for column in range(base.shape[1]):
            base[r, column], base[any_r, column] = base[any_r, column], base[r, column]
