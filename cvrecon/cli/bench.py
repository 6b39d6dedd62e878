"""`cvrecon bench`: efficiency and speed on this machine."""

import json
import time
from typing import Annotated, Any, get_args

import typer

from common.model.options import ProfileName, parse_options
from cvrecon.cli import options
from cvrecon.cli.display import compile_notice, percent, say, table

DEFAULT_SNRS = (1.0, 3.0, 7.0, 15.0)


def bench(
    profile: Annotated[list[str] | None, typer.Option(help="May be repeated.  [default: every profile]")] = None,
    snr: Annotated[list[float] | None, typer.Option(help="Linear; may be repeated.  [default: 1, 3, 7, 15]")] = None,
    samples: Annotated[int, options.sample_count("Samples in each batch.")] = 1 << 24,
    hint: Annotated[bool, typer.Option("--hint", help="Tell the ends the true SNR.")] = False,
    seed: Annotated[int, typer.Option(help="The seed of the simulated data.")] = 1,
    workers: options.Workers = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the rows as JSON.")] = False,
) -> None:
    """Reconcile simulated Gaussian batches, and print efficiency and speed for each profile and SNR.

    Both ends run in this process. Start-up, compiling and the simulation are not timed.
    """
    from cvrecon._local import count_workers

    workers = count_workers(workers)
    cases = [(name, value) for name in profile or get_args(ProfileName) for value in snr or DEFAULT_SNRS]
    for name, value in cases:
        parse_options(profile=name, snr=value)
    rows = []
    with compile_notice():
        for number, (name, value) in enumerate(cases, 1):
            say(f"[{number}/{len(cases)}] {name} at SNR {value:g}")
            rows.append(_measure(name, value, samples, seed, hint, workers))
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    print(f"{samples:,} samples a batch, {workers} workers, {'with' if hint else 'no'} hint")
    heading = ("profile", "SNR", "efficiency", "frames lost", "M samples/CPU-s", "M samples/s", "")
    print("\n".join(table([heading, *map(_cells, rows)])))


def _measure(profile: str, snr: float, samples: int, seed: int, hint: bool, workers: int) -> dict[str, Any]:
    """Time one batch. A run that had to compile or load a kernel is done again."""
    from numba.core import event

    from common.model.errors import ReconciliationFailed
    from cvrecon._local import reconcile
    from cvrecon.simulation import simulate

    alice, bob = simulate(snr, samples, seed)
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as compiler:
            cpu_start, wall_start = time.process_time(), time.perf_counter()
            try:
                report = reconcile(alice, bob, profile=profile, snr=snr if hint else None, workers=workers).report
            except ReconciliationFailed as failure:
                report = failure.report
            cpu, wall = time.process_time() - cpu_start, time.perf_counter() - wall_start
        if not compiler.buffer:
            break
    return {
        "profile": profile,
        "snr": snr,
        "samples": samples,
        "efficiency": report.efficiency,
        "frame_efficiency": report.frame_efficiency,
        "frames": report.frames.model_dump(),
        "samples_per_cpu_second": samples / cpu,
        "samples_per_second": samples / wall,
        "error": report.error.code if report.error else None,
    }


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    speeds = [f"{row[name] / 1e6:.2f}" for name in ("samples_per_cpu_second", "samples_per_second")]
    return (
        row["profile"],
        f"{row['snr']:g}",
        percent(row["efficiency"]),
        f"{row['frames']['failed']} of {row['frames']['total']}",
        *(("-", "-") if row["error"] else speeds),
        row["error"] or "",
    )
