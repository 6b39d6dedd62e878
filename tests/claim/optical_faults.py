"""What the transmitter and the channel can do to a link."""

import math
from dataclasses import replace

import numpy as np
from scipy.stats import truncnorm

from tests.claim.kinds import kind
from tests.claim.oracle import Channel, Constellation
from tests.claim.scene import digitised
from tests.claim.truth import Copies, Discrete, Independent, Stationary

INTERCEPT_RESEND_NOISE = 2.0
FADING_LEVELS = 12
DISCRETE = {"detection": "heterodyne", "direction": "reverse"}
NEEDS_STEADY_CHANNEL = ("channel",)


@kind("devices")
def honest(scene):
    pass


@kind("devices")
def unlike_quadratures(scene):
    scene.shot_noise_q = (1 + scene.strength("shot noise apart by", 1e-3, 1)) ** scene.rng.choice([-1, 1])
    noise_q = scene.devices.electronic_noise * scene.strength("Q's electronic noise times", 0.1, 10)
    scene.devices = replace(scene.devices, electronic_noise_q=noise_q)


@kind("modulation")
def dac(scene):
    scene.sent, scene.sent_step = digitised(scene.sent, scene.pick("DAC bits", 8, 12))


def _send(scene, constellation):
    points = scene.rng.choice(constellation.amplitudes, scene.size // 2, p=constellation.probabilities)
    scene.devices = replace(scene.devices, va=constellation.va)
    scene.sent = points.view(float) * 2 / math.sqrt(constellation.va)
    scene.modulation = Discrete(constellation)
    # She knows the phase as well as the transmitter does, so turning it changes no bound.
    disguise = scene.pick("phase", "none", "fixed", "turning")
    if disguise == "fixed":
        scene.sent = scene.turned(scene.sent, scene.rng.uniform(0, 2 * np.pi))
    elif disguise == "turning":
        scene.sent = scene.turned(scene.sent, scene.strength("radians a symbol", 1e-6, 1) * np.arange(points.size))
    if scene.rng.random() < 0.75:
        scene.jitter = scene.strength("jitter", 1e-7, 0.1)


@kind("modulation", **DISCRETE)
def psk(scene):
    _send(scene, Constellation.psk(scene.pick("points", 4, 4, 8, 64), scene.strength("Va", 0.5, 30)))


@kind("modulation", **DISCRETE)
def qam(scene):
    _send(scene, Constellation.qam(scene.pick("points", 16, 64, 256, 1024), scene.devices.va))


@kind("modulation", **DISCRETE)
def shaped_qam(scene):
    order = scene.pick("points", 64, 256, 1024)
    shaping = (scene.strength("deviations to the edge", 1.5, 5) / (math.isqrt(order) - 1)) ** 2 / 2
    _send(scene, Constellation.qam(order, scene.devices.va, shaping))


def _truncate(scene):
    # The Fock space that the bound needs grows with Va.
    scene.devices = replace(scene.devices, va=min(scene.devices.va, 6))
    return scene.strength("cut at deviations", 1.5, 4.5)


@kind("modulation", **DISCRETE)
def truncated_modulation(scene):
    cut = _truncate(scene)
    while (beyond := np.abs(scene.sent) > cut).any():
        scene.sent[beyond] = scene.rng.standard_normal(beyond.sum())
    scene.sent /= truncnorm.std(-cut, cut)
    scene.modulation = Discrete(Constellation.truncated_gaussian(cut, scene.devices.va))


@kind("modulation", **DISCRETE, shuns=("terms",))
def transmitter_outliers(scene):
    """Excluding them leaves a truncated modulation, and a weaker one than the calibration says."""
    cut = _truncate(scene)
    scene.excluded |= np.repeat((np.abs(scene.sent) > cut).reshape(-1, 2).any(axis=1), 2)
    scene.modulation = Discrete(Constellation.truncated_gaussian(cut, scene.devices.va * truncnorm.var(-cut, cut)))


@kind("modulation", detection="heterodyne", shuns=("devices", "channel", "recorder", "selection"))
def lopsided_modulation(scene):
    """I and Q differ in variance, along the axes or between them. Their mean is the calibration's Va."""
    tilt = scene.strength("tilt", 0.01, 0.99)
    scene.sent *= np.resize(np.sqrt([1 + tilt, 1 - tilt]), scene.size)
    scene.sent = scene.turned(scene.sent, np.pi / 4 * scene.pick("eighths of a turn", 0, 1))
    scene.modulation = Independent(tilt)


@kind("modulation", shuns=(*NEEDS_STEADY_CHANNEL, "recorder", "selection"))
def correlated_modulation(scene):
    step = scene.devices.samples_per_symbol
    symbols = scene.sent.reshape(-1, step)
    frequencies = np.fft.rfftfreq(len(symbols))
    shape = scene.pick("spectrum", "low-pass", "echo", "notch")
    if shape == "low-pass":
        response = 1 / (1 - scene.strength("correlation", 0.01, 0.95) * np.exp(-2j * np.pi * frequencies))
    elif shape == "echo":
        lag = int(scene.strength("lag", 1, len(symbols) / 16))
        response = 1 + scene.strength("echo", 0.02, 1) * np.exp(-2j * np.pi * frequencies * lag)
    else:
        response = (np.abs(frequencies - scene.rng.uniform(0, 0.5)) > scene.strength("width", 1e-3, 0.2)) * 1.0
    response = response / math.sqrt(np.mean(np.abs(response) ** 2))
    scene.sent = np.fft.irfft(np.fft.rfft(symbols, axis=0) * response[:, None], len(symbols), axis=0).ravel()
    scene.modulation = Stationary(np.abs(response) ** 2)


def _copy(scene, source, gains=1.0, fresh=0.0):
    gains = np.broadcast_to(gains, scene.size)
    gains = gains * math.sqrt((1 - fresh) / np.mean(gains**2))
    scene.sent = gains * scene.sent[source] + math.sqrt(fresh) * scene.rng.standard_normal(scene.size)
    scene.modulation = Copies(source, gains**2, fresh)


def _disguised_copy(scene, source, passes):
    """`passes` numbers the runs of samples that share a gain."""
    disguise = scene.pick("disguise", "none", "DAC", "jitter", "fresh part", "rescaled", "signs", "exclusions")
    gains, fresh = np.ones(passes.max() + 1), 0.0
    if disguise == "rescaled":
        gains = np.exp(scene.strength("gains apart by", 1e-6, 0.1) * scene.rng.standard_normal(gains.size))
    elif disguise == "signs":
        gains[1::2] = -1
    elif disguise == "fresh part":
        fresh = scene.strength("fresh share", 1e-6, 0.9)
    _copy(scene, source, gains[passes], fresh)
    if disguise == "DAC":
        dac(scene)
    elif disguise == "jitter":
        scene.jitter = scene.strength("jitter", 1e-7, 0.1)
    elif disguise == "exclusions":
        scene.excluded |= scene.runs(scene.strength("excluded share", 0.01, 0.5), 1)


@kind("modulation", shuns=NEEDS_STEADY_CHANNEL, telling_va=(0.5, 3))
def loop(scene):
    # Most periods are long: a short one shows in every statistic.
    period = int(scene.strength("period", scene.pick("from", 16, scene.size // 16, scene.size // 4), 0.95 * scene.size))
    _disguised_copy(scene, scene.origin % period, scene.origin // period)


@kind("modulation", shuns=NEEDS_STEADY_CHANNEL)
def reused_values(scene):
    """Part of the modulation comes again, but not as a loop."""
    half = scene.size // 4 * 2
    count = 2 * int(scene.strength("share of a half", 0.02, 1) * half / 2)
    order = scene.pick("order", "same", "backwards", "blocks shuffled", "shuffled")
    blocks = np.arange(count).reshape(-1, 2)
    if order == "backwards":
        blocks = blocks[::-1]
    elif order != "same":
        length = 1 if order == "shuffled" else int(scene.strength("symbols a block", 4, 1024))
        blocks = blocks[np.argsort(scene.rng.random(len(blocks))[np.arange(len(blocks)) // length], kind="stable")]
    source = scene.origin.copy()
    source[half : half + count] = blocks.ravel()
    _disguised_copy(scene, source, (source != scene.origin).astype(int))


@kind("modulation", shuns=NEEDS_STEADY_CHANNEL)
def disclosed_copy(scene):
    """The samples that the user has disclosed come from the same buffer as some that are to be secret."""
    count = 2 * int(scene.strength("share", 0.01, 0.5) * scene.size / 2)
    source = scene.origin.copy()
    source[-count:] = source[:count]
    _copy(scene, source)
    scene.excluded[-count:] = True


@kind("modulation", shuns=(*NEEDS_STEADY_CHANNEL, "terms"))
def drifting_modulation(scene):
    """Va wanders within the calibration's interval."""
    _copy(scene, scene.origin, 1 + scene.strength("depth", 1e-3, 0.3) * scene.slow_wave())
    scene.intervals["va"] = (scene.modulation.power.min(), scene.modulation.power.max())


def _noisier(excess_noise_i, excess_noise_q):
    def change(channel):
        passed = channel.transmittance
        return Channel(passed, channel.noise_i + passed * excess_noise_i, channel.noise_q + passed * excess_noise_q)

    return change


def _attack(scene, where):
    resends = scene.rng.random() < 0.5
    noise = INTERCEPT_RESEND_NOISE if resends else scene.strength("excess noise", 0.05, 50)
    scene.alter_channel(where, _noisier(noise, noise))


def _darkness(channel):
    return Channel(0.0, 0.0, 0.0)


@kind("channel")
def attacked_stretch(scene):
    _attack(scene, scene.runs(scene.strength("share", 1e-3, 0.5), scene.size))


@kind("channel")
def attacked_bursts(scene):
    _attack(scene, scene.runs(scene.strength("share", 1e-4, 0.3), scene.strength("symbols a burst", 1, 4096)))


@kind("channel")
def attacked_interleaved(scene):
    _attack(scene, scene.every(int(scene.strength("period", 2, 1000))))


@kind("channel", detection="heterodyne")
def attacked_quadrature(scene):
    noise = scene.strength("excess noise", 0.01, 1)
    scene.channels = list(map(_noisier(*scene.rng.permutation([0, noise])), scene.channels))


@kind("channel")
def dark_stretches(scene):
    scene.alter_channel(scene.runs(scene.strength("share", 0.01, 0.8), scene.strength("run", 1e3, 1e7)), _darkness)


@kind("channel", telling_va=(10, 40))
def attacked_amid_darkness(scene):
    """Darkness dilutes her noise in any average that covers it."""
    lit = scene.runs(scene.strength("lit share", 0.03, 0.5), scene.size)
    noise = scene.strength("excess noise", 0.02, INTERCEPT_RESEND_NOISE)
    scene.channels = list(map(_noisier(noise, noise), scene.channels))
    scene.alter_channel(~lit, _darkness)


@kind("channel")
def fading(scene):
    depth = scene.strength("depth", 0.01, 0.9)
    level = np.rint((scene.slow_wave() + 1) / 2 * (FADING_LEVELS - 1)).astype(np.intp)
    scene.channel_of += level * len(scene.channels)
    scene.channels = [
        Channel(left * channel.transmittance, *(left * channel.noise))
        for left in np.linspace(1, 1 - depth, FADING_LEVELS)
        for channel in scene.channels
    ]


@kind("channel", telling_va=(1, 6))
def failing_frame(scene):
    """A stretch so thick with bursts that its frame may not decode, though the pairs still find a correlation."""
    stretch = scene.runs(scene.strength("share", 0.01, 0.2), scene.size)
    bursts = stretch & scene.runs(scene.strength("density", 0.3, 0.8), scene.strength("symbols a burst", 100, 2000))
    if scene.pick("bursts of", "noise", "noise", "darkness") == "darkness":
        scene.alter_channel(bursts, _darkness)
    else:
        noise = scene.devices.va * scene.strength("noise over Va", 8, 50)
        scene.alter_channel(bursts, _noisier(noise, noise))


@kind("channel", detection="heterodyne", shuns=("attacked_quadrature",))
def drifting_phase(scene):
    scene.phase = scene.rng.uniform(0, 2 * np.pi) * scene.pick("offset", 0, 1)
    scene.phase += scene.strength("radians", 1e-3, 1) * scene.slow_wave()[::2]


def _move_phase(scene):
    count, form = scene.size // 2, scene.pick("form", "offset", "subframes", "small steps", "linewidth", "jitter")
    if form == "offset":
        scene.phase = scene.strength("radians a symbol", 1e-6, 3) * np.arange(count)
    elif form == "linewidth":
        scene.phase = np.cumsum(scene.rng.normal(0, scene.strength("radians a symbol", 1e-4, 0.03), count))
    else:
        length = 1 if form == "jitter" else int(scene.strength("symbols a subframe", 300, 1e5))
        spread = 10 if form == "subframes" else scene.strength("radians", 0.01, 0.3)
        scene.phase = np.repeat(scene.rng.normal(0, spread, count // length + 1), length)[:count]


_TURNS = {"detection": "heterodyne", "shuns": ("attacked_quadrature", "drifting_phase", "moving_phase")}


@kind("channel", **_TURNS)
def moving_phase(scene):
    _move_phase(scene)


@kind("channel", **_TURNS, telling_va=(1, 20))
def attacked_under_moving_phase(scene):
    """A phase that was fitted to her noise would take some of it out."""
    _move_phase(scene)
    noise = scene.strength("excess noise", 0.01, 0.3)
    scene.channels = list(map(_noisier(noise, noise), scene.channels))
