"""Runs in QOSST's environment: simulated optics behind its hardware interfaces, and its two ends.

    python qosst_lab.py transmitter|receiver URL SITE

The working folder has `qosst.toml` and `link.json`. The fibre is a file in it.
"""

import json
import sys
from pathlib import Path

import numpy as np
from cvrecon_qosst import Stream, attach_transmitter, send_frame
from qosst_hal.adc import FakeADC
from qosst_hal.dac import FakeDAC
from qosst_hal.powermeter import FakePowerMeter
from qosst_hal.switch import FakeSwitch

LINK = json.loads(Path("link.json").read_text())
SAMPLES_A_SYMBOL, SYMBOL_RATE = 5, 100e6
PHOTON_JOULES = 6.62607015e-34 * 299_792_458 / 1550e-9


class Modulator(FakeDAC):
    """Its light is in units in which the mean square is the number of photons in a symbol."""

    light, frame, is_looping = None, -1, False

    def __init__(self):
        super().__init__("", [])

    def set_emission_parameters(self, repeat, **_):
        self.is_looping = repeat == 0  # for the power meter

    def start_emission(self):
        self.frame += not self.is_looping
        photons, variance = LINK["frames"][self.frame]["va"] / 2, LINK["variance"]
        Modulator.light = (self.data[0] + 1j * self.data[1]) * np.sqrt(photons * SAMPLES_A_SYMBOL / (2 * variance))
        if not self.is_looping:
            np.save("fibre.npy", Modulator.light)

    def stop_emission(self):
        Modulator.light = None


class Monitor(FakePowerMeter):
    def read(self):
        light = Modulator.light
        return 0 if light is None else np.vdot(light, light).real / len(light) * PHOTON_JOULES * SYMBOL_RATE


class Shutter(FakeSwitch):
    is_open = True

    def set_state(self, state):
        Shutter.is_open = state == 1


class Detector(FakeADC):
    """One balanced detector beating at a radio frequency. The oscillator's power sets the shot noise."""

    shot_noise = 0.0
    generator = np.random.default_rng(2)

    def get_data(self):
        passed, noise = LINK["eta"] * LINK["transmittance"], self.shot_noise + LINK["electronic_variance"]
        if not (self.shot_noise and Shutter.is_open):
            symbols = 1_000_000 if self.shot_noise else 100_000
            return [self.generator.normal(0, np.sqrt(2 * noise), symbols * SAMPLES_A_SYMBOL)]
        light = np.load("fibre.npy") * np.exp(1j * LINK["phase"])
        noise += self.shot_noise * passed * LINK["excess_noise"] / 2
        signal = np.sqrt(8 * self.shot_noise * passed / SAMPLES_A_SYMBOL) * light.real
        return [signal + self.generator.normal(0, np.sqrt(2 * noise), len(light))]


def transmitter(stream):
    from qosst_alice.alice import QOSSTAlice

    alice = QOSSTAlice("qosst.toml")
    attach_transmitter(alice, stream)
    alice.socket.host_socket.listen()
    Path("listening").touch()
    alice.start()


def receiver(stream):
    from qosst_bob.bob import Bob

    bob = Bob("qosst.toml")
    bob.open_hardware()
    bob.get_electronic_noise_data()
    assert bob.connect() and bob.identification()
    for frame in LINK["frames"]:
        Detector.shot_noise = frame["shot_noise"]
        assert bob.initialization()
        bob.get_electronic_shot_noise_data()
        assert bob.quantum_information_exchange() and bob.dsp()
        batch_id = send_frame(bob, stream)
        bob.parameters_estimation()  # on so few symbols, its verdict is chance
        print(json.dumps({"id": batch_id, "disclosed": len(bob.indices), "transmittance": bob.transmittance}))
    bob.close()


if __name__ == "__main__":
    import qosst_lab  # QOSST loads the devices from there, and not from __main__

    np.random.seed(1)  # QOSST draws from it
    getattr(qosst_lab, sys.argv[1])(Stream(*sys.argv[2:], block_samples=LINK["block_samples"]))
