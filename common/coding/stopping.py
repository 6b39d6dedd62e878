"""When a decoder looks at its beliefs, and when it stops: once its word may be right, or it makes no headway.

The rule runs inside the decoder's kernel. It takes no logarithm and adds no floats, so that every processor stops at
the same iteration.
"""

import math
from typing import Any

import numpy as np

from common.kernels.jit import inline

_STALL = 0.5  # progress over a whole iteration budget, in logits of doubt, that is too little to wait for
_MILLION = 1_000_000
REMEMBERED = 128  # iterations

WATCH = np.dtype(
    [
        ("short_stride", np.int64),  # iterations between looks, near the end
        ("long_stride", np.int64),  # and while it is far
        ("slowdown", np.int64),  # of the looks, while too many checks fail for one more iteration to clear them
        ("patience", np.int64),  # iterations in which the odds of doubt must fall
        ("least_fall", np.int64),  # by this ratio, in millionths
        ("clearable", np.int64),  # failed checks that the power sums in hand may put right
        ("first_doubt", np.int64),
        ("stride", np.int64),  # iterations until the next look
        ("seen", np.int64),  # iterations from the first look on
        ("stalled", np.int64),
        ("unsatisfied", np.int64),
        ("lowest", np.int64, REMEMBERED),  # the least doubt so far at each of the latest iterations, in a ring
    ]
)


class Watch:
    """The rule's settings and memory for one plane, whose code was chosen for `budget` iterations."""

    def __init__(self, budget: int) -> None:
        self.state = state = np.zeros(1, WATCH)
        short_stride = 1 + budget // 100
        patience = min(max(budget // 10, 3 * short_stride), REMEMBERED - 1)
        state["short_stride"] = state["stride"] = short_stride
        state["long_stride"], state["slowdown"] = (max(budget // 12, 3), 2) if budget > 10 else (1, 1)
        state["patience"], state["least_fall"] = patience, round(_MILLION * math.exp(_STALL * patience / budget))

    def restart(self, clearable: int) -> None:
        """With full patience, as when more has been published."""
        state = self.state
        state["clearable"], state["stride"], state["seen"] = clearable, state["short_stride"], 0

    @property
    def stalled(self) -> bool:
        return bool(self.state["stalled"][0])

    @property
    def unsatisfied(self) -> int:
        """The core checks that the word failed when the decoder stopped."""
        return int(self.state["unsatisfied"][0])


@inline
def wants_checks(watch: Any, doubt: int, full_doubt: int) -> bool:
    """Take a look's doubt, which is `full_doubt` when nothing is known. True if the failed checks are worth counting.

    It has stalled if odds(lowest, `patience` iterations ago) < least_fall odds(lowest), with odds(d) = d / (full - d).
    """
    lowest = doubt
    if watch.seen:
        before = watch.lowest[(watch.seen - 1) % REMEMBERED]
        for _ in range(watch.stride - 1):
            watch.lowest[watch.seen % REMEMBERED] = before
            watch.seen += 1
        lowest = min(before, doubt)
    watch.lowest[watch.seen % REMEMBERED] = lowest
    watch.seen += 1
    watch.stalled = 0
    if watch.seen > watch.patience:
        earlier, floor = watch.lowest[(watch.seen - 1 - watch.patience) % REMEMBERED], full_doubt // 10_000_000 + 1
        old_odds = float(earlier + floor) * float(full_doubt + floor - lowest)
        new_odds = float(lowest + floor) * float(full_doubt + floor - earlier)
        watch.stalled = old_odds * _MILLION < new_odds * watch.least_fall
    watch.first_doubt = watch.first_doubt or doubt
    watch.stride = watch.long_stride if 5 * doubt > watch.first_doubt else watch.short_stride
    return bool(watch.stalled != 0 or 10 * doubt <= watch.first_doubt)


@inline
def stops(watch: Any, unsatisfied: int) -> bool:
    watch.unsatisfied = unsatisfied
    if unsatisfied > 1000:
        watch.stride *= watch.slowdown
    return bool(watch.stalled != 0 or unsatisfied <= watch.clearable)
