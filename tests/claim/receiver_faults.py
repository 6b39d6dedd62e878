"""What the receiver, its recorder and the user can do to a link."""

import math

import numpy as np

from tests.claim.kinds import kind
from tests.claim.scene import digitised

PILOT_DEVIATIONS = 4.0
# Distorting the signal adds noise, so these faults take out more than they add only where the signal is weak.
HIDES_UNDER_WEAK_SIGNAL = {"hides_noise": True, "telling_va": (0.6, 1.5)}


def _saturate(scene, limit):
    part = {"both": scene.received, "I": scene.received[::2], "Q": scene.received[1::2]}[
        scene.pick("quadrature", "both", "I", "Q")
    ]
    side = scene.pick("side", 0, 1, -1)
    part[:] = np.where(part * side >= 0, limit(part), part)


@kind("detector", **HIDES_UNDER_WEAK_SIGNAL)
def hard_clipping(scene):
    rail = scene.strength("rail at deviations", 1.5, 4.5) * scene.received.std()
    _saturate(scene, lambda values: np.clip(values, -rail, rail))
    if scene.pick("noise after the rail", False, False, True):
        scene.received += scene.strength("of deviation", 1e-6, 0.03) * scene.rng.standard_normal(scene.size)


@kind("detector", **HIDES_UNDER_WEAK_SIGNAL)
def soft_clipping(scene):
    """It can be undone, so it changes nobody's information."""
    sharpness = scene.pick("sharpness", 2, 4, 10)
    rail = scene.strength("rail at deviations", 2, 2 + 60 / sharpness**1.5) * scene.received.std()
    _saturate(scene, lambda values: values / (1 + np.abs(values / rail) ** sharpness) ** (1 / sharpness))


@kind("detector")
def drifting_gain(scene):
    """The local oscillator's power wanders within the calibration's interval."""
    depth = scene.strength("depth", 1e-4, 0.05)
    scene.received *= np.sqrt(1 + depth * scene.slow_wave())
    scene.intervals["shot_noise"] = scene.intervals["shot_noise_q"] = (1 - depth, 1 + depth)


@kind("detector")
def drifting_offset(scene):
    scene.received += scene.strength("deviations of shot noise", 0.01, 1) * scene.slow_wave()


@kind("detector", shuns=("unlike_quadratures",))
def crosstalk(scene):
    """Each sample takes in some of an earlier one. The vacuum keeps its variance, so the calibration holds."""
    leak = scene.strength("leak", 3e-3, 0.5) * scene.rng.choice([-1, 1])
    scene.received = (scene.received + leak * np.roll(scene.received, scene.pick("lag", 1, 2))) / math.hypot(1, leak)


@kind("converter")
def adc(scene):
    scene.received, scene.received_step = digitised(scene.received, scene.pick("ADC bits", 8, 12))


def _gaps(scene):
    if scene.received_step is None and scene.rng.random() < 0.3:
        adc(scene)
    length = scene.pick("symbols a gap", 1, 1, 3, 16, 64, 4096, scene.size)
    gaps = scene.runs(scene.strength("share", 2e-3, 0.25), length)
    gaps[:2] = gaps[-2:] = False
    scene.made_up |= gaps
    return gaps


def _each_series(scene, gaps):
    """A recorder fills I and Q apart."""
    step = scene.devices.samples_per_symbol
    return [(scene.received[first::step], gaps[first::step]) for first in range(step)]


@kind("recorder", **HIDES_UNDER_WEAK_SIGNAL)
def gaps_of_zeros(scene):
    gaps = _gaps(scene)
    scene.received[gaps] = 0
    if scene.pick("in both files", False, True):
        scene.sent[gaps] = 0
        scene.made_up_at_both |= gaps


@kind("recorder", **HIDES_UNDER_WEAK_SIGNAL)
def gaps_held(scene):
    for series, gaps in _each_series(scene, _gaps(scene)):
        series[:] = series[np.maximum.accumulate(np.where(gaps, 0, np.arange(series.size)))]


