"""The length of the secret, term by term."""

import math
from dataclasses import dataclass

from common.model.report import Notice
from common.secret.finite_size import EPSILON

MAX_SECRET_BITS = 1 << 32  # of one block, which a node holds in memory

_DESCRIPTIONS = {
    "eavesdropper": "the eavesdropper's information",
    "correlation_in_time": "correlation in time",
    "filled_samples": "the charge for samples that are filled in",
    "failed_frames": "the charge for failed frames",
    "constellation": "the charge for the constellation's shape",
    "min_entropy_correction": "the min-entropy correction",
    "entropy_estimate": "the error of the entropy estimate",
    "hashing": "hashing",
}
_ESTIMATED = Notice(
    code="secret_estimated",
    message="the secret's length is an estimate, and has no epsilon: the bound for a constellation is proven only for "
    "infinitely many symbols and an ideal detector",
)


@dataclass(frozen=True)
class Evidence:
    """What is public about a block. `samples` counts those of all frames, the failed ones too.

    `costs` is all that comes off the entropy beside the leak, in bits. Under a constellation the length `is_estimate`.
    """

    samples: int
    entropy_bits: int
    leaked_bits: int
    costs: dict[str, float]
    refusals: tuple[Notice, ...] = ()
    is_estimate: bool = False

    @property
    def epsilon(self) -> float | None:
        return None if self.is_estimate else EPSILON

    @property
    def terms(self) -> dict[str, float]:
        """The first, less all the others, is the room for a secret."""
        return {"entropy": self.entropy_bits, "leaked": self.leaked_bits, **self.costs}

    @property
    def secret_bits(self) -> int:
        """8 floor((entropy - leaked - sum(costs)) / 8), or 0 if it is refused."""
        return 0 if self.refusals else 8 * math.floor(min(max(self._room, 0), MAX_SECRET_BITS) / 8)

    def allows(self, secret_bits: int) -> bool:
        """Whether the other site's length is right, but for the rounding of its arithmetic."""
        return not secret_bits or (
            not self.refusals and secret_bits <= min(self._room + 1 + 1e-9 * self.samples, MAX_SECRET_BITS)
        )

    @property
    def _room(self) -> float:
        return self.entropy_bits - self.leaked_bits - sum(self.costs.values())

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Why there is no secret, or a shorter one than the terms leave, or one with less behind it."""
        if self.refusals:
            return self.refusals
        if not self._room >= 8:
            return (Notice(code="no_secret", message=self._explain_shortfall()),)
        estimated = (_ESTIMATED,) if self.is_estimate else ()
        if self._room >= MAX_SECRET_BITS + 8:
            text = f"there is room for {self._room:,.0f} bits, and a secret has at most 2^32; use shorter blocks"
            return (Notice(code="secret_capped", message=text), *estimated)
        return estimated

    def _explain_shortfall(self) -> str:
        costs = self.costs
        left = float(self.entropy_bits - self.leaked_bits)
        steps = [f"reconciliation leaves {left:,.0f} bits"]
        for name, cost in costs.items():
            if left - cost < 8:
                steps.append(f"{_DESCRIPTIONS[name]} ({name}) takes {cost:,.0f} and leaves nothing")
                if name not in ("eavesdropper", "correlation_in_time", "constellation"):
                    steps.append("a longer block, in a stream, lowers that term's share")
                break
            left -= cost
            if cost:
                steps.append(f"{left:,.0f} remain after {_DESCRIPTIONS[name]}")
        return "no secret: " + "; ".join(steps)
