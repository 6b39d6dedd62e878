"""A grid that was turned or rescaled after the ADC."""

import numpy as np
import pytest
from ends import Link, gaussian_pair, seeded_bytes

from alice_service.protocol.source import Source
from common.model.selection import Selection
from common.schemes.multidimensional import scheme as multidimensional
from common.schemes.multidimensional.scheme import MULTIDIMENSIONAL

COUNT = 100_000
X, NOISY = gaussian_pair(1, COUNT)
EVERY = Selection.all_but(COUNT, None)
TIME = np.arange(COUNT // 2)


def turned(step, phase=0.5, offset=0.0):
    return ((np.rint(X / step) * step + offset).view(complex) * np.exp(1j * phase)).view(float)


def rescaled(step):
    gain, offset = 0.01 * np.random.default_rng(2).standard_normal((2, COUNT // 5000, 1))
    return (turned(step, 0).reshape(-1, 5000) * (1 + gain) + offset).ravel()


def measured(samples):
    return Source.measure(samples, EVERY, np.arange(0, COUNT, 51), seeded_bytes(1))


@pytest.mark.parametrize("step", [1 / 2, 1 / 8, 1 / 30, 1 / 100])
@pytest.mark.parametrize(
    "make",
    [
        turned,
        rescaled,
        lambda step: turned(step, 2e-5 * TIME),
        lambda step: turned(step, 0.3 * TIME).astype("f4"),
        lambda step: turned(step, 0.3 * TIME, offset=0.0371) if step > 0.02 else turned(step, 0.3 * TIME),
    ],
)
def test_the_noise_fits_the_step(make, step):
    assert 0.45 * step < measured(make(step)).blur < 0.9 * step


@pytest.mark.parametrize(
    "samples",
    [
        X,
        X.astype("f4") + 100,
        X * 1e-200,
        X**3,
        np.repeat(X[: COUNT // 4], 4),
        np.where(np.arange(COUNT) % 1000 < 400, np.repeat(X[: COUNT // 4], 4), X),
        np.convolve(X, np.hanning(40), "same"),
        np.sign(X),
        np.clip(X, -1, 1),
        np.sign(X) + (NOISY - X) / 4,
        np.where(np.arange(COUNT) % 700 < 300, 0, X),
        np.where(np.arange(COUNT) % 2, 0, turned(1 / 32, 0)),
        np.where(np.arange(COUNT) % 20 < 2, 3, turned(1 / 32, 0)),
        *(np.rint(X * gain + 77).astype("i2") for gain in (1, 3, 30, 200, 3000)),
    ],
)
def test_other_samples_get_none(samples):
    assert measured(samples).blur == 0


@pytest.mark.parametrize("step", [1 / 4, 1 / 8])
def test_rotation_messages_tell_nothing_of_a_turned_grid(step):
    samples, window, random = turned(step), EVERY.window(0, COUNT), seeded_bytes(3)
    frame = MULTIDIMENSIONAL.quantize(
        (source := measured(samples)).values(window, random), window, multidimensional.WITH_FIT, random
    )
    values, _ = MULTIDIMENSIONAL.reconstruct(frame.planes, window, multidimensional.WITH_FIT, frame.masked)
    values = values.astype(float) * source.scaling.scale[0] + source.scaling.centre[0]

    def on_grid(values):
        return np.cos(2 * np.pi * (values.view(complex) * np.exp(-0.5j)).view(float) / step).mean()

    assert on_grid(samples) > 0.99
    assert abs(on_grid(values)) < 0.01
    assert np.var(values - samples) == pytest.approx(source.noise_variance + 0.001, rel=0.15)


def test_the_entropy_of_a_turned_grid_is_really_there():
    samples = turned(1 / 2)
    link = Link(samples, samples + (NOISY - X) / 3)
    symbols = np.zeros(COUNT, complex)
    key, kept = link.key(), link.alice.results.kept()
    symbols[kept] = key
    counts = np.unique(symbols.reshape(-1, 2)[kept.reshape(-1, 2).all(axis=1)] @ [1, 1j], return_counts=True)[1]
    joint = counts @ np.log2(counts.sum() / counts) / counts.sum() / 2
    assert link.alice.report().entropy_bits / len(key) == pytest.approx(joint, abs=0.1)
