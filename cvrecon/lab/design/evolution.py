"""Density evolution of the layered decoder, with 8 numbers for a density.

For a symmetric density of LLRs L, the *moments* E[tanh(L/2)^2k] multiply at a check, and the *spectrum*
E[cos(wL) / cosh(L/2)] multiplies at a bit. Both are linear in the density, so one 8 x 8 matrix, fitted by
least squares, turns each into the other. No Gaussian shape is assumed, and an edge costs two matrix products.
The spectrum at w = 0 is the Bhattacharyya parameter.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from common.coding.protograph import Matrix
from common.kernels.arrays import Doubles
from common.kernels.jit import inline, kernel
from common.kernels.vector import aligned_zeros
from cvrecon.lab.design import lanes as v
from cvrecon.lab.design.channels import WEIGHTS, Channel
from cvrecon.lab.design.lanes import LANES

Table = NDArray[np.float32]
Counts = NDArray[np.int64]

_FREQUENCIES = 0.27 * np.arange(LANES)
_POWERS = np.array([1, 2, 4, 9, 25, 85, 400, 3000])
_REACH = 12  # nats; the fit cares little for larger LLRs
_DECODED = 1e-4  # mean Bhattacharyya parameter: about one wrong bit in 100,000


class Ensemble(NamedTuple):
    """Core rows, then `soft` rows, then extension rows; each row and column stands for so many like it."""

    base: Matrix
    core: int
    soft: int
    punctured: int
    row_counts: Counts
    column_counts: Counts
    last_share: float = 1.0  # how much of the last row is there

    @property
    def rate(self) -> float:
        """(columns - checks without a degree-1 bit) / (columns - punctured + soft rows)."""
        columns, soft = self.column_counts.sum(), self.row_counts[self.core : self.core + self.soft].sum()
        hard = len(self.base) - self.soft - (1 - self.last_share)
        return float((columns - hard) / (columns - self.punctured + soft))


def _spectrum(llr: Doubles) -> Doubles:
    """cos(w L) / cosh(L / 2) at each frequency w: from n LLRs in nats to the shape (n, 8)."""
    return np.cos(llr[:, None] * _FREQUENCIES) / np.cosh(llr[:, None] / 2)


def _moments(llr: Doubles) -> Doubles:
    """tanh(L / 2)^(2k) at each power k: from n LLRs in nats to the shape (n, 8)."""
    return np.asarray(np.tanh(llr[:, None] / 2) ** (2 * _POWERS))


def _table(rows: int) -> Table:
    return aligned_zeros(2 * rows * LANES).view(np.float32).reshape(rows, LANES)


@cache
def _conversions() -> Table:
    """The matrix that takes a spectrum to moments, above the one that takes moments to a spectrum."""
    llr = np.r_[0, np.arange(0.02, 18, 0.02), 60]
    weight = np.r_[1e4, (1 + 1 / (llr[1:-1] ** 2 + 0.02)) / (1 + (llr[1:-1] / _REACH) ** 6), 1e4][:, None]

    def fit(source: Doubles, target: Doubles) -> Doubles:
        ridge = 1e-3 * np.eye(LANES)
        return np.linalg.lstsq(np.vstack([source * weight, ridge]), np.vstack([(target - 1) * weight, 0 * ridge]))[0]

    exact = np.vstack([fit(_spectrum(llr), _moments(llr)), fit(_moments(llr), _spectrum(llr))])
    # On a coarse grid, so that no LAPACK's last digits matter, and nothing known maps exactly to all known.
    rounded = np.rint(exact * 2**16).reshape(2, LANES, LANES) / 2**16
    rounded[0, 0] -= 1 + rounded[0].sum(axis=0)
    rounded[1, -1] -= 1 + rounded[1].sum(axis=0)
    return rounded.reshape(-1, LANES).astype(np.float32)


@cache
def _densities(channel: Channel) -> CubicSpline:
    logits = np.arange(-8, 12.1, 0.25)
    llrs = [channel.llr(channel.distance(capacity)) for capacity in expit(logits)]
    return CubicSpline(logits, [[WEIGHTS @ _spectrum(llr), WEIGHTS @ _moments(llr)] for llr in llrs])


def workspace(channel: Channel, capacity: float, ensemble: Ensemble) -> Table:
    """The two conversions, the channel's spectrum and moments, and room for `evolve`."""
    table = _table(2 * LANES + 2 + ensemble.base.shape[1] + 5 * ensemble.base.size)
    table[: 2 * LANES] = _conversions()
    table[2 * LANES : 2 * LANES + 2] = np.rint(_densities(channel)(logit(capacity)) * 2**24) / 2**24
    return table


