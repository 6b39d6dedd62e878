"""Fibre links under cvrecon's measured efficiency: their key rates, and what their two sites would record."""

import json
import math
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np

from common.model.calibration import Calibration
from common.model.errors import InputError
from common.secret.optics import Devices, OpticalLink, fibre_transmittance
from common.secret.rate import KeyRate, key_rate
from cvrecon.simulation import Pair, simulate

DEMO_EXCESS_NOISE = 0.005
DEMO_BATCHES = tuple(1 << power for power in range(20, 27))
_DEMO_VARIANCES = np.geomspace(1, 40, 33).round(1).tolist()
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
        f"{link.detection}, {link.direction}: Va {link.va:g}, excess noise {link.excess_noise:g}, "
        f"eta {link.eta:g}, electronic noise {link.electronic_noise:g}",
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


def plan_demo_link(kilometres: float, samples: int | None) -> tuple[OpticalLink, int]:
    """The modulation that gives most secret, and the shortest batch that safely gives one, unless that is given."""
    if not 0 <= kilometres <= 1000:
        raise InputError(f"--distance-km must lie between 0 and 1000, not {kilometres}", "invalid_option")
    channel = fibre_transmittance(kilometres), DEMO_EXCESS_NOISE
    links = [
        Devices(va=va, eta=0.6, electronic_noise=0.05, detection="homodyne").across(*channel) for va in _DEMO_VARIANCES
    ]
    for size in DEMO_BATCHES if samples is None else [samples]:
        rates = [measured_rate(_unlucky(link, size), size, _DEMO_EFFICIENCY_MARGIN) for link in links]
        margins = [rate.margin if rate else -math.inf for rate in rates]
        if samples is not None or max(margins) * size >= _DEMO_SECRET_BITS:
            return links[int(np.argmax(margins))], size
    raise InputError(
        f"--distance-km {kilometres:g}: a secret needs more than the demo's {DEMO_BATCHES[-1]:,} samples; "
        "`cvrecon keyrate --samples` shows how many",
        "invalid_option",
    )


def _unlucky(link: OpticalLink, samples: int) -> OpticalLink:
    """With xi raised by 3 standard errors, each v sqrt(2 / samples) / (eta T) for a homodyne receiver's noise v."""
    error = link.noise_variance * math.sqrt(2 / max(samples, 1)) / (link.eta * link.transmittance)
    return link.across(link.transmittance, link.excess_noise + _DEMO_BAD_LUCK * error)


def simulate_link(link: OpticalLink, samples: int, seed: int) -> tuple[Pair, Calibration]:
    """Alice's and Bob's samples in shot-noise units. In reverse reconciliation, hers are the receiver's."""
    sent, received = simulate(link.snr, samples, seed)
    sent *= math.sqrt(link.va)
    received *= math.sqrt(link.signal_variance)
    calibration = Calibration(shot_noise=1.0, **link.model_dump(include=set(Devices.model_fields)))
    return (received, sent) if link.direction == "reverse" else (sent, received), calibration
