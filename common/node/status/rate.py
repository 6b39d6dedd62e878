"""Secret bits a second. Secrets come in lumps, some links' every second and others' once in hours."""

from collections.abc import Sequence

from common.node.store.timeline import Harvest

_WINDOW_SECONDS = 600
_PACE_SETTERS = 100  # so many of the latest secrets, or a quick lone batch would push a slow stream out of the window


def secret_rate(harvests: Sequence[Harvest], now: float) -> float:
    """The bits of the recent secrets, over the time that it took to make them. `harvests` are oldest first.

    The time in which the next secret is being made does not count until that one is overdue. So a steady link shows a
    steady rate, and one that has stopped falls to 0.
    """
    if not harvests:
        return 0.0
    latest = harvests[-1]
    durations = ((each.ended_at - each.began_at, now - each.ended_at) for each in harvests[-_PACE_SETTERS:])
    duration = max((took for took, age in durations if age <= 2 * took), default=latest.ended_at - latest.began_at)
    since = now - max(_WINDOW_SECONDS, 2 * duration)
    bits, start = 0, latest.began_at
    for harvest in reversed(harvests):
        if harvest.ended_at < since:
            # An idle while counts as far as the window reaches. In a backlog, earlier time went into this secret.
            start = max(min(start, since), harvest.ended_at)
            break
        bits, start = bits + (harvest.secret_bits or 0), min(start, harvest.began_at)
    seconds = max(latest.ended_at, now - duration) - start
    return bits / seconds if seconds > 0 else 0.0
