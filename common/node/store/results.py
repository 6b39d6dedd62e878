"""The files that a batch leaves when it is done."""

from common.node.site.files import replacing
from common.node.store.folder import Store
from common.node.store.ledger import Entry
from common.node.store.secrets import Secrets
from common.node.store.uncached import uncached
from common.protocol.results import Results

KEY_FILE = "key.npy"
KEPT_FILE = "kept.npy"


def write_results(store: Store, secrets: Secrets, entry: Entry, results: Results) -> None:
    """Before the ledger closes the batch. A key that gave a secret is never written."""
    writers = {KEY_FILE: results.write_key, KEPT_FILE: results.write_kept}
    if (secret := results.secret()) is not None:
        secrets.write(entry, secret)
        del writers[KEY_FILE]
    for name, write in writers.items():
        with replacing(store.results(entry.folder) / name) as file:
            uncached(write)(file)
