"""Bob's word that he could not follow the phase, and what a report then says."""

import math
import struct

from common.model.calibration import ends
from common.model.reader import Reader
from common.model.report import Notice, Report

REMEDY = "correct it from pilots before the samples are handed in, or use steadier lasers"
_STEPS = 1 << 16


def encode_loss(share: float) -> bytes:
    """`share` is of the signal's power."""
    return struct.pack("<H", min(round(share * _STEPS), _STEPS - 1))


def decode_loss(body: bytes) -> float:
    reader = Reader(body)
    (steps,) = reader.unpack("H")
    reader.finish()
    return float(steps / _STEPS)


def blaming_phase(report: Report, share: float | None) -> Report:
    """A Gaussian error of s radians loses the share 1 - exp(-s^2), which is an excess noise of Va (exp(s^2) - 1)."""
    if not share or not report.ended:
        return report
    text = f"the phase moves faster than it can be followed, and about {math.sqrt(-math.log1p(-share)):.2g} rad remain"
    if report.error:
        if report.error.code in ("no_frame_verified", "no_yield"):
            report.error = Notice(code=report.error.code, message=f"{report.error.message}: {text}; {REMEDY}")
        return report
    code = "phase_noise"
    if report.calibration and report.channel:
        noise, found = ends(report.calibration.va)[1] * share / (1 - share), report.channel.excess_noise
        text += f", which add about {min(noise, max(found, 0)):.2g} to an excess noise of {found:.2g}"
        if 2 * noise > found and any(warning.code == "no_secret" for warning in report.warnings):
            report.warnings = [warning for warning in report.warnings if warning.code != "no_secret"]
            code, text = "no_secret_phase", f"no secret: {text}"
    report.warnings.append(Notice(code=code, message=f"{text}; {REMEDY}"))
    return report
