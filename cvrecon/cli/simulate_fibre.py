"""`cvrecon simulate --distance-km`: the two sites' folders."""

import itertools
import json
import sys
from pathlib import Path

from common.model.calibration import Detection
from common.model.errors import InputError
from common.model.modulation import GAUSSIAN
from common.model.options import MAX_BLOCK_SAMPLES
from cvrecon.cli.display import progress_bar
from cvrecon.lab import acquisitions, links

EXCESS_NOISE = 0.01
MOST_DEFAULT_SAMPLES = 1 << 28  # two gigabytes of files


def simulate_fibre(
    out: Path,
    kilometres: float,
    samples: int,
    seed: int,
    as_json: bool,
    batches: int | None = None,
    detection: Detection = "heterodyne",
    modulation: str = GAUSSIAN,
    va: float | None = None,
    excess_noise: float = EXCESS_NOISE,
    shot_noise_step: float = acquisitions.SHOT_NOISE_STEP,
    phase_step: float = acquisitions.PHASE_STEP,
) -> None:
    candidates = links.candidate_links(kilometres, detection, excess_noise, va, modulation)
    safe = links.plan_block(candidates, max(samples, 1), MAX_BLOCK_SAMPLES)
    if batches is None:
        if safe is None or safe[1] * samples > max(MOST_DEFAULT_SAMPLES, samples):
            need = f"needs about {safe[1]:,} batches of {samples:,} samples" if safe else "is out of reach"
            raise InputError(f"at {kilometres:g} km a secret {need}; say with --batches how many to write")
        batches = safe[1]
    link = safe[0] if safe else links.best_link(candidates, MAX_BLOCK_SAMPLES)[0]
    recorded = acquisitions.record_link(link, samples, seed, shot_noise_step, phase_step)
    alice, bob = out / "alice", out / "bob"
    with progress_bar(sys.stderr.isatty(), "batches", "Writing") as move:
        for count, batch in enumerate(itertools.islice(recorded, batches), 1):
            try:
                acquisitions.write_recorded(batch, alice, bob)
            except OSError as error:
                raise InputError(f"{out}: cannot be written: {error.strerror}", "unwritable_output") from None
            move(count, batches)
    if as_json:
        facts = {"alice": str(alice), "bob": str(bob), "batches": batches, "samples": samples, "snr": link.snr}
        facts |= {"mutual_information": link.mutual_information / link.samples_per_symbol, "link": link.model_dump()}
        print(json.dumps(facts | {"safe_block_samples": safe and safe[1] * samples}, indent=2))
        return
    print(f"Wrote {batches:,} batches of {samples:,} samples, each with its calibration, to {alice} and {bob}")
    print(f"Over {kilometres:g} km: {links.describe(link)}")
    print(
        f"A block of {safe[1] * samples:,} samples safely gives a secret." if safe else "No block is sure of a secret."
    )
