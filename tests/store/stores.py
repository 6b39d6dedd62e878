"""State folders for tests that need no running node."""

from common.model.report import Report
from common.node.site.settings import Settings
from common.node.store.folder import Store
from common.node.store.ledger import Entry


def settings_of(folder, role="alice"):
    return Settings(role=role, url="https://127.0.0.1:8701", peer_url="https://127.0.0.1:8701", state_dir=folder)


def open_store(folder, role="alice"):
    folder.mkdir(exist_ok=True)
    return Store(settings_of(folder, role))


def admit(store, batch_id, **columns):
    report = Report(id=batch_id, samples=1000).model_dump_json()
    return store.admit(Entry(batch_id, store.new_folder(), "{}", b"digest", None, report, 0, 0.5, **columns))


def flip(path, at, bit=0):
    """`at` is an offset, or bytes that the file holds."""
    with path.open("r+b") as file:
        content = file.read()
        offset = content.index(at) if isinstance(at, bytes) else at
        file.seek(offset)
        file.write(bytes([content[offset] ^ 1 << bit]))
