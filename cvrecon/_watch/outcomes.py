"""Tell what becomes of the uploaded batches and of their blocks, since a lab may look nowhere else."""

import contextlib
from collections import deque
from collections.abc import Callable

from common.model.errors import ServiceError
from cvrecon._watch.node import PatientNode

_FOLLOWED = 1000
_OPEN_ONES_ASKED = 4  # in one round; ended ones do not count


class Outcomes:
    def __init__(self, node: PatientNode, say: Callable[[str], None]) -> None:
        self._node, self._say = node, say
        self._batches: deque[str] = deque(maxlen=_FOLLOWED)
        self._blocks: deque[tuple[str, int]] = deque(maxlen=_OPEN_ONES_ASKED)

    def follow(self, batch_id: str) -> None:
        self._batches.append(batch_id)

    def tell(self) -> None:
        for _ in range(_OPEN_ONES_ASKED):
            while self._batches and self._tell_of_batch(self._batches[0]):
                self._batches.popleft()
            self._batches.rotate(-1)  # one whose twin never comes must not hide the others
            if len(self._batches) < 2:
                break
        for place in list(self._blocks):
            if self._tell_of_block(*place):
                self._blocks.remove(place)

    def _tell_of_batch(self, batch_id: str) -> bool:
        """Whether it has ended."""
        report = None
        with contextlib.suppress(ServiceError):
            report = self._node.report(batch_id)
        if report is None or not report.ended:
            return report is None
        for warning in report.warnings:
            self._say(f"warning: batch {batch_id}: {warning.message} [{warning.code}]")
        if report.error:
            self._say(f"warning: batch {batch_id} has failed: {report.error.message} [{report.error.code}]")
        elif report.stream is None:
            outcome = "a key" if report.secret_bits is None else f"{report.secret_bits:,} secret bits"
            self._say(f"Batch {batch_id} is done: {outcome}.")
        if report.stream and report.block is not None and (report.stream, report.block) not in self._blocks:
            self._blocks.append((report.stream, report.block))
        return True

    def _tell_of_block(self, stream: str, number: int) -> bool:
        try:
            report = self._node.ask(lambda client: client.block(stream, number))
        except ServiceError:
            return True
        name = f"block {number} of stream {stream}"
        if report.error:
            self._say(f"warning: {name} has failed: {report.error.message} [{report.error.code}]")
        elif report.ended:
            for warning in report.warnings:
                self._say(f"warning: {name}: {warning.message} [{warning.code}]")
            self._say(f"B{name[1:]} is done: {report.secret_bits:,} secret bits from {report.used_batches} batches.")
        return report.ended
