"""Irregular LDPC codes of any length, from a degree distribution.

The base matrix is drawn at random, and is large, so that the code behaves as density evolution predicts.
The draws come from SHAKE-128, so both ends build the same code with any version of any library.
"""

import hashlib
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from common.coding.ldpc import MAX_Z, Code
from common.coding.protograph import Matrix, Protograph
from common.kernels.bits import WORD

_BASE_COLUMNS = 1250  # 200,000 bits are this many circulants of size 160
_EXTENSION_DEGREE = 0.4  # of the mean degree of the other checks


def circulant_size(length: int) -> int:
    return min(max(round(length / (_BASE_COLUMNS * WORD)), 1) * WORD, MAX_Z)


def irregular_code(name: str, rate: float, shares: Mapping[int, float], length: int) -> Code:
    """A code of at most this rate, in which `shares[d]` of the bits have degree d. `name` seeds the draws."""
    z = circulant_size(length)
    columns, rows = -(-length // z), math.ceil((1 - rate) * length / z - 1e-9)
    ordered = sorted(shares, reverse=True)  # the last block may be shortened, and should be a light one
    ends = np.cumsum([0, *(shares[degree] for degree in ordered)])
    degrees = np.minimum(np.repeat(ordered, np.diff(np.rint(ends / ends[-1] * columns)).astype(int)), rows)
    core = _draw_matrix(name, degrees, rows)
    extension = _draw_extension(f"{name} extension", degrees, max(round(_EXTENSION_DEGREE * degrees.sum() / rows), 1))
    return Code(Protograph(name, core, core[:0], extension), length, 1, z)


def _random_order(seed: str, count: int) -> NDArray[np.intp]:
    return np.argsort(np.frombuffer(hashlib.shake_128(seed.encode()).digest(8 * count), "<u8"), kind="stable")


def _draw_matrix(seed: str, degrees: NDArray[np.int64], rows: int) -> Matrix:
    """Deal the shuffled edges of rows of equal degree to the columns; one that a column has already goes back."""
    deck = (_random_order(seed, int(degrees.sum())) % rows).tolist()
    matrix = np.zeros((rows, len(degrees)), np.uint8)
    for column, degree in enumerate(degrees):
        chosen: set[int] = set()
        repeated = []
        while len(chosen) < degree and deck:
            row = deck.pop()
            if row in chosen:
                repeated.append(row)
            chosen.add(row)
        deck += repeated
        if len(chosen) < degree:  # the last columns may find only repeats
            lightest = np.argsort(matrix.sum(axis=1), kind="stable").tolist()
            chosen.update([row for row in lightest if row not in chosen][: degree - len(chosen)])
        matrix[list(chosen), column] = 1
    return matrix


def _draw_extension(seed: str, degrees: NDArray[np.int64], row_degree: int) -> Matrix:
    """Rows that meet each column in proportion to its degree."""
    edges = np.repeat(np.arange(len(degrees)), degrees)[_random_order(seed, int(degrees.sum()))]
    rows = len(edges) // row_degree
    matrix = np.zeros((rows, len(degrees)), np.uint8)
    matrix[np.arange(rows * row_degree) // row_degree, edges[: rows * row_degree]] = 1
    return matrix
