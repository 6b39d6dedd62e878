"""The one exception tree. Every error has a stable snake_case `code`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from common.model.report import Report
    from common.model.streams import BlockReport


class CvreconError(Exception):
    """The base of every error that cvrecon raises on purpose."""

    code = "error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        if code is not None:
            self.code = code


class InputError(CvreconError):
    """A file, array or option cannot be used. The message names the cause."""

    code = "invalid_input"


class ReconciliationFailed(CvreconError):
    """The input was readable and gave no key. `report` says why."""

    def __init__(self, report: Report) -> None:
        error = report.error
        super().__init__(error.message if error else "no key came out", error.code if error else "no_key")
        self.report = report

    def __reduce__(self) -> tuple[type[ReconciliationFailed], tuple[Report]]:
        return type(self), (self.report,)


class BlockFailed(CvreconError):
    """A block ended with no secret at all, not even an empty one. `report` says why."""

    def __init__(self, report: BlockReport) -> None:
        error = report.error
        super().__init__(error.message if error else "no secret came out", error.code if error else "no_key")
        self.report = report

    def __reduce__(self) -> tuple[type[BlockFailed], tuple[BlockReport]]:
        return type(self), (self.report,)


class ServiceError(CvreconError):
    """A node could not be reached, or refused a request. `status` is the HTTP status, if there was one."""

    code = "service_error"

    def __init__(self, message: str, code: str | None = None, status: int | None = None) -> None:
        super().__init__(message, code)
        self.status = status


class ProtocolError(CvreconError):
    """The peer sent something that the protocol does not allow."""

    code = "protocol_error"
