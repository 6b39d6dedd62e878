"""Build an open batch's end from what the store holds of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.batch import Batch
from common.model.calibration import Calibration
from common.model.errors import CvreconError, ProtocolError
from common.model.options import BatchOptions
from common.model.selection import Selection
from common.node.batches import EndT, OpenBatch
from common.node.logs import log
from common.node.store.checksums import verify_file
from common.node.store.folder import Store
from common.node.store.layout import EXCLUDED_FILE, SAMPLES_FILE
from common.node.store.ledger import Entry
from common.protocol.journal import Journal
from common.protocol.version import PROTOCOL_VERSION, SAME_KEYS_AS_VERSION, code_digest, has_codes_of
from common.samples import open_samples

Recall = Callable[[Entry, NDArray[Any], Selection, bool], bool]


def load_end(
    store: Store, batch: OpenBatch[EndT], name: str, build: Callable[[Batch, Journal], EndT], recall: Recall
) -> EndT:
    """Blocking. A batch that was waiting is running from here on. `name` is the site's, for messages."""
    entry, work = batch.entry, store.layout.work(batch.entry.folder)
    changed = CvreconError(f"{name}'s cvrecon changed its protocol while the batch ran", "version_changed")
    version, _, digest = (entry.protocol or _protocol(PROTOCOL_VERSION)).partition(":")
    is_older = version == str(SAME_KEYS_AS_VERSION)
    if not ((is_older or version == str(PROTOCOL_VERSION)) and has_codes_of(digest)):
        raise changed
    if digest != code_digest():  # from here on its journal may name the added families
        batch.entry = entry = store.ledger.update(entry, protocol=_protocol(int(version)))
    for file, checksum in entry.files.items():
        verify_file(work / file, checksum)
    samples = open_samples(work / SAMPLES_FILE, name=f"{name}'s stored samples", spool=work).values
    excluded = None if entry.exclude_digest is None else np.load(work / EXCLUDED_FILE, mmap_mode="r")
    batch.journal = store.journal(entry)
    batch.journal.verify()
    if entry.state == "waiting":
        batch.entry = store.ledger.update(entry, state="running", protocol=_protocol(PROTOCOL_VERSION), published=True)
        log("batch_started", id=entry.id)
    own = Batch(
        entry.id,
        samples,
        BatchOptions.model_validate_json(entry.options),
        excluded,
        Calibration.model_validate_json(entry.calibration) if entry.calibration else None,
        entry.samples_per_entry,
        partial(recall, entry, samples),
    )
    try:
        end = build(own, batch.journal)
    except ProtocolError as error:
        raise (changed if is_older else error) from None
    if is_older and end.amplification.is_wanted:
        raise changed
    return end


def _protocol(version: int) -> str:
    return f"{version}:{code_digest()}"
