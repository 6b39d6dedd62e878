"""Fibre links under cvrecon's measured efficiency: their key rates, and what their two sites would record."""

import bisect
import json
import math
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np

from common.model.batch import MIN_SAMPLES
from common.model.calibration import Calibration, Detection
from common.model.errors import InputError
from common.model.modulation import GAUSSIAN
from common.secret.optics import Devices, OpticalLink, fibre_transmittance
from common.secret.rate import KeyRate, key_rate
from common.signal.points import Points
from cvrecon.simulation import Pair, simulate, simulate_chunks

DEMO_EXCESS_NOISE = 0.005
DEMO_BATCHES = tuple(1 << power for power in range(20, 24))
_DEMO_VARIANCES = np.geomspace(1, 40, 33).round(1).tolist()
_FAINT_VARIANCES = np.geomspace(0.1, 0.9, 20).round(2).tolist()  # a small constellation needs them
_DEMO_EFFICIENCY_MARGIN = 0.035  # a short batch falls below the measured efficiency
_DEMO_BAD_LUCK = 3  # standard errors by which its noise may seem higher than it is
_DEMO_SECRET_BITS = 4096
_PLOTTED_KILOMETRES = np.arange(0, 300.1, 0.5)
_LEAST_PLOTTED_RATE = 1e-5


@cache
def _measurements() -> tuple[list[float], list[float]]:
    """The file is the output of `cvrecon bench --json`; docs/secrets.md has the command."""
    rows = json.loads(files("cvrecon.lab").joinpath("efficiency.json").read_text())
    points = sorted((row["snr"], row["efficiency"]) for row in rows if row["efficiency"])
    return [snr for snr, _ in points], [efficiency for _, efficiency in points]


def measured_efficiency(snr: float) -> float | None:
    """Interpolated over log SNR. None below the lowest SNR that was measured."""
    snrs, efficiencies = _measurements()
    return float(np.interp(math.log(snr), np.log(snrs), efficiencies)) if snr >= snrs[0] else None


def measured_rate(link: OpticalLink, samples: int | None, margin: float = 0.0) -> KeyRate | None:
    efficiency = measured_efficiency(link.snr)
    return None if efficiency is None else key_rate(link, efficiency - margin, samples)


