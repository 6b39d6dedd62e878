"""All that a reconciled batch has made public, and that its block needs of it. Both sites have the same."""

from functools import cached_property

from pydantic import BaseModel, ConfigDict

from common.model.calibration import Calibration
from common.model.reader import Reader
from common.model.report import Notice
from common.schemes.scheme import Alphabet
from common.secret.estimation import Moments
from common.secret.premises import broken_premises
from common.secret.statements import Statements

MAX_EXCESS_ENTROPY = 0.1  # bits a sample; beyond it, an estimate of the excess is too rough to subtract
_COUNT_BITS = 24  # of one symbol's count in a frame


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")

    counts: tuple[int, int]  # the even and the odd samples of all frames, the failed ones too
    alphabet: Alphabet
    entropy_bits: int
    leaked_bits: int
    excess_bits: int
    failed_frames: int
    input_bytes: int  # of the levels that are hashed
    eve_bits_per_sample: float | None
    calibrations: tuple[Calibration, ...]
    statement_bytes: bytes
    planned_snr: float  # from the pairs and from earlier batches, and so not from the framed samples
    measured_snr: float

    @property
    def samples(self) -> int:
        return sum(self.counts)

    @property
    def own_bound(self) -> float | None:
        """The user's, in bits for all samples."""
        return None if self.eve_bits_per_sample is None else self.eve_bits_per_sample * self.samples

    @cached_property
    def statements(self) -> Statements:
        return Statements.read(Reader(self.statement_bytes), bool(self.calibrations))

    def moments(self, calibration: Calibration) -> Moments:
        return self.statements.moments(self.counts, calibration.direction)

    @property
    def costs(self) -> dict[str, float]:
        """In bits, for n samples of p bits: the excess and the larger echo, filled_share n p, and 24 x 2^p for each
        failed frame unless the symbols are uniform.
        """
        sites, bits = (self.statements.alice, self.statements.bob), self.alphabet.bits_per_sample
        return {
            "correlation_in_time": self.excess_bits + max(site.echo_bits for site in sites) * self.samples,
            "filled_samples": sum(site.filled_share for site in sites) * self.samples * bits,
            # Giving a frame up takes its entropy, and the histogram that this entropy rests on.
            "failed_frames": 0 if self.alphabet.is_uniform else self.failed_frames * _COUNT_BITS * 2**bits,
        }

    @property
    def refusals(self) -> tuple[Notice, ...]:
        """Why no secret may come from this batch, whatever its block."""
        broken = broken_premises(self.statements, {calibration.direction for calibration in self.calibrations})
        excess = self.costs["correlation_in_time"] / self.samples
        if broken or excess <= MAX_EXCESS_ENTROPY:
            return broken
        text = (
            f"no secret: correlation in time takes about {excess:.3f} bit a sample, and above "
            f"{MAX_EXCESS_ENTROPY} the samples are too far from independent; keep one sample a symbol, "
            "and filter out tones"
        )
        return (Notice(code="no_secret_correlated", message=text),)
