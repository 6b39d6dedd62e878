"""The record of which samples are secret, against a plain array of flags."""

import tracemalloc

import numpy as np
import pytest

from common.kernels import bits
from common.model.selection import Selection


@pytest.mark.parametrize("size", [1, 31, 32, 33, 640, 1001])
@pytest.mark.parametrize("excluded_share", [0, 0.02, 0.6])
def test_it_agrees_with_flags_as_samples_are_taken_out(size, excluded_share):
    rng = np.random.default_rng(size)
    usable = rng.random(size) >= excluded_share
    selection = Selection.all_but(size, np.packbits(~usable, bitorder="little") if excluded_share else None)
    flags = usable.copy()
    for removed in (rng.integers(0, size, size // 4), np.array([0, size - 1]), np.arange(size // 3, size // 2), None):
        assert selection.total == flags.sum()
        assert [selection.rank(at) for at in range(size + 1)] == [0, *np.cumsum(flags)]
        assert np.array_equal(selection.contains(np.arange(size)), flags)
        assert np.array_equal(selection.positions(np.arange(flags.sum())), np.flatnonzero(flags))
        for start in (0, *rng.integers(0, size, 20).tolist()):
            stop = int(rng.integers(start, size)) + 1 if start else size
            window, inside = selection.window(start, stop), np.zeros(size, bool)
            inside[start:stop] = True
            span = slice(window.start, window.stop)
            assert window.count == flags[start:stop].sum()
            assert np.array_equal(window.words, bits.pack((flags & inside)[span]))
            assert np.array_equal(window.usable, bits.pack((usable & inside)[span]))
            assert np.array_equal(selection.flags(start, stop), flags[start:stop])
        if removed is not None:
            selection, flags[removed] = selection.without(removed), False


def test_it_takes_no_memory_for_the_length_of_the_batch():
    tracemalloc.start()
    try:
        selection = Selection.all_but(1 << 30, None).without(np.arange(0, 1 << 30, 1 << 20))
        assert selection.window(1 << 29, (1 << 29) + 1000).count == 999
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
