"""Why an open batch or a closed block does not get on."""

from datetime import UTC, datetime
from typing import Any

from common.model.report import Notice
from common.node.batches import OpenBatch
from common.node.node import Node


def waiting_for(node: Node[Any], batch: OpenBatch[Any]) -> Notice | None:
    """None for one that runs unhindered."""
    peer = "Bob" if node.settings.role == "alice" else "Alice"
    if not node.peer_connected:
        return Notice(code="link_down", message=f"the link to {peer} is down")
    if hindrance := batch.delay or (None if node.trust.lets_batches_run else node.trust.peer_problem):
        return hindrance
    if batch.entry.state == "running":
        return None
    if batch.entry.is_block:
        return Notice(code="queued", message="it waits for its last batches, or for an earlier block")
    if batch.entry.paired:
        return Notice(code="queued", message="both sites have it, and it waits for its turn")
    return Notice(code="twin_missing", message=f"{peer} has no batch of this id yet")


def expiry(node: Node[Any], batch: OpenBatch[Any]) -> datetime | None:
    """None once the other site is known to hold the batch too."""
    if batch.entry.paired:
        return None
    try:
        return datetime.fromtimestamp(batch.entry.created_at + node.settings.twin_timeout_seconds, UTC)
    except (OverflowError, ValueError, OSError):  # a timeout that stands for never
        return None