def threshold(ensemble: Ensemble, channel: Channel, iterations: float) -> float:
    """The least capacity at which the ensemble decodes within that many iterations."""
    low, high = logit(ensemble.rate), min(logit(ensemble.rate) + 4, 12)
    for _ in range(15):
        middle = (low + high) / 2
        needed, _ = evolve(ensemble, workspace(channel, expit(middle), ensemble), float(iterations), 1e-7)
        low, high = (low, middle) if needed <= iterations else (middle, high)
    return float(expit(high))


@inline
def _power(x: Any, exponent: int) -> Any:
    result = x if exponent & 1 else v.splat(1)
    while exponent > 1:
        exponent >>= 1
        x = v.times(x, x)
        if exponent & 1:
            result = v.times(result, x)
    return result


@kernel
def evolve(ensemble: Ensemble, table: Table, limit: float, least_progress: float) -> tuple[float, float]:
    """Iterations until the bits are decoded, with a fraction, and the least progress that one of them made.

    Progress is the fall in the logarithm of the mean Bhattacharyya parameter. The count is infinite if it
    would pass `limit`, or if an iteration makes less than `least_progress`.
    """
    base, core, soft, punctured, row_counts, column_counts, last_share = ensemble
    rows, columns = base.shape
    start, links = np.zeros(rows + 1, np.uint32), np.empty((base.size + 1, 3), np.uint32)
    column, at_bit, at_check = 0, 1, 2  # of an edge: how many like it meet there
    edges = 0
    for r in range(rows):
        for c in range(columns):
            links[edges, column] = c
            links[edges, at_bit], links[edges, at_check] = base[r, c] * row_counts[r], base[r, c] * column_counts[c]
            edges += base[r, c] * row_counts[r] > 0
        start[r + 1] = edges
    to_spectrum, one = table[LANES:], v.splat(1)
    spectrum, moments = v.load(table, 2 * LANES), v.load(table, 2 * LANES + 1)
    # Where things lie in the table. For an edge: what it and its parallels tell the bit, the same less one,
    # what the bit has from later rows, and two products of the check.
    belief = 2 * LANES + 2
    told, told_by_others, later, ahead, heard = [belief + columns + k * edges for k in range(5)]
    for e in range(2 * edges):
        v.store(table, told + e, one)
    before, slowest, bits = 0.0, math.inf, column_counts.sum()
    for iteration in range(math.ceil(limit)):
        for c in range(columns):
            v.store(table, belief + c, one if c < punctured else spectrum)
        for e in range(edges - 1, -1, -1):
            bit = belief + links[np.uint32(e), column]
            product = v.load(table, bit)
            v.store(table, later + e, v.times(product, v.load(table, told_by_others + e)))
            v.store(table, bit, v.times(product, v.load(table, told + e)))
        for c in range(columns):
            v.store(table, belief + c, one)
        for r in range(rows):
            product = moments if core <= r < core + soft else one
            for e in range(start[r], start[r + 1]):
                bit, count = belief + links[e, column], links[e, at_check]
                whole, others = v.affine(table, v.times(v.load(table, bit), v.load(table, later + e))), product
                if count > 1:
                    power = _power(whole, count - 1)
                    whole, others = v.times(whole, power), v.times(product, power)
                v.store(table, ahead + e, others)
                v.store(table, heard + e, whole)
                product = v.times(product, whole)
            product = v.splat(last_share) if r == rows - 1 else one
            for back in range(start[r + 1] - start[r]):
                e = np.uint32(start[r + 1] - 1 - back)  # type: ignore[assignment]
                bit, count = belief + links[e, column], links[e, at_bit]
                whole = v.affine(to_spectrum, v.times(product, v.load(table, ahead + e)))
                product = v.times(product, v.load(table, heard + e))
                if count > 1:
                    power = _power(whole, count - 1)
                    whole = v.times(whole, power)
                    v.store(table, told_by_others + e, power)
                v.store(table, told + e, whole)
                v.store(table, bit, v.times(v.load(table, bit), whole))
        doubt = 0.0
        for c in range(columns):
            doubt += column_counts[c] * abs(table[belief + c, 0]) * (1.0 if c < punctured else table[2 * LANES, 0])
        now = math.log(doubt / bits + 1e-30)
        if now < math.log(_DECODED):
            needed = iteration + (before - math.log(_DECODED)) / (before - now)
            return (needed if needed <= limit else math.inf), slowest
        slowest, before = min(slowest, before - now), now
        if not slowest >= least_progress:
            break
    return math.inf, slowest
