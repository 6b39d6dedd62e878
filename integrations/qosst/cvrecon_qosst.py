"""Hand QOSST's frames to a stream of two cvrecon nodes. docs/qosst.md says how to use it.

Copy this file into QOSST's environment. It needs Python 3.9 and NumPy, and imports neither QOSST nor cvrecon.
The roles cross: QOSST's Bob, the receiver, feeds cvrecon's Alice, and QOSST's Alice feeds cvrecon's Bob.
"""

from __future__ import annotations

import hashlib
import http.client
import io
import json
import logging
import math
import os
import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

import numpy as np

STANDARD_ERRORS = 6.5  # as sure as cvrecon's own estimate of the channel
_SILENCE_SECONDS = 60
_BUSY = (408, 429, 502, 503, 504)

logger = logging.getLogger(__name__)


class CvreconError(Exception):
    """`code` is the node's own, or unreachable, untrusted_certificate, wrong_role or invalid_calibration."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(f"{message} [{code}]")
        self.code = code


class Stream:
    """One stream at this site's node.

    `site` is a folder with the node's `ca.pem` and `operator.token`. `options` go with every upload: `block_samples`,
    `profile`, `delivery`. A node that is busy or down is tried again for `retry_seconds`.
    """

    def __init__(
        self, url: str, site: str | os.PathLike[str], name: str = "qosst", *, retry_seconds: float = 30, **options: Any
    ) -> None:
        if not url.startswith("https://"):
            raise ValueError(f"a node's URL starts with https://, unlike {url!r}")
        self.url, self.name = url, name
        self._token_file, self._retry_seconds, self._options = Path(site, "operator.token"), retry_seconds, options
        self._tls = ssl.create_default_context(cadata=Path(site, "ca.pem").read_text())

    def close_block(self) -> int:
        """End the open block early, and give its number. Frames that have not started join the next one."""
        return int(json.loads(self._request("POST", f"streams/{self.name}/close"))["block"])

    def batch(self, batch_id: str, wait: float = 0) -> Any:
        """A frame's report, after waiting up to `wait` seconds for its end."""
        return json.loads(self._request("GET", f"batches/{batch_id}?wait={wait}", wait=wait))

    def block(self, number: int, wait: float = 0) -> Any:
        """The same for a block. They count from 0."""
        return json.loads(self._request("GET", f"streams/{self.name}/blocks/{number}?wait={wait}", wait=wait))

    def secret(self, number: int, wait: float = 0) -> bytes:
        """A block's secret. If it is empty, the warnings of `block` say why."""
        self.block(number, wait)
        return self._request("GET", f"streams/{self.name}/blocks/{number}/secret")

    def _upload(self, role: str, batch_id: str, symbols: Any, excluded: Any = None, **calibration: str) -> None:
        if (actual := json.loads(self._request("GET", "status"))["role"]) != role:
            raise CvreconError("wrong_role", f"{self.url} is cvrecon's {actual}, but this site must feed its {role}")
        if excluded is not None:
            self._request("PUT", f"batches/{batch_id}/exclude", _npy(excluded, np.int64))
        query = urlencode({**self._options, **calibration, "stream": self.name})
        self._request("PUT", f"batches/{batch_id}?{query}", _npy(symbols, np.complex64))

    def _request(self, method: str, route: str, body: bytes | None = None, wait: float = 0) -> bytes:
        deadline = time.monotonic() + wait + self._retry_seconds
        while True:
            headers = {"Authorization": "Bearer " + self._token_file.read_text("utf-8-sig").strip()}
            host, patience = urlsplit(self.url).netloc, wait + _SILENCE_SECONDS
            try:
                with closing(http.client.HTTPSConnection(host, timeout=patience, context=self._tls)) as connection:
                    connection.request(method, "/v1/" + route, body, headers)
                    reply = connection.getresponse()
                    content = reply.read()
            except ssl.SSLCertVerificationError as error:
                raise CvreconError("untrusted_certificate", f"{self.url}: {error.verify_message}") from None
            except (OSError, http.client.HTTPException) as error:
                # A close may have been carried out, and a second one would cut the next block.
                failure, may_pass = CvreconError("unreachable", f"{self.url}: {error}"), method != "POST"
            else:
                if reply.status < 300:
                    return content
                failure, may_pass = _refusal(reply.status, content), reply.status in _BUSY
            if not may_pass or time.monotonic() >= deadline:
                raise failure
            time.sleep(1)


