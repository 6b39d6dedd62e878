"""`cvrecon demo`: one batch through the two real services."""

import base64
import contextlib
import filecmp
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from common.model.calibration import Calibration, parse_calibration
from common.model.errors import InputError, ReconciliationFailed
from common.model.options import BatchOptions, parse_options
from common.model.report import Report
from cvrecon.cli import options
from cvrecon.cli.display import compile_notice, conclude, frame_progress, say
from cvrecon.cli.folders import check_results, save_results, scratch_folder
from cvrecon.cli.reading import Reading
from cvrecon.cli.submit import downloads, follow

if TYPE_CHECKING:
    from common.samples import Samples
    from cvrecon._loopback import Node

BATCH_ID = "demo"
SIMULATED_SNR = 3.0
SIMULATED_SAMPLES = 1 << 23
WARM_UP_SAMPLES = 1 << 16
LEAST_POOLED_BITS = 128 + 2 * 256  # the pool keeps 128 bits for its key IDs, and halves the rest


def demo(
    alice_file: Annotated[
        Path | None, typer.Argument(metavar="ALICE_FILE", help="The samples that become the key.")
    ] = None,
    bob_file: Annotated[Path | None, typer.Argument(metavar="BOB_FILE", help="The other site's samples.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the report and the keys here.")] = None,
    variable: options.Variable = None,
    column: options.Column = None,
    dtype: options.Dtype = None,
    exclude: options.Exclude = None,
    samples: Annotated[int | None, options.sample_count(f"To simulate.  [default: {SIMULATED_SAMPLES}]")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the simulated data.")] = 1,
    distance_km: Annotated[float | None, typer.Option(help="Simulate a fibre link, and go on to a secret key.")] = None,
    profile: options.Profile = "balanced",
    snr: options.Snr = None,
    snr_db: options.SnrDb = None,
    eve_bits_per_sample: options.EveBits = None,
    calibration: options.CalibrationFile = None,
    delivery: options.DeliveryOption = None,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
) -> None:
    """Start both real services on loopback, send one batch through them, and compare the keys.

    Without files the batch is simulated, at the SNR of --snr or else at SNR 3. With --distance-km it is that
    of a physical link, and both sites fetch a key by ETSI GS QKD 014.
    """
    from common.samples import as_samples
    from cvrecon._local import check_pair, count_workers, pair_mask
    from cvrecon.simulation import simulate

    if distance_km is not None:
        if alice_file is not None:
            raise InputError("--distance-km simulates a link, and does not go with files", "invalid_option")
        delivery = delivery or "etsi"
    batch_options = parse_options(
        profile=profile, snr=snr, snr_db=snr_db, eve_bits_per_sample=eve_bits_per_sample, delivery=delivery
    )
    workers = count_workers(workers)
    with scratch_folder() as scratch:
        calibrated = None
        if distance_km is not None:
            alice, bob, calibrated = _simulate_link(distance_km, samples, seed)
        elif alice_file is None:
            simulated_snr = batch_options.snr or SIMULATED_SNR
            x, y = simulate(simulated_snr, SIMULATED_SAMPLES if samples is None else samples, seed)
            say(f"Simulated {x.size:,} samples at SNR {simulated_snr:g}.")
            alice, bob = as_samples(x, "the simulated batch"), as_samples(y, "the simulated batch")
        elif bob_file is None:
            raise InputError("give two files, Alice's and Bob's, or none", "invalid_option")
        elif samples is not None:
            raise InputError("--samples sizes a simulated batch, and does not go with files", "invalid_option")
        else:
            alice, bob = Reading(variable, column, dtype).open_pair(alice_file, bob_file, scratch)
        calibrated = parse_calibration(calibration, defaults=calibrated)
        check_pair(alice, bob)
        pair_mask(alice, bob, exclude)  # to name a bad list before the nodes start
        if out:
            check_results(out)
        _warm_up(alice, bob, batch_options)
        results = out or scratch
        report, closing = _through_services(alice, bob, batch_options, exclude, calibrated, workers, scratch, results)
    conclude(report, as_json, closing)


def _simulate_link(kilometres: float, samples: int | None, seed: int) -> tuple["Samples", "Samples", Calibration]:
    from common.samples import as_samples
    from cvrecon.lab.links import plan_demo_link, simulate_link

    link, samples = plan_demo_link(kilometres, samples)
    (x, y), calibration = simulate_link(link, samples, seed)
    say(
        f"Simulated {samples:,} samples over {kilometres:g} km: transmittance {link.transmittance:.3f}, "
        f"excess noise {link.excess_noise:g}, Va {link.va:g}, eta {link.eta:g}, electronic noise "
        f"{link.electronic_noise:g}, {link.detection}. Reconciliation is reverse, so Alice's node is at the receiver."
    )
    return as_samples(x, "the simulated batch"), as_samples(y, "the simulated batch"), calibration


def _warm_up(alice: "Samples", bob: "Samples", batch_options: BatchOptions) -> None:
    """Fill the kernel cache here, where the user can be told, so that the nodes do not each compile in silence."""
    from cvrecon._local import reconcile

    with compile_notice(), contextlib.suppress(InputError, ReconciliationFailed):
        reconcile(alice.values[:WARM_UP_SAMPLES], bob.values[:WARM_UP_SAMPLES], profile=batch_options.profile)


def _through_services(
    alice: "Samples",
    bob: "Samples",
    batch_options: BatchOptions,
    exclude: Path | None,
    calibration: Calibration | None,
    workers: int,
    scratch: Path,
    results: Path,
) -> tuple[Report, list[str]]:
    from cvrecon._loopback import loopback_nodes

    query: dict[str, Any] = batch_options.model_dump(exclude_defaults=True) | {"calibration": calibration}
    say("Starting Alice's and Bob's services.")
    with (
        loopback_nodes(scratch / "sites", ["--workers", str(workers)]) as (alice_node, bob_node),
        alice_node.client() as at_alice,
        bob_node.client() as at_bob,
    ):
        say(f"Alice is at {alice_node.url} and Bob at {bob_node.url}. Uploading each side's samples.")
        for client, side in ((at_alice, alice), (at_bob, bob)):
            client.upload(BATCH_ID, side.values.reshape(-1, side.samples_per_entry), exclude=exclude, **query)
        with frame_progress(shown=True) as move_bar:

            def watch(report: Report) -> None:
                alice_node.check_running()
                move_bar(report)

            report = follow(at_bob, BATCH_ID, watch)
        follow(at_alice, BATCH_ID, lambda _: bob_node.check_running())
        save_results(results, report, downloads(at_alice, "alice", report) | downloads(at_bob, "bob", report))
        return report, _compare(report, results, alice_node, bob_node) if report.state == "done" else []


def _compare(report: Report, results: Path, alice: "Node", bob: "Node") -> list[str]:
    """Check that the two nodes serve the same, and say what that is."""
    if report.secret_bits == 0:
        return ["The keys were verified, and left no secret."]
    if report.delivery != "etsi":
        name = "secret.bin" if report.delivery else "key.npy"
        if not filecmp.cmp(results / f"alice_{name}", results / f"bob_{name}", False):
            raise RuntimeError("the two nodes served different keys")
        if report.delivery:
            return [f"The secrets are equal: {report.secret_bits:,} bits from each node."]
        return [f"The keys are equal: {report.reconciled_samples:,} symbols from each node."]
    if (report.secret_bits or 0) < LEAST_POOLED_BITS:
        return ["The secret is too short for a 256-bit key in each direction."]
    issued = alice.etsi_key("enc_keys")
    redeemed = bob.etsi_key("dec_keys", key_ID=issued["key_ID"])
    if issued != redeemed:
        raise RuntimeError("the two nodes delivered different keys")
    digests = [hashlib.sha256(base64.b64decode(key["key"])).hexdigest()[:32] for key in (issued, redeemed)]
    return [
        f"ETSI GS QKD 014, key_ID {issued['key_ID']}",
        f"  enc_keys at Alice: SHA-256 {digests[0]}...",
        f"  dec_keys at Bob:   SHA-256 {digests[1]}...",
        "The keys are equal: both sites fetched the same 256-bit key.",
    ]
