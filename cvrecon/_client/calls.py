"""Each of a node's routes as a value, so that the blocking and the asynchronous client cannot drift apart."""

import io
import json
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, get_args

import httpx
import numpy as np
from numpy.typing import NDArray

from common.model.calibration import CalibrationSource, calibration_query
from common.model.errors import InputError, ReconciliationFailed, ServiceError
from common.model.options import NAME_PATTERN
from common.model.report import Report
from common.samples.exclusions import IndexSource, read_indices
from cvrecon._client.bodies import Body, Source, array_body, samples_body

Part = Literal["key", "kept", "secret"]

LONGEST_POLL_SECONDS = 20.0
SLOWEST_READER_BYTES_PER_SECOND = 1e6


class UploadOptions(TypedDict, total=False):
    """As the options of `cvrecon submit`. None stands for one that is left out."""

    variable: str | None
    column: str | int | None
    dtype: str | None
    exclude: IndexSource | None
    profile: str | None
    snr: float | None
    snr_db: float | None
    eve_bits_per_sample: float | None
    calibration: CalibrationSource | None
    delivery: str | None


@dataclass(frozen=True)
class Call:
    """`patience` is the time that the node may take on top of the client's timeout."""

    method: str
    path: str
    query: Mapping[str, Any] = field(default_factory=dict)
    body: Body | None = None
    patience: float = 0.0

    def arguments(self, timeout: float) -> dict[str, Any]:
        """All that httpx needs but the content."""
        headers = (
            {"Content-Length": str(self.body.size), "Content-Type": "application/octet-stream"} if self.body else {}
        )
        return {
            "method": self.method,
            "url": self.path,
            "params": {name: value for name, value in self.query.items() if value is not None},
            "headers": headers,
            "timeout": httpx.Timeout(timeout, read=timeout + self.patience),
        }


HEALTH = Call("GET", "/healthz")
FIRST_PAGE = Call("GET", "/v1/batches")


def upload(batch_id: str, samples: Source, options: Mapping[str, Any]) -> list[Call]:
    """The exclusions, if there are any, and then the samples, whose answer is the report."""
    route, query = _route(batch_id), dict(options)
    query = calibration_query(query.pop("calibration", None)) | query
    puts: list[tuple[str, dict[str, Any], Body]] = [(route, query, samples_body(samples))]
    if (exclude := query.pop("exclude", None)) is not None:
        puts.insert(0, (f"{route}/exclude", {}, array_body(read_indices(exclude).values)))
    return [Call("PUT", *put, patience=put[2].size / SLOWEST_READER_BYTES_PER_SECOND) for put in puts]


def report(batch_id: str, wait: float = 0) -> Call:
    return Call("GET", _route(batch_id), {"wait": wait or None}, patience=wait)


def polls(batch_id: str, timeout: float | None) -> Iterator[Call]:
    """Requests that each hold until the batch has ended. Raises ServiceError once `timeout` has passed."""
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while True:
        yield report(batch_id, round(min(LONGEST_POLL_SECONDS, max(deadline - time.monotonic(), 0)), 3))
        if time.monotonic() >= deadline:
            raise ServiceError(f"batch {batch_id} has not ended after {timeout:g} s", "timeout")


def download(batch_id: str, part: Part) -> Call:
    if part not in get_args(Part):
        raise InputError(f"part must be one of {', '.join(get_args(Part))}, not {part!r}", "invalid_option")
    return Call("GET", f"{_route(batch_id)}/{part}")


def delete(batch_id: str) -> Call:
    return Call("DELETE", _route(batch_id))


def read_page(content: bytes) -> tuple[list[Report], Call | None]:
    """The reports of one page, and the request for the next."""
    page = json.loads(content)
    following = None if page["next"] is None else Call("GET", FIRST_PAGE.path, {"cursor": page["next"]})
    return [Report.model_validate(batch) for batch in page["batches"]], following


def read_report(content: bytes) -> Report:
    return Report.model_validate_json(content)


def read_array(content: bytes) -> NDArray[Any]:
    array: NDArray[Any] = np.load(io.BytesIO(content), allow_pickle=False)
    return array


def succeeded(ended: Report) -> Report:
    if ended.state != "done":
        raise ReconciliationFailed(ended)
    return ended


def check_id(batch_id: str) -> None:
    if not isinstance(batch_id, str) or not re.fullmatch(NAME_PATTERN, batch_id):
        raise InputError(
            f"{batch_id!r} is not a batch id: use up to 64 letters, digits, '.', '_' and '-', "
            "and start with a letter or digit",
            "invalid_id",
        )


def _route(batch_id: str) -> str:
    check_id(batch_id)
    return f"/v1/batches/{batch_id}"