def attach_transmitter(alice: Any, stream: Stream) -> None:
    """Make a `QOSSTAlice` hand in each frame, when Bob has had his symbols and asks for the photon number.

    She discloses none of that frame afterwards. A frame that cannot be handed in is logged and lost.
    """
    receive = alice.socket.recv
    frame: Any = None
    disclosed: list[Any] = []

    def receive_and_note() -> Any:
        nonlocal frame, disclosed
        code, content = receive()
        if alice.symbols is not frame:
            frame, disclosed = alice.symbols, []
        if frame is None or not len(frame):
            return code, content
        if code.name == "PE_SYMBOLS_REQUEST" and isinstance(content, dict):
            asked = content.get("indices", [])
            disclosed += asked if isinstance(asked, list) else [[asked]]
        elif code.name == "PE_NPHOTON_REQUEST" and disclosed:
            alice.symbols = frame[:0]
            batch_id = _batch_id(alice.frame_uuid, disclosed, alice.photon_number)
            try:
                stream._upload("bob", batch_id, frame)
            except CvreconError as error:
                logger.error("Frame %s did not reach cvrecon: %s", batch_id, error)
        return code, content

    alice.socket.recv = receive_and_note


def send_frame(
    bob: Any, stream: Stream, *, tolerances: Mapping[str, float] | None = None, modulation: str = "gaussian"
) -> str:
    """Hand in the frame that a QOSST `Bob` holds after `dsp()`, and give its batch's id.

    `tolerances` are relative errors of the calibration, such as {"va": 0.02, "eta": 0.03, "shot_noise": 0.001}.
    """
    photon_number = bob.get_alice_photon_number()
    intervals = _noise_intervals(bob.electronic_symbols, bob.electronic_shot_symbols)
    intervals.update(va=(2 * photon_number,) * 2, eta=(bob.config.bob.eta,) * 2)
    for key, share in (tolerances or {}).items():
        if key not in intervals or not 0 <= share < 1:
            raise ValueError(f"a tolerance is a share below 1 of one of {sorted(intervals)}, not {key}={share}")
        low, high = intervals[key]
        intervals[key] = low * (1 - share), min(high * (1 + share), 1 if key == "eta" else math.inf)
    calibration = {key: f"{float(low)!r}..{float(high)!r}" for key, (low, high) in intervals.items()}
    calibration.update(detection="heterodyne", direction="reverse", modulation=modulation)
    # A node's own [calibration] must not fill these in.
    calibration.update(shot_noise_q=calibration["shot_noise"], electronic_noise_q=calibration["electronic_noise"])
    batch_id = _batch_id(bob.frame_uuid, bob.indices.tolist(), photon_number)
    symbols = bob.quantum_symbols[: bob.config.frame.quantum.num_symbols]  # the last subframe may run on
    stream._upload("alice", batch_id, symbols, bob.indices, **calibration)
    return batch_id


def _batch_id(frame_uuid: Any, disclosed: list[Any], photon_number: float) -> str:
    """Two halves pair up only if the sites agree on what was disclosed and on Va, whoever was on QOSST's socket."""
    digest = hashlib.sha256(json.dumps([str(frame_uuid), disclosed, float(photon_number)]).encode())
    return f"{str(frame_uuid)[:8]}-{digest.hexdigest()[:48]}"


def _noise_intervals(dark: Any, lit: Any) -> dict[str, tuple[float, float]]:
    """From complex symbols without and with the local oscillator. The variance v of n has the error v / sqrt(n)."""
    electronic, total = float(np.var(dark)) / 2, float(np.var(lit)) / 2
    electronic_doubt = STANDARD_ERRORS * electronic / math.sqrt(len(dark))
    doubt = math.hypot(electronic_doubt, STANDARD_ERRORS * total / math.sqrt(len(lit)))
    low, high = total - electronic - doubt, total - electronic + doubt
    if not low > 0:
        cause = f"the noise is {total:.4g} with the local oscillator and {electronic:.4g} without: no shot noise shows"
        raise CvreconError("invalid_calibration", cause)
    return {
        "shot_noise": (low, high),
        "electronic_noise": (max(electronic - electronic_doubt, 0) / high, (electronic + electronic_doubt) / low),
    }


def _npy(values: Any, dtype: Any) -> bytes:
    file = io.BytesIO()
    np.save(file, np.asarray(values, dtype))
    return file.getvalue()


def _refusal(status: int, content: bytes) -> CvreconError:
    try:
        answer = json.loads(content)
        return CvreconError(answer["code"], answer["message"])
    except (ValueError, KeyError, TypeError):
        return CvreconError("unreachable", f"something other than a node answered with the status {status}")