def plot_against_distance(link: OpticalLink, beta: float | None, samples: int | None, file: Path) -> None:
    """The rates of this link's devices and excess noise over other lengths of fibre."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    formats = figure.canvas.get_supported_filetypes().keys() - {"pgf"}
    if file.suffix[1:].lower() not in formats:
        raise InputError(f"{file}: --plot needs a name that ends in .png, .svg or .pdf", "invalid_option")
    axes = figure.subplots()
    links = [link.across(fibre_transmittance(length), link.excess_noise) for length in _PLOTTED_KILOMETRES]
    farthest = 10.0
    for label, style, rates in _curves(links, beta, samples):
        values = np.array([rate.key_rate if rate else 0.0 for rate in rates])
        shown = values >= _LEAST_PLOTTED_RATE
        axes.plot(
            _PLOTTED_KILOMETRES,
            np.where(shown, values, np.nan),
            style,
            label=label if shown.any() else f"{label}: no key",
        )
        farthest = max(farthest, 1.05 * _PLOTTED_KILOMETRES[shown].max(initial=0))
    axes.set(xlim=(0, farthest), ylim=(_LEAST_PLOTTED_RATE, 10), yscale="log")
    axes.set(xlabel="fibre at 0.2 dB/km (km)", ylabel="secret bits per symbol")
    axes.set_title(
        f"{_modulation_of(link)}{link.detection}, {link.direction}: Va {link.va:g}, "
        f"excess noise {link.excess_noise:g}, eta {link.eta:g}, electronic noise {link.electronic_noise:g}",
        fontsize="medium",
    )
    axes.grid(alpha=0.3)
    axes.legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=130)


def _curves(
    links: list[OpticalLink], beta: float | None, samples: int | None
) -> Iterator[tuple[str, str, list[KeyRate | None]]]:
    if beta is not None:
        yield f"asymptotic, beta {beta:g}", "k:", [key_rate(link, beta) for link in links]
    yield "asymptotic, measured efficiency", "-", [measured_rate(link, None) for link in links]
    for size in [1 << 24, 1 << 30] if samples is None else [samples]:
        yield f"{size:,} samples, measured efficiency", "--", [measured_rate(link, size) for link in links]


def candidate_links(
    kilometres: float,
    detection: Detection = "homodyne",
    excess_noise: float = DEMO_EXCESS_NOISE,
    va: float | None = None,
    modulation: str = GAUSSIAN,
) -> list[OpticalLink]:
    """The simulated devices over this fibre, under each Va that is worth trying, unless that is given."""
    if not 0 <= kilometres <= 1000:
        raise InputError(f"--distance-km must lie between 0 and 1000, not {kilometres}", "invalid_option")
    if not 0 <= excess_noise <= 1e4:
        raise InputError(f"--excess-noise must lie between 0 and 10000, not {excess_noise}", "invalid_option")
    variances = _DEMO_VARIANCES if modulation == GAUSSIAN else _FAINT_VARIANCES + _DEMO_VARIANCES
    devices = (
        Devices.checked(va=each, eta=0.6, electronic_noise=0.05, detection=detection, modulation=modulation)
        for each in (variances if va is None else [va])
    )
    return [each.across(fibre_transmittance(kilometres), excess_noise) for each in devices]


def link_at(snr: float) -> OpticalLink:
    """The simulated devices over 10 km, under the modulation that gives this SNR."""
    (unit,) = candidate_links(10, va=1)
    return candidate_links(10, va=snr / unit.snr)[0]


def best_link(candidates: list[OpticalLink], samples: int) -> tuple[OpticalLink, bool]:
    """The one that gives most secret from so many samples, and whether it safely gives one."""
    rates = [measured_rate(_unlucky(link, samples), samples, _DEMO_EFFICIENCY_MARGIN) for link in candidates]
    margins = [rate.margin if rate else -math.inf for rate in rates]
    link = candidates[int(np.argmax(margins))]
    return link, max(margins) * samples / link.samples_per_symbol >= _DEMO_SECRET_BITS


def plan_batch(candidates: list[OpticalLink]) -> tuple[OpticalLink, int] | None:
    """The shortest batch that safely gives a secret by itself, if one of DEMO_BATCHES does."""
    for size in DEMO_BATCHES:
        link, is_safe = best_link(candidates, size)
        if is_safe:
            return link, size
    return None


def plan_block(candidates: list[OpticalLink], batch_samples: int, most_samples: int) -> tuple[OpticalLink, int] | None:
    """The fewest batches that safely give a secret together, if those are not too many."""
    counts = range(-(-MIN_SAMPLES // batch_samples), most_samples // batch_samples + 1)
    first = bisect.bisect_left(counts, True, key=lambda count: best_link(candidates, count * batch_samples)[1])
    return (best_link(candidates, counts[first] * batch_samples)[0], counts[first]) if first < len(counts) else None


def describe(link: OpticalLink) -> str:
    return (
        f"transmittance {link.transmittance:.3f}, excess noise {link.excess_noise:g}, Va {link.va:g}, "
        f"eta {link.eta:g}, electronic noise {link.electronic_noise:g}, {_modulation_of(link)}{link.detection}. "
        "Reconciliation is reverse, so Alice's node is at the receiver."
    )


def _modulation_of(link: OpticalLink) -> str:
    return "" if link.modulation == GAUSSIAN else f"{link.modulation}, "


def _unlucky(link: OpticalLink, samples: int) -> OpticalLink:
    """With xi raised by 3 standard errors, each D v sqrt(2 / samples) / (eta T) for the receiver's noise v."""
    error = (
        link.samples_per_symbol * link.noise_variance * math.sqrt(2 / max(samples, 1)) / (link.eta * link.transmittance)
    )
    return link.across(link.transmittance, link.excess_noise + _DEMO_BAD_LUCK * error)


def simulate_link(link: OpticalLink, samples: int, seed: int) -> tuple[Pair, Calibration]:
    """Alice's and Bob's samples in shot-noise units. In reverse reconciliation, hers are the receiver's."""
    states = link.states
    sent, received = (
        _send_points(states.points, link.snr, samples, seed) if states else simulate(link.snr, samples, seed)
    )
    sent *= math.sqrt(link.va)
    received *= math.sqrt(link.signal_variance)
    calibration = Calibration(shot_noise=1.0, **link.model_dump(include=set(Devices.model_fields)))
    return (received, sent) if link.direction == "reverse" else (sent, received), calibration


def _send_points(points: Points, snr: float, samples: int, seed: int) -> Pair:
    """As `simulate`, with the same noise, and with these points in place of the Gaussian samples."""
    pieces, random, start = simulate_chunks(snr, samples, seed), np.random.default_rng(seed), 0
    sent, received = np.empty(samples, np.float32), np.empty(samples, np.float32)
    for gaussian, noisy in pieces:
        span = slice(start, start := start + len(gaussian))
        sent[span] = random.choice(points.values, len(gaussian) // 2, p=points.probabilities).view(np.float64)
        received[span] = noisy - gaussian + sent[span]
    return sent, received
