"""The share of each node's CPU time that more cores cannot shorten, from the upload to the download. Linux only."""

import argparse
import os
import signal
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Scorecard, private_bytes, size
from benchmarks.sampler import Sample, read_samples
from tests.services.harness import ROOT, LocalPair
from tests.services.streams import HOMODYNE, close, equal_secret, fibre_pair

LOOP, PYTHON, STORE = "on the event loop", "holds Python's lock, on other threads", "under a lock of the store"
BATCH, SHARED = "on one thread for each batch", "shared out by frame or by piece"
SERIAL = (LOOP, PYTHON, STORE)
_FRAME_WORK = {"take_part", "advance", "_answer_frame", "frame_records"}


def kind_of(sample: Sample) -> str:
    """The first that fits."""
    functions = {frame.function for frame in sample.stack}
    if "run_forever" in functions:
        return LOOP
    if sample.holds_lock:
        return PYTHON
    if any(frame.file.endswith("store/database.py") and frame.function != "of" for frame in sample.stack):
        return STORE
    return SHARED if functions & _FRAME_WORK and "chained" not in functions else BATCH


def place_of(sample: Sample) -> str:
    """The innermost function that is ours, or for the event loop's own work the library's file."""
    for frame in sample.stack:
        if frame.function == "run_forever":
            return os.path.basename(sample.stack[0].file)
        if frame.file.startswith(str(ROOT)) and "site-packages" not in frame.file:
            return f"{os.path.relpath(frame.file, ROOT)} {frame.function}"
    return "a pool's own work"


def run_batches(pair: LocalPair, seeds: range, samples: int, gives: str) -> None:
    options = {"key": {}, "secret": HOMODYNE, "stream": HOMODYNE | {"stream": f"from{seeds[0]}"}}[gives]
    for batch_id in [pair.submit(fibre_pair(seed, samples), **options) for seed in seeds]:
        if (report := pair.ended(batch_id))["state"] != "done":
            sys.exit(f"a batch failed: {report['error']}")
        if gives != "stream":
            hers, his = (site.get(batch_id, f"/{gives}").raise_for_status().content for site in pair.sites)
            if hers != his or not hers:
                sys.exit(f"the {gives}s differ, or are empty")
    if gives == "stream":
        close(pair.alice, options["stream"])
        equal_secret(pair, options["stream"], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--samples", type=size, default="2^26", help="samples in a batch, from 10 km of fibre")
    parser.add_argument("--batches", type=int, default=1)
    parser.add_argument("--gives", choices=("key", "secret", "stream"), default="secret")
    parser.add_argument("--places", type=int, default=0, help="how many of the dearest places to list for each kind")
    options, card = parser.parse_args(), Scorecard()
    with TemporaryDirectory() as folder, TemporaryDirectory(dir="/dev/shm") as stacks, LocalPair(folder) as pair:
        files = [Path(stacks, site.role) for site in pair.sites]
        for site, file in zip(pair.sites, files, strict=True):
            site.command[2:3] = "benchmarks.sampler", str(file)
        run_batches(pair.start(), range(1), min(options.samples, 1 << 22), options.gives)
        time.sleep(2)  # for the collection of what loading and compiling have left
        for site in pair.sites:
            site.process.send_signal(signal.SIGUSR1)
        began = time.monotonic()
        run_batches(pair, range(1, 1 + options.batches), options.samples, options.gives)
        card.add("seconds by the clock", time.monotonic() - began, ".0f")
        sampled = [list(read_samples(file)) for file in files]
        memory = [private_bytes(site.process.pid) for site in pair.sites]
    for site, samples, held in zip(pair.sites, sampled, memory, strict=True):
        places = {kind: Counter[str]() for kind in (*SERIAL, BATCH, SHARED)}
        for sample in samples:
            places[kind_of(sample)][place_of(sample)] += sample.seconds
        total, name = sum(sample.seconds for sample in samples), site.role.title()
        card.add(f"{name}: CPU nanoseconds a sample", 1e9 * total / options.samples / options.batches, ".1f")
        for kind, seconds in places.items():
            card.add(f"  {kind}", seconds.total() / total, ".1%")
            for place, spent in seconds.most_common(options.places):
                print(f"    {spent / total:6.2%} {place}")
        card.add(
            f"{name}: serial, the first three", sum(places[k].total() for k in SERIAL) / total, ".1%", at_most=0.05
        )
        card.add(f"{name}: memory afterwards, without mapped files, MB", held / 1e6, ".0f")
    card.exit()


if __name__ == "__main__":
    main()
