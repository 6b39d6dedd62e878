"""Seeded links whose calibration declares a constellation: truly or not, and with any other fault on top."""

import math
from dataclasses import replace

import numpy as np

from tests.claim.kinds import KINDS, Kind
from tests.claim.links import draw_with
from tests.claim.oracle import Constellation
from tests.claim.truth import Discrete

DECLARATIONS = {}
# Each with a range of Va in which it can give a key.
CONSTELLATIONS = {
    "psk:4": (0.2, 0.8),
    "psk:8": (0.3, 1),
    "qam:16": (0.5, 2),
    "qam:16:0.085": (0.5, 2),
    "qam:64": (1, 3),
    "qam:64:0.07": (2, 6),
    "qam:256:0.03": (2, 10),
    "qam:1024:0.01": (3, 12),
}
SHAPED = [name for name in CONSTELLATIONS if name.count(":") == 2]


def constellation_of(name, va):
    family, order, *shaping = name.split(":")
    return getattr(Constellation, family)(int(order), va, *map(float, shaping))


def declaration(apply):
    traits = {"detection": "heterodyne", "direction": "reverse", "shuns": ("own_bound",)}
    DECLARATIONS[apply.__name__] = Kind(apply.__name__, apply, "modulation", **traits)
    return apply


def _declare(scene, names=tuple(CONSTELLATIONS)):
    scene.declared = scene.pick("declared", *names)
    scene.devices = replace(scene.devices, va=scene.strength("Va", *CONSTELLATIONS[scene.declared]))
    return constellation_of(scene.declared, scene.devices.va)


def _send(scene, constellation):
    points = scene.rng.choice(constellation.amplitudes, scene.size // 2, p=constellation.probabilities)
    scene.sent = points.view(float) * 2 / math.sqrt(constellation.va)
    scene.modulation = Discrete(constellation)
    if scene.pick("turned", False, True):
        scene.sent = scene.turned(scene.sent, scene.rng.uniform(0, 2 * np.pi))


@declaration
def as_declared(scene):
    _send(scene, _declare(scene))
    if scene.rng.random() < 0.3:
        scene.jitter = scene.strength("jitter", 1e-7, 3e-3)


@declaration
def other_shaping(scene):
    _declare(scene, SHAPED)
    _, order, shaping = scene.declared.split(":")
    factor = (1 + scene.strength("shaping off by", 3e-3, 1)) ** scene.pick("power", 1, -1)
    _send(scene, Constellation.qam(int(order), scene.devices.va, float(shaping) * factor))


@declaration
def outer_points_missing(scene):
    """As when the brightest symbols are excluded or never drawn, or a smaller constellation is sent."""
    declared = _declare(scene, SHAPED[1:])
    sizes = np.abs(declared.amplitudes).round(9)
    beyond = np.array([declared.probabilities[sizes >= size].sum() for size in sizes])
    kept = beyond > scene.strength("share", 1e-5, 0.1)
    _send(scene, Constellation.scaled(declared.amplitudes[kept], declared.probabilities[kept], declared.va))


@declaration
def uneven_points(scene):
    declared = _declare(scene)
    weights = np.exp(scene.strength("by", 3e-3, 0.5) * scene.dice.standard_normal(declared.amplitudes.size))
    weights *= declared.probabilities
    centred = declared.amplitudes - weights @ declared.amplitudes / weights.sum()
    _send(scene, Constellation.scaled(centred, weights, declared.va))


@declaration
def displaced_points(scene):
    """A modulator that compresses, in the light and in the file."""
    declared = _declare(scene)
    values = declared.amplitudes.view(float)
    limit = math.sqrt(declared.va) / 2 * scene.strength("saturates at deviations", 3, 50)
    _send(scene, Constellation.scaled(np.tanh(values / limit).view(complex), declared.probabilities, declared.va))


@declaration
def another_modulation(scene):
    """Gaussian, unless another constellation is picked."""
    declared = _declare(scene)
    others = [name for name in CONSTELLATIONS if name != scene.declared]
    if (name := scene.pick("sent", "gaussian", *others)) != "gaussian":
        _send(scene, constellation_of(name, declared.va))


def draw_declared(seed, samples=None, take=None):
    """Consecutive seeds take each false declaration in turn, and between them a true one with each other fault."""
    honest, *false = DECLARATIONS.values()
    faults = [kind for kind in KINDS.values() if kind.goes_with(honest) and kind.direction != "direct"]
    faults = [kind for kind in faults if kind.detection != "homodyne"]
    turn, place = divmod(seed, 3)
    chosen = [false[turn % len(false)]] if place == 0 else [honest, faults[(2 * turn + place - 1) % len(faults)]]
    return draw_with(seed, chosen, samples, take)


def draw_truly_declared(seed, samples=None, take=None):
    """A link that nothing is wrong with, and that cvrecon must not refuse."""
    others = [(), ("adc",), ("adc", "pilots"), ("random_exclusions",), ("unlike_quadratures",)][seed % 5]
    return draw_with(seed, [DECLARATIONS["as_declared"], *(KINDS[name] for name in others)], samples, take)
