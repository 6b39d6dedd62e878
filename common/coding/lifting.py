"""Lift a base matrix to block rows of circulants. Integer arithmetic only, so both ends build the same code."""

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Indices
from common.kernels.jit import inline, kernel


@inline
def _draw(state: NDArray[np.uint64], bound: int) -> int:
    """SplitMix64, reduced to range(bound)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    x = state[0]
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(1)) % bound  # type: ignore[return-value]


@inline
def _shuffle(state: NDArray[np.uint64], items: Indices) -> None:
    for i in range(len(items)):
        j = _draw(state, i + 1)
        items[i] = items[j]
        items[j] = i


@kernel
def spread(base: NDArray[np.uint8], copies_of_row: Indices, copies: int, columns: int) -> tuple[Indices, Indices]:
    """Copy each base column `copies` times and row r `copies_of_row[r]` times, and permute each edge's copies.

    Returns each block row's first edge and each edge's block column. Block columns from `columns` on are
    left out. A row depends only on the rows above it, so a code can grow at the bottom.
    """
    state = np.zeros(1, np.uint64)
    rows = edges = 0
    for r in range(base.shape[0]):
        rows += copies_of_row[r]
        for c in range(base.shape[1]):
            edges += copies_of_row[r] * np.int64(base[r, c])
    row_start, column = np.zeros(rows + 1, np.int32), np.zeros(edges, np.int32)
    order = np.zeros((base.shape[1], copies), np.int32)
    offsets = np.zeros((base.shape[1], copies), np.int32)
    row = edge = 0
    for r in range(base.shape[0]):
        for c in range(base.shape[1]):
            if base[r, c]:
                _shuffle(state, order[c])
                _shuffle(state, offsets[c])
        for copy in range(copies_of_row[r]):
            for c in range(base.shape[1]):
                for parallel in range(base[r, c]):
                    block = c * copies + order[c, (copy + offsets[c, parallel]) % copies]
                    if block < columns:
                        column[edge] = block
                        edge += 1
            row += 1
            row_start[row] = edge
    return row_start, column[:edge]


@kernel
def choose_shifts(row_start: Indices, column: Indices, columns: int, z: int) -> Indices:
    """Give each edge a random shift that closes no cycle of length 4, where one is left.

    Rows r and q that share columns a and b close one if s(r,a) - s(q,a) = s(r,b) - s(q,b) modulo z.
    """
    state = np.ones(1, np.uint64)
    rows, edges = len(row_start) - 1, len(column)
    shift, row_of = np.zeros(edges, np.int32), np.zeros(edges, np.int32)
    latest_in_column, earlier_in_column = np.full(columns, -1, np.int32), np.zeros(edges, np.int32)
    # For each earlier row, a list of the shift differences at the columns that it shares with this row.
    latest_shared, listed_for = np.zeros(rows, np.int32), np.full(rows, -1, np.int32)
    earlier_shared, difference = np.zeros(edges, np.int32), np.zeros(edges, np.int32)
    forbidden_for = np.full(z, -1, np.int32)
    for row in range(rows):
        for edge in range(row_start[row], row_start[row + 1]):
            above = latest_in_column[column[edge]]
            while above >= 0:
                shared = latest_shared[row_of[above]] if listed_for[row_of[above]] == row else -1
                while shared >= 0:
                    forbidden_for[(shift[above] + difference[shared]) % z] = edge
                    shared = earlier_shared[shared]
                above = earlier_in_column[above]
            chosen = _draw(state, z)
            for _ in range(z):
                if forbidden_for[chosen] != edge:
                    break
                chosen = (chosen + 1) % z
            above = latest_in_column[column[edge]]
            while above >= 0:
                other = row_of[above]
                earlier_shared[above] = latest_shared[other] if listed_for[other] == row else -1
                difference[above] = chosen - shift[above] + z
                latest_shared[other], listed_for[other] = above, row
                above = earlier_in_column[above]
            shift[edge], row_of[edge] = chosen, row
            earlier_in_column[edge], latest_in_column[column[edge]] = latest_in_column[column[edge]], edge
    return shift