@kind("recorder", **HIDES_UNDER_WEAK_SIGNAL)
def gaps_interpolated(scene):
    for series, gaps in _each_series(scene, _gaps(scene)):
        series[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), series[~gaps])


@kind("recorder", **HIDES_UNDER_WEAK_SIGNAL)
def gaps_without_oscillator(scene):
    """Only the electronic noise is left: no shot noise, and no constant run either."""
    gaps = _gaps(scene)
    scene.received[gaps] = math.sqrt(scene.devices.electronic_noise) * scene.rng.standard_normal(gaps.sum())


@kind("recorder", shuns=("modulation",))
def stale_buffers(scene):
    """Both recorders write an earlier buffer again, so the copies agree as well as fresh samples do."""
    gaps, lag = _gaps(scene), 2 * int(scene.strength("symbols back", 1, scene.size / 4))
    for values in (scene.sent, scene.received):
        values[gaps] = np.roll(values, lag)[gaps]
    # A value that was itself overwritten survives in its copy, and counts there.
    scene.made_up = gaps & ~np.roll(gaps, lag)
    scene.made_up_at_both = scene.made_up.copy()
    scene.channel_of[gaps] = np.roll(scene.channel_of, lag)[gaps]


def _reject(scene, values):
    cut = scene.strength("cut at deviations", 1.8, 4.5) * values.std()
    side = scene.pick("side", 0, 0, 1)
    outliers = (values if side else np.abs(values)) > cut
    if scene.pick("they are", "excluded", "dropped") == "dropped":
        scene.drop(outliers)
    else:
        scene.excluded |= outliers


@kind("selection", hides_noise=True)
def receiver_outliers(scene):
    _reject(scene, scene.received)


@kind("selection", hides_noise=True)
def residual_outliers(scene):
    _reject(scene, scene.residual())


@kind("selection", hides_noise=True)
def noisy_blocks_excluded(scene):
    """A quality filter on the receiver's power in short blocks, which leaves no edge in the distribution."""
    length = scene.pick("samples a block", 4, 16, 128)
    block = np.arange(scene.size) // length
    power = np.bincount(block, scene.received**2)
    scene.excluded |= (power > np.quantile(power, 1 - scene.strength("share", 1e-3, 0.3)))[block]


def _pilots(scene, where):
    scene.excluded |= where
    scene.made_up_at_both |= where
    scene.sent[where] = PILOT_DEVIATIONS
    scene.received[where] += PILOT_DEVIATIONS * scene.received.std() / 2


@kind("selection")
def pilots(scene):
    _pilots(scene, scene.every(int(scene.strength("period", 3, 300))))


@kind("selection")
def random_exclusions(scene):
    scene.excluded |= scene.runs(scene.strength("share", 1e-3, 0.5), scene.pick("symbols a run", 1, 1, 100))


@kind("selection")
def unequal_quadratures(scene):
    """Exclusions that fall on I alone, or on Q alone."""
    if scene.pick("periodic", True, False):
        period = 2 * int(scene.strength("period in symbols", 2, 16))
        _pilots(scene, np.arange(scene.size) % period == scene.rng.integers(period))
    else:
        one_quadrature = scene.excluded[scene.rng.integers(2) :: 2]
        one_quadrature |= scene.rng.random(one_quadrature.size) < scene.strength("share", 0.05, 0.7)


@kind("terms")
def calibration_intervals(scene):
    """The truth is at one end as often as inside, so that taking the wrong end or the middle shows."""
    widest = {"va": 0.3, "eta": 0.2, "electronic_noise": 0.9, "shot_noise": 0.05}
    for key, most in widest.items():
        if key not in scene.intervals and scene.rng.random() < 0.7:
            width = scene.strength(f"width of {key}", most / 100, most)
            below = width * scene.pick("share of it below", 0, 1, 0.3, 0.7)
            scene.intervals[key] = scene.intervals[f"{key}_q"] = (1 - below, 1 - below + width)


@kind("terms", detection="heterodyne", shuns=("selection", "lopsided_modulation"))
def own_bound(scene):
    """Complex entries, and the bound that a user who knows the worst of the channel would give."""
    scene.own_bound = True
