"""Fuzz the decoding of peer messages with atheris: `python -m benchmarks.fuzz_wire -max_total_time=60`.

All runs in this process. Any exception but ProtocolError is a fault; each place that raises one is printed once.
With `--bob` it is Alice's replies that are spoiled, which is far slower.
An input's first byte picks the target, its second a moment of a real conversation, and the rest is the message.
"""

import asyncio
import contextlib
import copy
import os
import random
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

# Numba cannot compile instrumented code, so only modules without kernels are traced.
ROOT = Path(__file__).parents[1]
PACKAGES = ["common", "alice_service", "bob_service"]
KERNEL_MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
    if "common.kernels.jit" in path.read_text() or "numba" in path.read_text()
]
with atheris.instrument_imports(include=PACKAGES, exclude=KERNEL_MODULES):
    from alice_service.protocol.end import AliceEnd
    from bob_service.protocol.end import BobEnd
    from common.model.batch import Batch
    from common.model.errors import ProtocolError
    from common.node.link import messages
    from common.protocol.journal import MemoryJournal
    from cvrecon.simulation import simulate

ALICE, BOB = (Batch("fuzz", samples) for samples in simulate(3, 12_000, 1))
EXECUTOR = ThreadPoolExecutor(1)
TO_ENVELOPE = 1  # any other first byte sends to an end
TO_BOB = "--bob" in sys.argv  # libFuzzer ignores a flag with two dashes


def new_alice(journal: MemoryJournal) -> AliceEnd:
    return AliceEnd(ALICE, journal, random=random.Random(1).randbytes)


def converse(spoiled: int = -1, patch: bytes = b"") -> list[tuple[MemoryJournal, bytes]]:
    """Each request, after Alice's journal as it was then. One reply may be overwritten, at the patch's offset."""
    journal = MemoryJournal()
    alice = new_alice(journal)
    moments: list[tuple[MemoryJournal, bytes]] = []

    async def ask(request: bytes) -> bytes:
        moments.append((copy.deepcopy(journal), request))
        reply = alice.handle(request)
        if len(moments) - 1 != spoiled:
            return reply
        at = int.from_bytes(patch[:2], "little") % (len(reply) + 1)
        return reply[:at] + (patch[2:] + reply[at + len(patch) - 2 :] if patch[2:] else b"")

    asyncio.run(BobEnd(BOB, MemoryJournal()).run(ask, EXECUTOR, 1))
    return moments


def deliver(moments: list[tuple[MemoryJournal, bytes]], target: int, moment: int, message: bytes) -> None:
    if target == TO_ENVELOPE:
        with contextlib.suppress(ProtocolError):
            messages.decode_notice(message)
        messages.check_hello(messages.decode(message), "bob", "alice")
    elif TO_BOB:
        converse(moment, message)
    else:
        alice = new_alice(copy.deepcopy(moments[moment][0]))
        with contextlib.suppress(ProtocolError):
            alice.handle(message)
        alice.report().model_dump_json()
        for _, request in moments[moment : moment + 3]:  # what she let through must not break what follows
            alice.handle(request)


def main() -> None:
    moments = converse()
    places = set()

    def fuzz_one(data: bytes) -> None:
        try:
            if len(data) >= 2:
                deliver(moments, data[0], data[1] % len(moments), data[2:])
        except ProtocolError:
            pass
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (frame.filename, frame.lineno) not in places:
                places.add((frame.filename, frame.lineno))
                os.write(1, f"FAULT on {data.hex()}\n{traceback.format_exc(-3)}\n".encode())

    seeds = [bytes([TO_ENVELOPE, 0]) + messages.hello().encode(), b'\0\2\5\0\0\2{"code":"x","message":"y","snr":1}']
    for moment, (_, request) in enumerate(moments):
        seeds += [bytes([0, moment, at, 0, 0xFF]) for at in (1, 3)] if TO_BOB else [bytes([0, moment]) + request]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], fuzz_one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
