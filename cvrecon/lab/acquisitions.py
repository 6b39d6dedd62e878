"""What the two sites of a fibre link record, one acquisition after another."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from common.model.batch import MIN_SAMPLES
from common.model.calibration import Calibration
from common.model.errors import InputError
from common.node.site.files import replacing
from common.secret.optics import OpticalLink
from cvrecon.lab.links import simulate_link

SHOT_NOISE_STEP, PHASE_STEP = 0.01, 0.2
_SHOT_NOISE_MEMORY = 0.98  # it wanders about its start, and does not run off


@dataclass(frozen=True)
class Recorded:
    """Alice is at the receiver. Heterodyne detection gives complex entries."""

    id: str
    alice: NDArray[np.float32 | np.complex64]
    bob: NDArray[np.float32 | np.complex64]
    calibration: Calibration


def record_link(
    link: OpticalLink, samples: int, seed: int, shot_noise_step: float = SHOT_NOISE_STEP, phase_step: float = PHASE_STEP
) -> Iterator[Recorded]:
    """Without end. From batch to batch, ln(shot noise) and the phase take Gaussian steps of these deviations.

    Each calibration has its batch's true shot noise. A homodyne receiver is locked to the phase, so that has no drift.
    """
    if not (0 <= shot_noise_step <= 1 and 0 <= phase_step <= math.tau):
        raise InputError(
            "--shot-noise-step must lie between 0 and 1, and --phase-step between 0 and 2 pi", "invalid_option"
        )
    if samples < MIN_SAMPLES or samples % link.samples_per_symbol:
        rule = f"at least {MIN_SAMPLES:,}, and even under heterodyne detection"
        raise InputError(f"samples must be {rule}, not {samples:,}", "invalid_option")
    if seed < 0:
        raise InputError(f"seed must not be negative, not {seed}", "invalid_option")
    random, log_shot_noise, phase = np.random.default_rng(seed), 0.0, 0.0
    for number in itertools.count(1):
        (received, sent), calibration = simulate_link(link, samples, int(random.integers(1 << 63)))
        shot_noise = math.exp(log_shot_noise)
        received *= math.sqrt(shot_noise)
        if link.detection == "heterodyne":
            received, sent = received.view(np.complex64), sent.view(np.complex64)
            received *= np.complex64(np.exp(1j * phase))
        # An id is used once on a link, so another seed gives other ids.
        yield Recorded(
            f"run{seed}-{number:05d}", received, sent, calibration.model_copy(update={"shot_noise": shot_noise})
        )
        log_shot_noise = _SHOT_NOISE_MEMORY * log_shot_noise + random.normal(0, shot_noise_step)
        phase += random.normal(0, phase_step)


def write_recorded(batch: Recorded, alice_folder: Path, bob_folder: Path) -> None:
    """As a lab should: the side file first, and each file under a hidden name until it is whole."""
    calibration = "".join(f"{key} = {value!r}\n" for key, value in batch.calibration.model_dump().items())
    for folder, values in ((alice_folder, batch.alice), (bob_folder, batch.bob)):
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / f"{batch.id}.calibration.toml") as file:
            file.write(calibration.encode())
        with replacing(folder / f"{batch.id}.npy") as file:
            np.save(file, values)
