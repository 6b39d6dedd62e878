"""What one frame costs in each process of a link with a cluster, and how many workers that would keep busy."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import CVRECON, Scorecard, batch_flags, batch_parser, reconcile, simulated
from bob_service.node.cluster.access import write_credential
from cvrecon._loopback import free_ports, loopback_nodes

REST_SECONDS = 10


@contextlib.contextmanager
def member(role: str, address: str, credential: Path, *flags: str) -> Iterator[int]:
    command = [*CVRECON, "cluster", role, address, "--credential", str(credential), *flags]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.pid
        finally:
            process.terminate()


def thread_seconds(pid: int) -> dict[int, float]:
    return {thread.id: thread.user_time + thread.system_time for thread in psutil.Process(pid).threads()}


def main() -> None:
    parser = batch_parser(__doc__, samples="2^25")
    parser.add_argument("--snr", type=float, default=1, help="linear")
    options = parser.parse_args()
    query = {"profile": options.profile, "snr": options.snr if options.hint else None}
    address = f"tls://127.0.0.1:{free_ports(1)[0]}"

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        warm_up = stack.enter_context(simulated(options.snr, options.samples // 4, options.seed + 1))
        pair = stack.enter_context(simulated(options.snr, options.samples, options.seed))
        threads = reconcile(pair, batch_flags(options, options.snr)).report
        (folder / "bob").mkdir()
        write_credential(credential := folder / "bob" / "cluster.pem")
        pids = {
            "scheduler": stack.enter_context(member("scheduler", address, credential)),
            "worker": stack.enter_context(member("worker", address, credential, "--workers", "2")),
        }
        nodes = stack.enter_context(loopback_nodes(folder, ["--scheduler", address]))
        pids |= {f"{node.role.title()}'s node": node.process.pid for node in nodes}
        alice, bob = (stack.enter_context(node.client()) for node in nodes)
        for batch_id, files in (("warm-up", warm_up), ("measured", pair)):
            before = {name: thread_seconds(pid) for name, pid in pids.items()}
            started = time.monotonic()
            alice.upload(batch_id, files[0], **query)
            bob.upload(batch_id, files[1], **query)
            report = bob.wait(batch_id)
        if not np.array_equal(alice.key("measured"), bob.key("measured")):
            sys.exit("the keys differ")
        after, elapsed = {name: thread_seconds(pid) for name, pid in pids.items()}, time.monotonic() - started
        # Heartbeats cost by the second and not by the frame, so they are measured at rest and taken off.
        time.sleep(REST_SECONDS)
        rested = {name: thread_seconds(pid) for name, pid in pids.items()}

    def work(name: str, thread: int) -> float:
        idling = max(rested[name].get(thread, 0) - after[name][thread], 0) * elapsed / REST_SECONDS
        return after[name][thread] - before[name].get(thread, 0) - idling

    card, frames = Scorecard(), report.frames.total
    card.add("efficiency on threads", threads.efficiency or 0, ".2%")
    card.add("efficiency on the cluster", report.efficiency or 0, ".2%")
    card.add("samples in a frame", report.samples // frames, ",d")
    spent = {name: [work(name, thread) for thread in after[name]] for name in pids}
    for name, seconds in spent.items():
        card.add(f"{name}: CPU ms a frame", 1000 * sum(seconds) / frames, ".1f")
        if name != "worker":
            card.add("  of which in its busiest thread", 1000 * max(seconds) / frames, ".1f")
    worker = sum(spent.pop("worker"))
    card.add("projected workers, with one core for each other", worker / max(map(sum, spent.values())), ".0f")
    card.add("projected workers, until one thread is full", worker / max(map(max, spent.values())), ".0f")


if __name__ == "__main__":
    main()
