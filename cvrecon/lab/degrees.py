"""Design the degree distribution of an irregular LDPC code for a given channel, by density evolution.

With the messages' densities held fixed, the entropy that the bits send on is linear in the shares of the degrees.
So a linear program finds the shares that keep the entropy falling on the worst channel. Densities and shares
are refined in turn, and a search over the check degree wraps the whole.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog, minimize_scalar

from common.kernels.arrays import Doubles
from common.model.errors import InputError
from common.schemes.paper.intervals import IntervalQuantizer
from cvrecon.lab.density import (
    CERTAIN,
    ENTROPIES,
    ERASED,
    Ensemble,
    Feedback,
    check_rate,
    check_update,
    gaussian_channel,
    information,
    level_channel,
    threshold,
    variable_update,
)
from cvrecon.lab.information import MAX_SNR, MIN_SNR
from cvrecon.lab.progress import Progress, quiet

_DEGREES = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 65, 80, 100])
_DEGREE_TWO_PER_CHECK = 0.9  # fewer than the checks, so that they need form no cycle among themselves
# Every iteration must cut the messages' entropy by a fraction: more near the end, which is otherwise endless.
_ENTROPIES_OF_PACE, _PACE = (0.01, 0.1), (0.03, 0.004)
_SPARE_INFORMATION = 0.03  # beyond what feedback needs, since a real decoder's output is not Gaussian
_ROUNDS = 4
_INFEASIBLE = -10.0


def design_ensemble(channel: Doubles, rate: float, max_degree: int = 30, feedback: Feedback | None = None) -> Ensemble:
    """The ensemble of this rate that survives most erasures on top of `channel`.

    With `feedback` the code need only get far enough on `channel` to set the next level off.
    """
    check_rate(rate)
    if not 4 <= max_degree <= _DEGREES[-1]:
        raise InputError(f"the highest degree must be from 4 to {_DEGREES[-1]}, not {max_degree}", "invalid_option")
    if rate >= information(channel):
        raise InputError(
            f"the rate must lie between 0 and the channel's capacity, {information(channel):.4f}, not {rate:g}",
            "invalid_option",
        )
    problem = _Problem(channel, rate, np.append(_DEGREES[max_degree > _DEGREES], max_degree), feedback)
    found: list[tuple[float, Ensemble]] = []

    def loss(edges_per_bit: float) -> float:
        found.append(problem.solve(edges_per_bit))
        return -found[-1][0]

    sparsest = 3.02 - _DEGREE_TWO_PER_CHECK * (1 - rate)
    minimize_scalar(loss, bounds=(sparsest, 2.6 + max_degree**0.5 / 2), method="bounded", options={"xatol": 0.04})
    margin, ensemble = max(found, key=lambda candidate: candidate[0])
    if margin == _INFEASIBLE:
        raise InputError(f"no degree distribution of rate {rate:g} was found; try a lower rate", "invalid_option")
    return ensemble


def compare_designs(
    quantizer: IntervalQuantizer, snr: float, level: int, rate: float, max_degree: int, progress: Progress = quiet
) -> dict[str, dict[str, Any]]:
    """One design for a level's true channel and one for the Gaussian channel of equal capacity.

    Both are judged on the true channel: by the lowest SNR at which they decode, and the capacity to spare there.
    """
    true = level_channel(quantizer, snr, level)

    def judged(ensemble: Ensemble) -> dict[str, Any]:
        def decodes(log_snr: float) -> int | None:
            return ensemble.iterations(level_channel(quantizer, min(max(10**log_snr, MIN_SNR), MAX_SNR), level))

        found = threshold(decodes, math.log10(MIN_SNR), math.log10(2 * snr), steps=14)
        lowest = None if found is None else min(10**found, MAX_SNR)
        gap = None if lowest is None else information(level_channel(quantizer, lowest, level)) - rate
        return {"degrees": dict(ensemble.columns), "threshold_snr": lowest, "gap": gap}

    designs = {}
    for name, channel in (("true", true), ("gaussian", gaussian_channel(information(true)))):
        ensemble = design_ensemble(channel, rate, max_degree)
        progress(f"Finding the threshold of the design for the {name} channel.")
        designs[name] = judged(ensemble)
    return designs


@dataclass(frozen=True)
class _Problem:
    channel: Doubles
    rate: float
    degrees: NDArray[np.int64]
    feedback: Feedback | None

    def solve(self, edges_per_bit: float) -> tuple[float, Ensemble]:
        """The fraction of erasures that can be borne at this density of edges, and by which ensemble.

        The linear program maximises e over the shares l_d of the edges at bits of degree d. At each point of the trace,

            sum_d l_d leaving_d + e sum_d l'_d (if_erased_d - leaving_d) <= (1 - pace) entering

        where l' is the last round's l. Also sum_d l_d = 1, sum_d l_d / d = 1 / edges_per_bit, and l_2 has a limit.
        """
        count = len(self.degrees)
        shares, margin = np.full(count, 1 / count), 0.0  # of the edges
        limits = [(0, _DEGREE_TWO_PER_CHECK * (1 - self.rate) * 2 / edges_per_bit), *[(0, 1)] * (count - 1)]
        for _ in range(_ROUNDS):
            entering, leaving, if_erased = self._trace(shares, edges_per_bit / (1 - self.rate))
            result = linprog(
                np.append(np.zeros(count), -1),
                A_ub=np.column_stack([leaving, (if_erased - leaving) @ shares]) / entering[:, None],
                b_ub=1 - np.interp(entering / entering[0], _ENTROPIES_OF_PACE, _PACE),
                A_eq=[[*np.ones(count), 0], [*(1 / self.degrees), 0]],
                b_eq=[1, 1 / edges_per_bit],
                bounds=[*limits, (None, 1)],
            )
            if not result.success:
                return _INFEASIBLE, self._ensemble(shares)
            shares, margin = result.x[:-1], float(result.x[-1])
        return margin, self._ensemble(shares)

    def _ensemble(self, edge_shares: Doubles) -> Ensemble:
        """The share of the bits that have degree d is (l_d / d) / sum_k (l_k / k), for the edges' shares l."""
        shares = edge_shares / self.degrees / (edge_shares / self.degrees).sum()
        return Ensemble(self.rate, {int(d): float(s) for d, s in zip(self.degrees, shares, strict=True) if s > 1e-6})

    def _trace(self, shares: Doubles, check_degree: float) -> tuple[Doubles, Doubles, Doubles]:
        """Entropies along a decoding: into the checks, and out of each degree with the channel and with it erased.

        The messages are steered through a fixed list of entropies, so that a poor ensemble gives a whole trace too.
        """
        channel, feedback, ensemble = self.channel, self.feedback, self._ensemble(shares)
        steps = np.append(np.linspace(1, 0.1, 60, endpoint=False), np.geomspace(0.1, 1e-4, 20))
        entering = steps * (channel @ ENTROPIES)
        message, leaving, if_erased = channel, [], []
        for target in entering:
            for _ in range(2):
                entropy = float(message @ ENTROPIES)
                other = CERTAIN if entropy > target else self.channel
                gap = float(other @ ENTROPIES) - entropy
                steered = message + (other - message) * ((target - entropy) / gap if gap else 0)
                incoming = check_update(steered, check_degree)
                by_degree = variable_update(channel, incoming, self.degrees - 1)
                message = shares @ by_degree
            leaving.append(by_degree @ ENTROPIES)
            if_erased.append(variable_update(ERASED, incoming, self.degrees - 1) @ ENTROPIES)
            if feedback and information(ensemble.extrinsic(incoming)) >= feedback.needs + _SPARE_INFORMATION:
                channel, feedback = feedback.channel, None
        return entering, np.array(leaving), np.array(if_erased)
