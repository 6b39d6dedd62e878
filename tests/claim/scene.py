"""A simulated link while it is being built: the physics, the two sites' records, and what the user will be told."""

import math

import numpy as np

from tests.claim.truth import Independent

CONVERTER_DEVIATIONS = 5
_BY_SAMPLE = "sent", "received", "channel_of", "quadrature", "made_up", "made_up_at_both", "excluded", "origin"


class Scene:
    """Arrays have one entry a sample. `sent` is in units of √Va, and `received` in those of the shot noise.

    `dice` draws the faults' forms and strengths, where these are to be the same in several scenes.
    """

    def __init__(self, rng, samples, devices, channel, dice=None):
        self.rng, self.devices, self.first_channel = rng, devices, channel
        self.dice = dice or rng
        self.sent = rng.standard_normal(samples)
        self.modulation, self.declared = Independent(), "gaussian"
        self.channels, self.channel_of = [channel], np.zeros(samples, np.intp)
        self.phase = None
        self.quadrature = np.arange(samples) % 2  # that the receiver measures
        self.is_sifted = False  # by cvrecon, from these bases and both of the transmitter's quadratures
        self.order_at_bob = None
        self.received = None
        self.made_up, self.made_up_at_both = np.zeros(samples, bool), np.zeros(samples, bool)
        self.excluded = np.zeros(samples, bool)
        self.origin = np.arange(samples)
        self.shot_noise_q = 1.0  # over that of I
        self.jitter = 0.0  # in the transmitter's file, and not in the light
        self.sent_step = self.received_step = None
        self.intervals = {}  # for a calibration key, its ends as multiples of the true value
        self.own_bound = False
        self.notes = []

    @property
    def size(self):
        return self.sent.size

    def strength(self, name, low, high):
        """A log-uniform draw, which the link's description repeats."""
        value = math.exp(self.dice.uniform(math.log(low), math.log(high)))
        self.notes.append(f"{name} {value:.3g}")
        return value

    def pick(self, name, *options):
        option = options[self.dice.integers(len(options))]
        self.notes.append(f"{name} {option}")
        return option

    def runs(self, share, length):
        """A mask of about `share` of the samples, in runs of `length` symbols at random places."""
        length = max(1, min(int(length), int(share * self.size / self.devices.samples_per_symbol)))
        length *= self.devices.samples_per_symbol
        slots = -(-self.size // length)
        hit = np.zeros(slots, bool)
        hit[self.rng.choice(slots, max(1, round(share * self.size / length)), replace=False)] = True
        return np.repeat(hit, length)[: self.size]

    def every(self, period):
        """A mask of one symbol in each `period`."""
        return np.arange(self.size) // self.devices.samples_per_symbol % period == self.rng.integers(period)

    def slow_wave(self):
        """A sine with a few to a few hundred turns in the batch, steady within a symbol."""
        symbols = np.arange(self.size) // 2 * 2 / self.size
        return np.sin(2 * np.pi * (self.strength("turns", 1, 300) * symbols + self.rng.random()))

    def alter_channel(self, where, change):
        self.channel_of[where] += len(self.channels)
        self.channels += [change(channel) for channel in self.channels]

    def turned(self, values, phase):
        return (values.view(complex) * np.exp(1j * phase)).view(float)

    def detect(self):
        devices, quadrature = self.devices, self.quadrature
        amplitudes = np.sqrt([devices.gain * devices.va * channel.transmittance for channel in self.channels])
        deviations = np.sqrt([devices.floor + devices.gain * channel.noise for channel in self.channels])
        arriving = self.sent if self.phase is None else self.turned(self.sent, self.phase)
        noise = deviations[self.channel_of, quadrature] * self.rng.standard_normal(self.size)
        self.received = amplitudes[self.channel_of] * arriving + noise
        self.received[1::2] *= math.sqrt(self.shot_noise_q)

    def drop(self, where):
        """Take samples out of both files, in pairs so that I stays even."""
        stays = np.repeat(~where.reshape(-1, 2).any(axis=1), 2)
        for name in _BY_SAMPLE:
            setattr(self, name, getattr(self, name)[stays])

    def residual(self):
        """What a straight line through the samples that are not excluded leaves of the receiver's."""
        sent, received = self.sent[~self.excluded], self.received[~self.excluded]
        return self.received - (sent @ received) / (sent @ sent) * self.sent


def digitised(values, bits):
    """The values as a converter gives them, and its step."""
    half = 2 ** (bits - 1)
    step = CONVERTER_DEVIATIONS * values.std() / half
    return np.clip(np.rint(values / step), -half, half - 1) * step, step
