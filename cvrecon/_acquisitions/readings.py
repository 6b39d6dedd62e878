"""Open the two sites' files under options of which some are meant for both."""

from collections.abc import Callable, Mapping, Sequence

from common.samples import Samples
from common.samples.messages import IdleOption


def open_both(openers: Sequence[Callable[..., Samples]], readings: Sequence[Mapping[str, str]]) -> list[Samples]:
    """An option with one value for both files may be idle for one of them, but not for both."""
    shared = {name for name, _ in readings[0].items() & readings[1].items()}

    def open_one(opener: Callable[..., Samples], reading: Mapping[str, str]) -> Samples:
        try:
            return opener(**reading)
        except IdleOption as error:
            if error.option not in shared:
                raise
            shared.remove(error.option)
            return open_one(opener, {name: value for name, value in reading.items() if name != error.option})

    return [open_one(opener, reading) for opener, reading in zip(openers, readings, strict=True)]
