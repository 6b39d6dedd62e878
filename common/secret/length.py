"""The length of the secret, term by term."""

import math
from dataclasses import dataclass

from common.model.report import Notice
from common.schemes.scheme import Alphabet
from common.secret.finite_size import finite_size_terms

MAX_EXCESS_ENTROPY = 0.1  # bits a sample; beyond it, an estimate of the excess is too rough to subtract
_COUNT_BITS = 24  # of one symbol's count in a frame

_DESCRIPTIONS = {
    "eavesdropper": "the eavesdropper's information",
    "correlation_in_time": "correlation in time",
    "filled_samples": "the charge for samples that are filled in",
    "failed_frames": "the charge for failed frames",
    "min_entropy_correction": "the min-entropy correction",
    "entropy_estimate": "the error of the entropy estimate",
    "hashing": "hashing",
}


@dataclass(frozen=True)
class Evidence:
    """What is public about a reconciled batch. `samples` counts those of all frames, the failed ones too."""

    samples: int
    alphabet: Alphabet
    entropy_bits: int
    leaked_bits: int
    eve_bits_per_sample: float
    excess_bits: float = 0.0
    filled_share: float = 0.0
    failed_frames: int = 0
    broken_premises: tuple[Notice, ...] = ()

    @property
    def costs(self) -> dict[str, float]:
        """In bits: all that comes off the entropy, beside the leak.

        For n samples of p bits: n eve_bits_per_sample, excess_bits, filled_share n p, 24 x 2^p for each failed frame
        unless the symbols are uniform, and the finite-size terms.
        """
        bits = self.alphabet.bits_per_sample
        rare = {
            "filled_samples": self.filled_share * self.samples * bits,
            # Giving a frame up takes its entropy, and the histogram that this entropy rests on.
            "failed_frames": 0 if self.alphabet.is_uniform else self.failed_frames * _COUNT_BITS * 2**bits,
        }
        return {
            "eavesdropper": self.samples * self.eve_bits_per_sample,
            "correlation_in_time": self.excess_bits,
            **{name: cost for name, cost in rare.items() if cost},
            **finite_size_terms(self.alphabet, self.samples),
        }

    @property
    def terms(self) -> dict[str, float]:
        """The first, less all the others, is the room for a secret."""
        return {"entropy": self.entropy_bits, "leaked": self.leaked_bits, **self.costs}

    @property
    def secret_bits(self) -> int:
        """8 floor((entropy - leaked - sum(costs)) / 8), or 0 if there is an obstacle."""
        return 0 if self.obstacles else 8 * math.floor(self._room / 8)

    def allows(self, secret_bits: int) -> bool:
        """Whether the other site's length is right, but for the rounding of its arithmetic."""
        return not secret_bits or (not self._refusals and secret_bits <= self._room + 1 + 1e-9 * self.samples)

    @property
    def _room(self) -> float:
        return self.entropy_bits - self.leaked_bits - sum(self.costs.values())

    @property
    def obstacles(self) -> tuple[Notice, ...]:
        """Why there is no secret."""
        if self._refusals or self._room >= 8:
            return self._refusals
        return (Notice(code="no_secret", message=self._explain_shortfall()),)

    @property
    def _refusals(self) -> tuple[Notice, ...]:
        if self.broken_premises or self.excess_bits <= MAX_EXCESS_ENTROPY * self.samples:
            return self.broken_premises
        text = (
            f"no secret: correlation in time takes about {self.excess_bits / self.samples:.3f} bit a sample, and above "
            f"{MAX_EXCESS_ENTROPY} the samples are too far from independent; keep one sample a symbol, "
            "and filter out tones"
        )
        return (Notice(code="no_secret_correlated", message=text),)

    def _explain_shortfall(self) -> str:
        costs = self.costs
        left = float(self.entropy_bits - self.leaked_bits)
        steps = [f"reconciliation leaves {left:,.0f} bits"]
        for name, cost in costs.items():
            if left - cost < 8:
                steps.append(f"{_DESCRIPTIONS[name]} ({name}) takes {cost:,.0f} and leaves nothing")
                if name not in ("eavesdropper", "correlation_in_time"):
                    steps.append("a longer batch lowers that term's share")
                break
            left -= cost
            if cost:
                steps.append(f"{left:,.0f} remain after {_DESCRIPTIONS[name]}")
        return "no secret: " + "; ".join(steps)
