"""Bob's prediction and its fit, against plain NumPy."""

import numpy as np
import pytest

from bob_service.channel.regression import Observations, predict, project, unexplained
from common.model.selection import Selection

SIZE = 3 * 1024 + 96


@pytest.mark.parametrize("kept_share", [1, 0.99, 0.3])
def test_prediction_and_projection_cover_the_kept_samples_alone(kept_share):
    rng = np.random.default_rng(5)
    keep, values, gains = rng.random(SIZE) < kept_share, rng.normal(size=SIZE).astype("f4"), rng.normal(size=(2, 3))
    window = Selection.all_but(SIZE, np.packbits(~keep, bitorder="little")).window(0, SIZE)
    at, weights = np.flatnonzero(keep), rng.normal(size=keep.sum()).astype("f4")
    terms = np.c_[values[at], values[at ^ 1], np.ones(len(at))]
    assert predict(values, window, gains) == pytest.approx((gains[at % 2] * terms).sum(axis=1), abs=1e-5)
    sums = np.array([weights[at % 2 == parity] @ terms[at % 2 == parity] for parity in (0, 1)])
    assert project(values, window, weights) == pytest.approx(sums, abs=1e-3)


def test_what_is_unexplained_is_the_residual_of_least_squares():
    rng = np.random.default_rng(6)
    positions, table = np.sort(rng.choice(5000, 400, replace=False)), rng.normal(size=(400, 4))
    table[:, 2], table[:, 3] = 1, table[:, 3] + 2 * table[:, 0]
    before = Observations(positions, table).moments_before(np.array([0, 150, 400]))
    halves = [table[150:][positions[150:] % 2 == parity] for parity in (0, 1)]
    residual = sum(np.linalg.lstsq(half[:, :3], half[:, 3])[1][0] for half in halves)
    assert not before[0].any()
    assert unexplained(before[2] - before[1]) == pytest.approx(residual, rel=1e-6)
