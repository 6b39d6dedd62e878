"""The two ways in which Bob ends a batch: with his own counts, or with the reason why there is no key."""

from collections.abc import Callable

from pydantic import BaseModel, Field

from common.model.report import FrameCounts, Leak, Notice, Report
from common.signal.constellation import Parity


class Counts(BaseModel):
    """What both ends must have counted alike. It follows from public messages, so it leaks nothing."""

    reconciled_samples: int
    estimation_samples: int
    entropy_bits: int
    leak: Leak
    masked_bits: int
    discarded_leak_bits: int
    frames: FrameCounts
    secret_bits: int | None = None

    @classmethod
    def of(cls, report: Report) -> "Counts":
        return cls.model_validate(report, from_attributes=True)


class Finish(Counts):
    constant_quadrature: Parity | None = None  # of Bob's, for a warning


class Abort(BaseModel):
    code: str = Field(pattern=r"^[a-z_]{1,40}$")
    message: str = Field(pattern=r"^[ -~]{1,600}$")
    snr: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    mutual_information: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    constant_quadrature: Parity | None = None

    def applied_to(self, failure: Callable[[Notice], Report]) -> Report:
        report = failure(Notice(code=self.code, message=self.message))
        if report.snr is None:
            report.snr, report.mutual_information = self.snr, self.mutual_information
        return report


def verdict(report: Report, peer: Counts) -> Notice | None:
    """Why a batch whose frames are all closed still gives no key."""
    if Counts.of(report) != Counts.model_validate(peer.model_dump()):
        return Notice(code="counts_differ", message="the two ends counted the leak differently, so neither is trusted")
    if not report.frames.verified:
        text = f"none of the {report.frames.total} frames could be decoded and verified within Alice's cap"
        return Notice(code="no_frame_verified", message=text)
    if report.leaked_bits >= report.entropy_bits:
        text = f"{report.leaked_bits} bits were leaked, and the key has only {report.entropy_bits} bits of entropy"
        return Notice(code="no_yield", message=text)
    return None
