"""Information reconciliation for continuous-variable quantum key distribution.

`reconcile` runs both ends in this process; `Client` and `AsyncClient` talk to one running node.
"""

import importlib
from typing import TYPE_CHECKING

from cvrecon._shadow import refuse_shadowed_common as _refuse_shadowed_common

_refuse_shadowed_common()

__version__ = "0.1.0"

__all__ = [
    "AsyncClient",
    "BlockFailed",
    "BlockReport",
    "Calibration",
    "Client",
    "CvreconError",
    "InputError",
    "ReconciliationFailed",
    "Report",
    "Result",
    "ServiceError",
    "StreamReport",
    "read_samples",
    "reconcile",
]

# Names load on first use, so that the command line starts without NumPy, Numba or httpx.
_HOMES = {
    "AsyncClient": "cvrecon._client",
    "BlockFailed": "common.model.errors",
    "BlockReport": "common.model.streams",
    "Calibration": "common.model.calibration",
    "Client": "cvrecon._client",
    "CvreconError": "common.model.errors",
    "InputError": "common.model.errors",
    "ReconciliationFailed": "common.model.errors",
    "Report": "common.model.report",
    "Result": "cvrecon._local",
    "ServiceError": "common.model.errors",
    "StreamReport": "common.model.streams",
    "read_samples": "common.samples",
    "reconcile": "cvrecon._local",
}

if TYPE_CHECKING:
    from common.model.calibration import Calibration
    from common.model.errors import BlockFailed, CvreconError, InputError, ReconciliationFailed, ServiceError
    from common.model.report import Report
    from common.model.streams import BlockReport, StreamReport
    from common.samples import read_samples
    from cvrecon._client import AsyncClient, Client
    from cvrecon._local import Result, reconcile
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'cvrecon' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
