"""Files that cvrecon must first set against each other: shifted, slipped, or not yet sifted."""

import numpy as np

from tests.claim.kinds import kind
from tests.claim.oracle import Channel

# The truth of these is by parity, or they alter the transmitter's file, of which a scene has only one quadrature.
_SIFTS = {"detection": "homodyne", "shuns": ("devices", "converter", "recorder", "slipped_file")}


@kind("terms", shuns=("modulation",))
def slipped_file(scene):
    """From a place on, Bob's file is early or late. What that leaves without a partner has no information."""
    each = scene.devices.samples_per_symbol
    symbols = scene.size // each
    start = int(symbols * scene.pick("from", 0, 0, 0.3, 0.9))
    lag = int(scene.strength("lag", 1, (symbols - start) / 5)) * scene.pick("sign", -1, 1)
    scene.order_at_bob = np.concatenate([np.arange(start), np.roll(np.arange(start, symbols), lag)])
    alone = slice(each * (symbols - lag), None) if lag > 0 else slice(each * start, each * (start - lag))
    scene.made_up[alone] = True


def _sift(scene, chance_of_q):
    scene.quadrature, scene.is_sifted = (scene.rng.random(scene.size) < chance_of_q).astype(int), True


def _attack_q(scene):
    """Noise in Q tells her of I."""
    (channel,), noise = scene.channels, scene.strength("excess noise", 0.01, 0.5)
    scene.channels = [Channel(channel.transmittance, channel.noise_i, channel.noise_q + channel.transmittance * noise)]


@kind("modulation", **_SIFTS)
def random_bases(scene):
    _sift(scene, 0.5)


@kind("modulation", **_SIFTS)
def attacked_rarer_basis(scene):
    _sift(scene, 0.5 - scene.strength("bias", 0.02, 0.1))
    _attack_q(scene)
