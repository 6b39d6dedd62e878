"""All that a reconciled batch has made public, and that its block needs of it. Both sites have the same."""

import math
from dataclasses import replace
from functools import cached_property

from pydantic import BaseModel, ConfigDict, Field

from common.model.calibration import Calibration
from common.model.reader import Reader
from common.model.report import Notice
from common.schemes.scheme import Alphabet
from common.secret.estimation import Moments
from common.secret.premises import broken_premises, unfit_bases
from common.secret.statements import Statements
from common.signal.bases import Fault
from common.signal.points import points_of, received_divergence

MAX_EXCESS_ENTROPY = 0.1  # bits a sample; beyond it, an estimate of the excess is too rough to subtract
_COUNT_BITS = 24  # of one symbol's count in a frame
_SNR_STEPS = 256  # in a doubling
_LEAST_SNR, _HIGHEST_SNR = 1e-6, 128.0  # a calibration with a constellation allows at most 50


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
    bases_fault: Fault = Field(default=Fault.NONE, exclude_if=lambda fault: not fault)

    @property
    def samples(self) -> int:
        return sum(self.counts)

    @property
    def own_bound(self) -> float | None:
        """The user's, in bits for all samples."""
        return None if self.eve_bits_per_sample is None else self.eve_bits_per_sample * self.samples

    @property
    def declaring(self) -> list[Calibration]:
        """The calibrations with a constellation."""
        return [calibration for calibration in self.calibrations if calibration.declaration]

    @cached_property
    def statements(self) -> Statements:
        return Statements.read(Reader(self.statement_bytes), bool(self.calibrations), len(self.declaring))

    def moments(self, calibration: Calibration) -> Moments:
        statements = self.statements
        moments = statements.moments(self.counts, calibration.direction)
        if not (calibration.declaration and statements.alice_moments):
            return moments
        bends = statements.bends[self.declaring.index(calibration)]
        return replace(moments, bends=bends.covariances(statements.alice_moments))

    @property
    def costs(self) -> dict[str, float]:
        """In bits, for n samples of p bits: the excess and the larger echo, filled_share n p, 24 x 2^p for each
        failed frame unless the symbols are uniform, and n times what a constellation takes from a sample's entropy.
        """
        sites, bits = (self.statements.alice, self.statements.bob), self.alphabet.bits_per_sample
        return {
            "correlation_in_time": self.excess_bits + max(site.echo_bits for site in sites) * self.samples,
            "filled_samples": sum(site.filled_share for site in sites) * self.samples * bits,
            # Giving a frame up takes its entropy, and the histogram that this entropy rests on.
            "failed_frames": 0 if self.alphabet.is_uniform else self.failed_frames * _COUNT_BITS * 2**bits,
            "constellation": self.samples
            * (self._divergence / 2 if self.calibrations else self.statements.bob.dependence_bits),
        }

    @property
    def _divergence(self) -> float:
        """A constellation makes Alice's I and Q depend on each other, which her entropies and her charge for rotations
        do not see. This covers it under any phase. The SNR is rounded up, so that batches share the result.
        """
        snr = max(self.measured_snr, self.statements.snr, _LEAST_SNR)  # the moments follow a phase more closely
        steps = math.ceil(_SNR_STEPS * math.log2(min(snr, _HIGHEST_SNR)))
        declarations = filter(None, (calibration.declaration for calibration in self.calibrations))
        return max(
            (received_divergence(points_of(each), 2 ** (steps / _SNR_STEPS)) for each in declarations), default=0
        )

    @property
    def refusals(self) -> tuple[Notice, ...]:
        """Why no secret may come from this batch, whatever its block."""
        directions = {calibration.direction for calibration in self.calibrations}
        broken = unfit_bases(self.bases_fault) + broken_premises(self.statements, directions)
        excess = self.costs["correlation_in_time"] / self.samples
        if broken or excess <= MAX_EXCESS_ENTROPY:
            return broken
        text = (
            f"no secret: correlation in time takes about {excess:.3f} bit a sample, and above "
            f"{MAX_EXCESS_ENTROPY} the samples are too far from independent; keep one sample a symbol, "
            "and filter out tones"
        )
        return (Notice(code="no_secret_correlated", message=text),)
