"""A homodyne link's files before sifting."""

import numpy as np


def homodyne_sides(count, seed, basis_seed=None):
    """The receiver's samples, the transmitter's symbols and the bases, at an SNR of 4 and under a phase."""
    sent, noise = np.random.default_rng(seed).standard_normal((2, 2 * count)).view(complex)
    arrived, bases = 2 * sent * np.exp(0.8j) + noise, np.random.default_rng([basis_seed or seed, 1]).random(count) < 0.5
    return np.where(bases, arrived.imag, arrived.real), sent, bases
