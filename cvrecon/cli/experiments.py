"""The paper's tools under `cvrecon lab`, one at a time and in any setting."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from common.model.errors import InputError
from common.schemes.paper.intervals import LABELLINGS, interval_labels
from cvrecon.cli.display import percent, say, table
from cvrecon.cli.paper import AsJson, Blocks, Seed, counted_steps
from cvrecon.lab.published import BICM_RATE, EXAMPLE, ROWS, SEC_INTERVALS

Snr = Annotated[float, typer.Option(help="Linear, not in dB.")]
Intervals = Annotated[int, typer.Option(help="How many intervals the quantizer has; even.")]
Labelling = Annotated[str, typer.Option(metavar="|".join(LABELLINGS), help="How intervals map to bits.")]
Rate = Annotated[float, typer.Option(help="The code's rate, between 0 and 1.")]


def quantizer(
    snr: Snr = EXAMPLE.snr,
    intervals: Intervals = EXAMPLE.intervals,
    labelling: Labelling = "binary",
    for_sec: Annotated[bool, typer.Option("--for-sec", help="Optimise for SEC on binary labels.")] = False,
    as_json: AsJson = False,
) -> None:
    """Optimise a quantizer for I(X^;Y), and show its entropy, its information by level and the optimal rates."""
    from cvrecon.lab.tables import quantizer_row

    interval_labels(intervals, labelling)  # refuse before the search
    row = quantizer_row(intervals, snr, labelling, for_sec)
    levels = enumerate(zip(row["level_information"], row["optimal_rates"], row["error_rates"], strict=True))
    cells = [(str(level), f"{bits:.4f}", f"{rate:.4f}", f"{errors:.3g}") for level, (bits, rate, errors) in levels]
    lines = [
        f"bounds, in deviations either side of 0: {' '.join(f'{bound:.4f}' for bound in row['bounds']) or 'none'}",
        f"H(X^) = {row['entropy']:.4f}, I(X^;Y) = {row['mutual_information']:.4f}",
        *table([("level", "information", "optimal rate", "hard error rate"), *cells]),
        f"efficiency with ideal codes: MLC/MSD {percent(row['mlc_ideal'])}, SEC {percent(row['sec_ideal'])}",
        "bounds on the optimal BICM rate: {:.4f} and {:.4f}".format(*row["bicm_rates"]),
    ]
    _show(row, lines, as_json)


def bicm(
    snr: Snr = EXAMPLE.snr,
    intervals: Intervals = EXAMPLE.intervals,
    labelling: Labelling = "gray",
    rate: Rate = BICM_RATE,
    blocks: Blocks = 10,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Decode simulated blocks with one code over all label bits and iterative demapping."""
    from cvrecon.lab.bicm import simulate_bicm

    result = simulate_bicm(snr, intervals, labelling, rate, blocks, seed, say)
    line = f"{result.decoded} of {blocks} blocks decoded at rate {result.rate:.4f}"
    line += f", each with an efficiency of {percent(result.efficiency)}" if result.decoded else ""
    _show(asdict(result) | {"decoded": result.decoded}, [line], as_json)


def sec(
    snr: Snr = EXAMPLE.snr,
    intervals: Intervals = SEC_INTERVALS,
    blocks: Blocks = 2,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run sliced error correction with Cascade and with one-way LDPC codes, beside the bound of ideal codes."""
    from cvrecon.lab.sec import simulate_sec
    from cvrecon.lab.tables import quantizer_row

    ideal = quantizer_row(intervals, snr, for_sec=True)["sec_ideal"]
    results = simulate_sec(snr, intervals, blocks, seed, progress=say)
    rows = [("method", "efficiency", "blocks corrected", "leak by level"), ("sec_ideal", percent(ideal), "", "")]
    for name, result in results.items():
        leaks = "/".join(f"{leak:.3f}" for leak in result.leaks)
        rows.append((name, percent(result.efficiency), f"{result.corrected} of {blocks}", leaks))
    _show({"sec_ideal": ideal} | {name: asdict(result) for name, result in results.items()}, table(rows), as_json)


def exit_curves(
    snr: Snr = EXAMPLE.snr,
    intervals: Intervals = EXAMPLE.intervals,
    labelling: Labelling = "gray",
    rate: Rate = BICM_RATE,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Print the transfer curves of a demapper, over all its levels, and of a real code."""
    import numpy as np

    from common.schemes.paper.rows import FRAME_SAMPLES
    from cvrecon.lab.bicm import gaussian_code
    from cvrecon.lab.blocks import draw_block
    from cvrecon.lab.exit_charts import bicm_demapper_curve, code_curve
    from cvrecon.lab.quantizers import best_quantizer

    labels, rng, priors = interval_labels(intervals, labelling), np.random.default_rng(seed), np.linspace(0, 1, 21)
    block = draw_block(best_quantizer(intervals, snr), labels, snr, FRAME_SAMPLES, rng)
    code = gaussian_code(rate, FRAME_SAMPLES)
    say("Measuring the curves.")
    curves = {
        "prior": priors,
        "demapper": bicm_demapper_curve(block, priors, rng),
        "code": code_curve(code, priors, rng),
    }
    rows = [list(curves), *([f"{value:.4f}" for value in point] for point in zip(*curves.values(), strict=True))]
    _show({name: curve.tolist() for name, curve in curves.items()}, table(rows), as_json)


def degrees(
    snr: Snr = EXAMPLE.snr,
    intervals: Intervals = EXAMPLE.intervals,
    level: Annotated[int, typer.Option(help="The level of the binary labels, from 0.")] = 2,
    rate: Rate = 0.24,
    max_degree: Annotated[int, typer.Option(help="The highest degree of a bit.")] = 20,
    as_json: AsJson = False,
) -> None:
    """Design degree distributions for a level's true channel and for a Gaussian stand-in, and compare thresholds."""
    from cvrecon.lab.degrees import compare_designs
    from cvrecon.lab.quantizers import best_quantizer

    designs = compare_designs(best_quantizer(intervals, snr), snr, level, rate, max_degree, say)
    rows = [("designed for", "threshold SNR", "gap in bits", "degree: share of the bits")]
    for name, design in designs.items():
        found = design["threshold_snr"] is not None
        threshold = (f"{design['threshold_snr']:.3f}", f"{design['gap']:.4f}") if found else ("none found", "")
        rows.append((name, *threshold, " ".join(f"{d}:{share:.4f}" for d, share in design["degrees"].items())))
    _show(designs, [*table(rows), "Both thresholds are on the level's true channel."], as_json)


def paper_codes(out: Annotated[Path, typer.Option(metavar="FILE", help="The JSON file to write.")]) -> None:
    """Design the quantizers and degree distributions of the paper's profile: common/schemes/paper/rows.json."""
    from cvrecon.lab.paper_codes import design_row

    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"{out}: --out must name a file in a folder that exists", "invalid_option")
    progress, rows = counted_steps(len(ROWS)), []
    for row in ROWS:
        progress(f"SNR {row.snr:g}")
        rows.append(json.dumps(design_row(row)))
    out.write_text("[\n" + ",\n".join(rows) + "\n]\n", "utf-8")


def _show(result: dict[str, Any], lines: list[str], as_json: bool) -> None:
    print(json.dumps(result, indent=2) if as_json else "\n".join(lines))
