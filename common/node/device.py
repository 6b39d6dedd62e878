"""What `--device` means. A card is opened once in a process, and is used only if it gives the CPU's bits."""

import atexit
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, get_args

from common.coding.gpu import rounds
from common.coding.gpu.trial import decodes_like_the_cpu
from common.kernels.gpu.card import Card
from common.kernels.gpu.driver import Driver
from common.kernels.gpu.workers import using
from common.model.errors import InputError
from common.model.options import DeviceName
from common.secret.gpu import convolution
from common.secret.gpu.trial import hashes_like_the_cpu

PROGRAMS = [rounds.PROGRAM, convolution.PROGRAM]

_opening = threading.Lock()


def card_for(device: str) -> Card | None:
    """None is the CPU. So is `auto`, for as long as the CUDA back end has not been proven on a card."""
    if device not in get_args(DeviceName):
        raise InputError(f"device must be one of {', '.join(get_args(DeviceName))}, not {device!r}", "invalid_option")
    if device != "cuda":
        return None
    with _opening:
        card = _own_card()
    if card.fault:
        raise _refusal(f"{card.name} has failed earlier in this process ({card.fault})")
    return card


@contextmanager
def on_device(device: str) -> Iterator[None]:
    """For the batches and blocks that this thread runs meanwhile."""
    with using(card_for(device)):
        yield


def open_card(cuda: Any) -> Card:
    """`cuda` is the module `cupy.cuda`."""
    try:
        driver = Driver(cuda)
    except Exception as error:
        raise _refusal(f"no NVIDIA card with a driver for CUDA 12 was found ({error})") from None
    try:
        card = Card(driver, PROGRAMS)
        passes = decodes_like_the_cpu(card) and hashes_like_the_cpu(card)
    except Exception as error:
        raise _refusal(f"{driver.name} cannot run the kernels ({error})") from None
    if not passes:
        card.close()
        raise _refusal(f"{card.name} has failed its self-test: its bits differ from the CPU's")
    return card


@cache
def _own_card() -> Card:
    try:
        from cupy import cuda
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"cannot be loaded ({' '.join(str(error).split())})"
        raise _refusal(f'CuPy {cause}; it comes with `pip install "cvrecon[cuda]"`, and needs an NVIDIA card') from None
    except OSError as error:  # it makes the folder even though nothing here is cached
        raise _refusal(f"CuPy cannot make its cache ({error}); set CUPY_CACHE_DIR to a writable folder") from None
    with ThreadPoolExecutor(1) as thread:  # the caller's program may have pointed its own thread at another card
        card = thread.submit(open_card, cuda).result()
    atexit.register(card.close)
    return card


def _refusal(cause: str) -> InputError:
    return InputError(f"device cuda cannot be used: {cause}. Device cpu needs no card", "device_unavailable")
