"""Draw the paper's figures from our own quantizers, codes and decoder."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from common.schemes.paper.intervals import interval_labels
from common.schemes.paper.rows import DISCLOSED_LEVELS, FRAME_SAMPLES, paper_rows
from cvrecon.lab import exit_charts
from cvrecon.lab.bicm import decode_block, gaussian_code
from cvrecon.lab.blocks import draw_block
from cvrecon.lab.information import analyse, capacity
from cvrecon.lab.measurements import STEPS_PER_SNR, measure_methods
from cvrecon.lab.progress import Progress
from cvrecon.lab.published import BICM_RATE, EXAMPLE, ROWS, SEC_INTERVALS
from cvrecon.lab.quantizers import best_quantizer, best_sec_quantizer

_PRIORS = np.linspace(0, 1, 21)
_TRAJECTORY_BLOCKS = 10
_SETTING = f"SNR {EXAMPLE.snr:g}, {EXAMPLE.intervals} intervals"


def information_by_level(_: np.random.Generator) -> Figure:
    figure, panels = _figure(2)
    decibels = np.linspace(-10, 25, 36)
    snrs = 2 * 10 ** (decibels / 10)
    for axes, labelling in zip(panels, ("binary", "antibinary"), strict=True):
        analyses = [analyse(best_quantizer(EXAMPLE.intervals, snr), snr, labelling) for snr in snrs]
        by_level = np.array([[level.mutual_information for level in analysis.levels] for analysis in analyses])
        axes.plot(decibels, by_level, label=[f"level {level}" for level in range(by_level.shape[1])])
        axes.plot(decibels, by_level.sum(1), "k", label=r"sum: $I(\hat X;Y)$")
        axes.plot(decibels, [capacity(snr) for snr in snrs], "k:", label="$I(X;Y)$")
        axes.set(xlabel=r"normalised SNR $\Sigma^2/2\sigma^2$ (dB)", ylabel="bits per sample", ylim=(0, 2))
        axes.set(title=f"Mutual information by level: {labelling} labels, {EXAMPLE.intervals} intervals")
        axes.legend(loc="upper left")
    return figure


def code_curves(rng: np.random.Generator) -> Figure:
    figure, (axes,) = _figure(1)
    codes = [row.code(DISCLOSED_LEVELS, FRAME_SAMPLES) for row in paper_rows()]
    for code in [*codes, paper_rows()[1].code(DISCLOSED_LEVELS + 1, FRAME_SAMPLES)]:
        rate = 1 - code.leak / code.length
        priors = _priors_around(rate)
        (line,) = axes.plot(priors, exit_charts.code_curve(code, priors, rng), label=f"rate {rate:.2f}")
        axes.axvline(rate, color=line.get_color(), linestyle=":", linewidth=0.8)
    axes.set(xlabel="a-priori information $I_A$ (dotted: an ideal code)", ylabel="extrinsic information $I_E$")
    axes.set(title=f"The paper profile's codes after {exit_charts.ITERATIONS} iterations")
    axes.legend(loc="center", bbox_to_anchor=(0.6, 0.5))
    return figure


def trajectory_chart(rng: np.random.Generator) -> Figure:
    figure, (whole, demappers) = _figure(2)
    row, low, high = paper_rows()[1], DISCLOSED_LEVELS, DISCLOSED_LEVELS + 1
    block, priors = (
        exit_charts.row_block(row, rng),
        np.union1d(_PRIORS, [*np.linspace(0, 0.04, 5), *np.linspace(0.76, 0.89, 14)]),
    )
    low_in, low_out = exit_charts.level_curves(row, block, low, high, priors, rng)
    high_in, high_out = exit_charts.level_curves(row, block, high, low, priors, rng)
    rounds = exit_charts.mean_trajectory(row, _TRAJECTORY_BLOCKS, rng)
    measured = f"measured, mean of {_TRAJECTORY_BLOCKS} blocks"
    whole.plot(low_out, priors, label=f"level {low}: demapper and rate-{row.rates[0]} code")
    whole.plot(priors, high_out, label=f"level {high}: demapper and rate-{row.rates[1]} code")
    whole.step([0, *rounds[:, 1]], [0, *rounds[:, 3]], "k.-", where="post", linewidth=1, label=measured)
    whole.set(xlabel=f"extrinsic information on level {low}", ylabel=f"extrinsic information on level {high}")
    whole.set(title=f"Decoding trajectory: {_SETTING}")
    whole.legend(loc="upper left")
    demappers.plot(priors, low_in, label=f"level {low}")
    demappers.plot(priors, high_in, label=f"level {high}")
    demappers.plot([0, *rounds[:-1, 3], *rounds[:, 1]], [*rounds[:, 0], *rounds[:, 2]], "k.", label=measured)
    for rate, colour in zip(row.rates, ("C0", "C1"), strict=True):
        demappers.axhline(rate, color=colour, linestyle=":", label=f"rate {rate}")
    demappers.set(xlabel="a-priori information on the other level", ylabel="information out of the demapper")
    demappers.set(title="The demappers alone", ylim=(0, 1))
    demappers.legend(loc="lower right", ncols=2)
    return figure


def bicm_chart(rng: np.random.Generator) -> Figure:
    figure, (axes,) = _figure(1)
    quantizer = best_quantizer(EXAMPLE.intervals, EXAMPLE.snr)
    labellings = {name: interval_labels(quantizer.intervals, name) for name in ("gray", "binary")}
    labellings["random"] = rng.permutation(quantizer.intervals)
    for name, labels in labellings.items():
        block = draw_block(quantizer, labels, EXAMPLE.snr, FRAME_SAMPLES, rng)
        axes.plot(_PRIORS, exit_charts.bicm_demapper_curve(block, _PRIORS, rng), label=f"demapper, {name} labels")
    code, priors = gaussian_code(BICM_RATE, FRAME_SAMPLES), _priors_around(BICM_RATE)
    axes.plot(exit_charts.code_curve(code, priors, rng), priors, label=f"code of rate {BICM_RATE}")
    block = draw_block(quantizer, labellings["gray"], EXAMPLE.snr, FRAME_SAMPLES // quantizer.levels, rng)
    demapped, decoded = zip(*decode_block(block, code).trajectory, strict=True)
    axes.step([0, *decoded], [0, *demapped], "k", where="pre", linewidth=1, label="measured, gray labels")
    axes.set(xlabel="information from the decoder to the demapper", ylabel="from the demapper to the decoder")
    axes.set(title=f"BICM: {_SETTING}", ylim=(0, 0.8))
    axes.legend(loc="upper left")
    return figure


def efficiency_chart(blocks: int, seed: int, progress: Progress) -> Figure:
    figure, (axes,) = _figure(1, width=8.5)
    snrs, grid = [row.snr for row in ROWS], np.geomspace(ROWS[0].snr, ROWS[-1].snr, 7)
    measured = [measure_methods(snr, blocks, seed, progress) for snr in snrs]
    progress("the bounds on efficiency")
    gray = [analyse(best_quantizer(EXAMPLE.intervals, snr), snr, "gray") for snr in grid]
    bounds = {
        "MLC/MSD, ideal codes, 32 intervals": (
            "C0",
            [analyse(best_quantizer(SEC_INTERVALS, s), s).mlc_efficiency for s in grid],
        ),
        "SEC, ideal codes": ("C1", [analyse(best_sec_quantizer(SEC_INTERVALS, s), s).sec_efficiency for s in grid]),
        "BICM, upper bound": ("C2", [analysis.bicm_efficiency(analysis.bicm_rate_high) for analysis in gray]),
    }
    for label, (colour, efficiencies) in bounds.items():
        axes.plot(grid, 100 * np.array(efficiencies), ":", color=colour, label=label)
    for name, style, label in (
        ("default", "C3o-", "default profile"),
        ("mlc", "C0o-", "MLC/MSD, paper profile"),
        ("sec_ldpc", "C1o-", "SEC, one-way LDPC"),
        ("sec_cascade_one_way", "C5s-", "SEC, Cascade counted one way"),
        ("sec_cascade_both_ways", "C5v--", "SEC, Cascade counted both ways"),
        ("bicm", "C2o-", "BICM, Gray labels"),
    ):
        # A method that lost a block has not reached its efficiency, and gets no point.
        points = [m[name]["efficiency"] if m[name]["corrected"] == m[name]["blocks"] else np.nan for m in measured]
        axes.plot(snrs, 100 * np.array(points), style, markersize=4, linewidth=1.2, label=label)
    axes.plot(snrs, [float(row.mlc) for row in ROWS], "kx", markersize=8, label="MLC/MSD as published")
    axes.set(xscale="log", xlabel="SNR", ylabel="efficiency (%)", title="Efficiency against SNR", ylim=(0, 103))
    axes.set_xticks(snrs, [f"{snr:g}" for snr in snrs])
    axes.minorticks_off()
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


_CHARTS: dict[str, Callable[[np.random.Generator], Figure]] = {
    "information_by_level": information_by_level,
    "code_transfer_curves": code_curves,
    "trajectory": trajectory_chart,
    "bicm": bicm_chart,
}
STEPS = len(_CHARTS) + STEPS_PER_SNR * len(ROWS) + 1  # calls of `progress` by `draw_figures`


def draw_figures(folder: Path, blocks: int, seed: int, progress: Progress) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, draw in _CHARTS.items():
        progress(f"{name}.png")
        paths.append(_save(draw(np.random.default_rng(seed)), folder / f"{name}.png"))
    return [*paths, _save(efficiency_chart(blocks, seed, progress), folder / "efficiency.png")]


def _priors_around(rate: float) -> np.ndarray:
    """Closer together where a code of this rate starts to decode."""
    return np.union1d(_PRIORS, np.linspace(rate - 0.02, rate + 0.05, 15))


def _figure(panels: int, width: float = 6) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * panels, 4.4), layout="constrained")
    all_axes = [figure.add_subplot(1, panels, index + 1) for index in range(panels)]
    for axes in all_axes:
        axes.grid(alpha=0.3)
    return figure, all_axes


def _save(figure: Figure, path: Path) -> Path:
    figure.savefig(path, dpi=90)
    return path
