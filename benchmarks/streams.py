"""Streams through two real nodes: the secret rate over a fibre, and memory and disk over many blocks. Linux only.

python -m benchmarks.streams                     # five fibres of 10 to 100 km: over an hour
python -m benchmarks.streams 25:64:2^20 ...      # KM:BATCHES:SAMPLES, each one block
python -m benchmarks.streams --endurance 2000    # so many short batches, in 8 blocks
"""

import argparse
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Scorecard, cpu_seconds, private_bytes, size
from common.node.site.files import size_of
from common.secret.optics import Devices, OpticalLink, fibre_transmittance
from cvrecon.lab.links import measured_rate, simulate_link
from tests.services.harness import LocalPair
from tests.services.streams import block, equal_secret

TARGETS = {"50:256:2^20": 0.014, "80:32:2^25": 0.002, "100:256:2^25": 0.0008}  # secret bits a symbol
CURVE = ("10:32:2^20", "25:64:2^20", *TARGETS)
EXCESS_NOISE = 0.01
IN_FLIGHT = 3
ENDURANCE_KM, ENDURANCE_SAMPLES, ENDURANCE_BLOCKS = 10, 1 << 16, 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("links", nargs="*", default=CURVE)
    parser.add_argument("--endurance", type=int, metavar="BATCHES")
    parser.add_argument("--workers", type=int, help="of each node")
    options, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as folder, LocalPair(folder) as pair:
        pair.start(**({"workers": options.workers} if options.workers else {}))
        if options.endurance:
            measure_endurance(pair, options.endurance, card)
        else:
            for seed, link in enumerate(options.links):
                measure_rate(pair, link, seed, card)
    card.exit()


def best_link(kilometres: float, samples: int) -> OpticalLink:
    def margin(link: OpticalLink) -> float:
        rate = measured_rate(link, samples)
        return rate.margin if rate else -np.inf

    devices = (Devices(va=va / 4, eta=0.6, electronic_noise=0.05, detection="homodyne") for va in range(4, 161))
    return max((each.across(fibre_transmittance(kilometres), EXCESS_NOISE) for each in devices), key=margin)


def send(
    pair: LocalPair, stream: str, link: OpticalLink, seeds: range, samples: int, per_block: int
) -> Iterator[dict[str, Any]]:
    """Makes each batch as it is sent, and yields the reports."""
    sent: deque[str] = deque()
    for seed in seeds:
        sides, calibration = simulate_link(link, samples, seed)
        terms = {"stream": stream, "block_samples": per_block * samples, **calibration.model_dump()}
        sent.append(pair.submit(sides, f"{stream}-{seed}", **terms))
        while len(sent) > (0 if seed == seeds[-1] else IN_FLIGHT - 1):
            while pair.bob.report(sent[0], 60)["state"] not in ("done", "failed"):
                pass
            yield pair.ended(sent.popleft())


def measure_rate(pair: LocalPair, text: str, seed: int, card: Scorecard) -> None:
    kilometres, batches, samples = map(size, text.split(":"))
    link, stream = best_link(kilometres, batches * samples), f"link{seed}"
    before = sum(cpu_seconds(site.process.pid) for site in pair.sites)
    seeds = range(seed * 10**6, seed * 10**6 + batches)
    efficiency = np.mean([each["efficiency"] or 0 for each in send(pair, stream, link, seeds, samples, batches)])
    report = ended(pair, stream, 0)
    speed = batches * samples / (sum(cpu_seconds(site.process.pid) for site in pair.sites) - before)
    print(
        f"{kilometres} km, {batches} batches of {samples:,}: Va {link.va:g}, efficiency {efficiency:.2%}, "
        f"{report['secret_bits']:,} bits, {speed / 1e6:.2f} M samples per CPU-second of both nodes"
    )
    card.add("  secret bits a symbol", report["secret_bits"] / (batches * samples), ".5f", at_least=TARGETS.get(text))


def ended(pair: LocalPair, stream: str, number: int) -> dict[str, Any]:
    while block(pair.bob, stream, number, 60)["state"] not in ("done", "failed"):
        pass
    report: dict[str, Any] = equal_secret(pair, stream, number)[0]
    return report


def measure_endurance(pair: LocalPair, batches: int, card: Scorecard) -> None:
    """Each block's secret is fetched and deleted, as by an application."""
    per_block, rows = batches // ENDURANCE_BLOCKS, []
    link = best_link(ENDURANCE_KM, per_block * ENDURANCE_SAMPLES)
    gauges: dict[str, Callable[[Any], int]] = {
        "memory": lambda site: private_bytes(site.process.pid),
        "files": lambda site: sum(path.stat().st_size for path in site.state.glob("results/*/[klp]*")),
        "ledger": lambda site: (site.state / "ledger.sqlite").stat().st_size,
    }
    lost = 0
    for number in range(ENDURANCE_BLOCKS):
        seeds = range(number * per_block, (number + 1) * per_block)
        for index, report in enumerate(send(pair, "link", link, seeds, ENDURANCE_SAMPLES, per_block)):
            lost += report["state"] != "done"
            if index == per_block - 2 * IN_FLIGHT:  # near the block's fullest
                rows.append([[gauge(site) for gauge in gauges.values()] for site in pair.sites])
        lost += not ended(pair, "link", number)["secret_bits"]
        for site in pair.sites:
            site.http.delete(f"/v1/streams/link/blocks/{number}").raise_for_status()
    card.add(f"batches or secrets lost, of {ENDURANCE_BLOCKS * per_block} and {ENDURANCE_BLOCKS}", lost, "d", at_most=0)
    for site, (memory, files, ledger) in zip(pair.sites, np.transpose(rows, (1, 2, 0)), strict=True):
        name = site.role.title()
        card.add(f"{name}: memory without mapped files, MB", memory.max() / 1e6, ".0f")
        card.add(f"{name}: memory, last block over second", memory[-1] / memory[1], ".2f", at_most=1.1)
        card.add(f"{name}: the open block, bits a sample", 8 * files.max() / per_block / ENDURANCE_SAMPLES, ".2f")
        card.add(f"{name}: its files, last block over second", files[-1] / files[1], ".2f", at_most=1.1)
        card.add(f"{name}: bytes of files left at the end", size_of(site.state / "results"), "d", at_most=0)
        growth = (ledger[-1] - ledger[0]) / (ENDURANCE_BLOCKS - 1) / per_block
        card.add(f"{name}: the ledger's growth, kB a batch", growth / 1e3, ".1f")


if __name__ == "__main__":
    main()
