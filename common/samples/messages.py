"""Word the readers' errors. They leave out the file's name, which `naming` puts in front."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from common.model.errors import InputError

_LISTED = 20
_FAULTS_OF_THE_MACHINE = {errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ENOMEM}


class IdleOption(InputError):
    """An option has no effect on this file. It may be meant for the other site's."""

    code = "invalid_option"

    @property
    def option(self) -> str:
        return self.message.rpartition(" --")[2].partition(" ")[0]


def idle(option: str, cause: str) -> IdleOption:
    return IdleOption(f"{cause}, so --{option} has no effect on it; leave that out")


def unreadable(cause: str) -> InputError:
    return InputError(cause, "unreadable_file")


def ambiguous(cause: str) -> InputError:
    return InputError(cause, "ambiguous_input")


def empty() -> InputError:
    return InputError("is empty: it holds no samples", "empty_input")


def cause_alone(error: InputError) -> str:
    """Without the advice on options, for where there are none."""
    return error.message.partition("; choose ")[0].partition("; if it is raw")[0]


def quote(text: str) -> str:
    """Show a piece of a file: short, and with no control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str]) -> str:
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error.message}", error.code) from None


@contextmanager
def parsing(format: str) -> Iterator[None]:
    """Blame the file for what a format's library raises: those fail on damaged input with many types of exception."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _FAULTS_OF_THE_MACHINE:
            raise
        detail = ascii(str(error)[:200] or type(error).__name__)
        raise unreadable(f"is damaged or cut short, and cannot be read as {format}: {detail}") from None
