"""Where a reconciliation's time goes, from a look at every busy thread now and then."""

import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_LOOK_SECONDS = 0.004
_WAITING = ("threading", "selectors", "queue", "concurrent.futures.thread")  # a thread that stands in these is idle
_REST = "protocol and the rest"
# The innermost call that is in one of these modules decides, and of those the first that fits.
_STAGES = {
    "": ("common.signal.conditioning", "common.schemes.planes", "bob_service.channel.regression"),  # any stage's
    "LDPC decoding": ("common.coding.decoder", "common.coding.layered", "common.coding.gpu."),
    "codes, syndromes and BCH": ("common.coding.",),
    "demapping": ("bob_service.schemes.",),
    "quantizing and rotating": ("common.schemes.",),
    "estimating the channel": ("bob_service.channel.", "bob_service.protocol.moments"),
    "checking the samples": ("common.signal.", "common.secret.inspection", "alice_service.protocol.source"),
    "hashing": ("common.secret.toeplitz", "common.protocol.verification"),
    "assembling the key": ("common.protocol.results",),
}


@contextmanager
def stage_shares() -> Iterator[dict[str, float]]:
    """Afterwards the dictionary has each stage's share of the time of all busy threads, the largest first."""
    looks, shares, is_over = Counter[str](), dict[str, float](), threading.Event()

    def look() -> None:
        while not is_over.wait(_LOOK_SECONDS):
            frames = sys._current_frames().values()
            looks.update(_stage(each) for each in frames if _module(each) not in (*_WAITING, __name__))
            del frames

    onlooker = threading.Thread(target=look, daemon=True)
    onlooker.start()
    try:
        yield shares
    finally:
        is_over.set()
        onlooker.join()
        shares.update((stage, count / looks.total()) for stage, count in looks.most_common())


def _stage(frame: FrameType | None) -> str:
    while frame:
        module = _module(frame)
        if stage := next((stage for stage, modules in _STAGES.items() if module.startswith(modules)), ""):
            return stage
        frame = frame.f_back
    return _REST


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
