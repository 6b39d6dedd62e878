import math

import numpy as np
import pytest

from common.model.selection import Selection
from common.signal.echo import cyclic_correlation, echo_bits_per_sample


def test_the_cyclic_correlation_is_the_plain_sum():
    values = np.random.default_rng(1).standard_normal(1 << 16, np.float32)
    lags = [0, 1, 63, 64, 255, 256, 257, 30_001, 1 << 15, (1 << 16) - 1]
    expected = [values.astype(float) @ np.roll(values, -lag) for lag in lags]
    assert cyclic_correlation(values)[lags] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("size", [1 << 18, 200_001])
@pytest.mark.parametrize("lag", [None, 33, 100_000, 170_000])
def test_an_echo_costs_what_its_correlation_says(size, lag):
    generator, rho = np.random.default_rng(2), -0.5
    longer = generator.standard_normal(size + 170_000)
    # Each sample holds one earlier one, so that their correlation is rho.
    samples = longer[-size:] - longer[-size - lag : -lag] if lag else longer[-size:]
    expected = -math.log2(1 - rho**2) / 2 if lag else 0
    assert echo_bits_per_sample(samples, Selection.all_but(size, None)) == pytest.approx(expected, rel=0.1)
