"""The commands that make and examine sample files."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from common.model.calibration import Detection
from common.model.errors import InputError
from cvrecon.cli.options import sample_count

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]

_FIBRE_OPTIONS = ("batches", "detection", "modulation", "va", "excess_noise", "shot_noise_step", "phase_step")
_SHARED_OPTIONS = ("out", "distance_km", "samples", "seed", "as_json")


def simulate(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The folder for alice.npy and bob.npy, or for the folders alice and bob.")],
    snr: Annotated[float, typer.Option(help="Signal-to-noise ratio, linear, at the start of the batch.")] = 3.0,
    samples: Annotated[int, sample_count("Real samples at each site; a complex symbol is two.")] = 1 << 20,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    alice_scale: Annotated[float, typer.Option(help="Multiply Alice's samples; may be negative.")] = 1,
    bob_scale: Annotated[float, typer.Option(help="The same for Bob.")] = 1,
    alice_offset: Annotated[float, typer.Option(help="Add so many standard deviations to Alice's samples.")] = 0,
    bob_offset: Annotated[float, typer.Option(help="The same for Bob.")] = 0,
    alice_bits: Annotated[int | None, typer.Option(help="Pass Alice's samples through an ADC of so many bits.")] = None,
    bob_bits: Annotated[int | None, typer.Option(help="The same for Bob.")] = None,
    alice_spikes: Annotated[float, typer.Option(help="The share of Alice's samples with a 20-sigma spike.")] = 0,
    bob_spikes: Annotated[float, typer.Option(help="The same for Bob.")] = 0,
    alice_clip: Annotated[float, typer.Option(help="The share of Alice's samples that are clipped.")] = 0,
    bob_clip: Annotated[float, typer.Option(help="The same for Bob.")] = 0,
    complex_symbols: Annotated[
        bool, typer.Option("--complex", help="Write complex symbols; the next five imply it.")
    ] = False,
    phase: Annotated[float, typer.Option(help="Turn Bob's symbols by so many radians.")] = 0,
    phase_drift: Annotated[float, typer.Option(help="Radians that the phase drifts over the batch.")] = 0,
    iq_gain: Annotated[float, typer.Option(help="The gain of Bob's Q over that of his I.")] = 1,
    iq_skew: Annotated[float, typer.Option(help="Radians by which Bob's Q axis leans towards I.")] = 0,
    conjugate: Annotated[bool, typer.Option("--conjugate", help="Conjugate Bob's symbols.")] = False,
    gain_drift: Annotated[
        float, typer.Option(help="Change of the signal's amplitude over the batch: 0.15 is 15%.")
    ] = 0,
    noise_drift: Annotated[float, typer.Option(help="The same for the noise's amplitude.")] = 0,
    snr_step: Annotated[float, typer.Option(help="Multiply the SNR by this from mid-batch on.")] = 1,
    lost_lock: Annotated[float, typer.Option(help="The share of the batch, in one stretch, with only noise.")] = 0,
    lost_lock_at: Annotated[float, typer.Option(help="Where that stretch lies: 0 is first, 1 is last.")] = 0.4,
    distance_km: Annotated[
        float | None, typer.Option(help="Write two folders of batches over this fibre. The next seven need it.")
    ] = None,
    batches: Annotated[
        int | None, typer.Option(min=1, help="Each of --samples.  [default: enough for a secret]")
    ] = None,
    detection: Annotated[Detection | None, typer.Option(help="[default: heterodyne]")] = None,
    modulation: Annotated[
        str | None, typer.Option(help="gaussian, psk:M, qam:M, or qam:M:NU if shaped.  [default: gaussian]")
    ] = None,
    va: Annotated[float | None, typer.Option(help="The modulation's variance.  [default: the best]")] = None,
    excess_noise: Annotated[float | None, typer.Option(help="At the fibre's input.  [default: 0.01]")] = None,
    shot_noise_step: Annotated[
        float | None, typer.Option(help="The shot noise's relative drift from batch to batch.  [default: 0.01]")
    ] = None,
    phase_step: Annotated[
        float | None, typer.Option(help="The same for a heterodyne receiver's phase, in radians.  [default: 0.2]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a simulated pair of sample files, and print their true mutual information.

    With --distance-km, write instead the two sites' folders of a fibre link, for `reconcile` and `watch`.
    """
    of_fibre = {name: context.params[name] for name in _FIBRE_OPTIONS if context.params[name] is not None}
    if distance_km is not None:
        from cvrecon.cli.simulate_fibre import simulate_fibre

        for option in context.command.params:
            if (
                option.name not in (*_FIBRE_OPTIONS, *_SHARED_OPTIONS)
                and context.params[option.name or ""] != option.default
            ):
                raise InputError(f"{option.opts[0]} does not go with --distance-km", "invalid_option")
        return simulate_fibre(out, distance_km, samples, seed, as_json, **of_fibre)
    if of_fibre:
        raise InputError(f"--{min(of_fibre).replace('_', '-')} needs --distance-km", "invalid_option")
    import numpy as np

    from cvrecon.simulation import mutual_information, parse_impairments, simulate_chunks

    impairments = parse_impairments(
        alice=dict(scale=alice_scale, offset=alice_offset, bits=alice_bits, spikes=alice_spikes, clip=alice_clip),
        bob=dict(scale=bob_scale, offset=bob_offset, bits=bob_bits, spikes=bob_spikes, clip=bob_clip),
        complex_symbols=complex_symbols,
        phase=phase,
        phase_drift=phase_drift,
        iq_gain=iq_gain,
        iq_skew=iq_skew,
        conjugate=conjugate,
        gain_drift=gain_drift,
        noise_drift=noise_drift,
        snr_step=snr_step,
        lost_lock=lost_lock,
        lost_lock_at=lost_lock_at,
    )
    pieces = simulate_chunks(snr, samples, seed, impairments)
    paths = out / "alice.npy", out / "bob.npy"
    try:
        out.mkdir(parents=True, exist_ok=True)
        with open(paths[0], "wb") as alice, open(paths[1], "wb") as bob:
            for file, dtype in (alice, impairments.alice.dtype), (bob, impairments.bob.dtype):
                header = {"descr": dtype.str, "fortran_order": False, "shape": (samples,)}
                if impairments.is_complex and dtype.kind == "f":
                    header |= {"descr": np.dtype(np.complex64).str, "shape": (samples // 2,)}
                elif impairments.is_complex:  # there are no complex integers
                    header |= {"shape": (samples // 2, 2)}
                np.lib.format.write_array_header_1_0(file, header)
            for alice_piece, bob_piece in pieces:
                alice.write(alice_piece.data)
                bob.write(bob_piece.data)
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot be written: {error.strerror}", "unwritable_output") from None
    information = mutual_information(snr, samples, impairments)
    if as_json:
        facts = {"alice": str(paths[0]), "bob": str(paths[1]), "samples": samples, "mutual_information": information}
        typer.echo(json.dumps(facts, indent=2))
    else:
        typer.echo(f"Wrote {samples:,} samples at SNR {snr:g} to {paths[0]} and {paths[1]}")
        typer.echo(f"Mutual information: {information:.6g} bit a sample")


def inspect(
    file: Annotated[Path, typer.Argument(help="A file of samples, in any format.", readable=False)],
    variable: Annotated[str | None, typer.Option(help="Which array of a container.")] = None,
    column: Annotated[
        str | None, typer.Option(help="Which column of a table: a name, an index from 0, or I+Q.")
    ] = None,
    dtype: Annotated[str | None, typer.Option(help="The type of a raw file, such as int16 or '>f4'.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show what the reader makes of a file."""
    from common.samples import open_samples
    from common.samples.summary import summarize

    summary = summarize(open_samples(file, variable=variable, column=column, dtype=dtype))
    if as_json:
        typer.echo(json.dumps(asdict(summary), indent=2))
        return
    pairs = f" ({summary.entries:,} entries of I and Q)" if summary.samples_per_entry == 2 else ""
    lines = {
        "file": summary.file,
        "format": f"{summary.format}, read as {summary.dtype}",
        "samples": f"{summary.samples:,}{pairs}",
        "mean": f"{summary.mean:.6g}",
        "variance": "too large for a float" if summary.variance is None else f"{summary.variance:.6g}",
        "range": f"{summary.minimum:.6g} to {summary.maximum:.6g}",
        "clipping": f"{summary.clipping:.3%} ({summary.clipped_samples:,} samples piled up at the ends of the range)",
        "sha256": summary.sha256,
        "problem": summary.problem,
    }
    for label, text in lines.items():
        if text is not None:
            typer.echo(f"{label:<9} {text}")
