"""Say why a batch gives no key."""

import math

from common.protocol.ending import Abort


class NoKey(Exception):
    """Bob has found that the batch cannot give a key, before any syndrome."""

    def __init__(self, code: str, message: str, snr: float | None = None) -> None:
        super().__init__(message)
        information = None if snr is None else math.log2(1 + snr) / 2
        self.abort = Abort(code=code, message=message, snr=snr, mutual_information=information)
