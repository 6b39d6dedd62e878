"""A node that dies between closing a batch and pooling its secret makes up for it at its next start."""

import json

import pytest

from common.model.report import Report
from common.node.store.checksums import file_checksum
from common.node.store.pool.twins import Twins
from common.node.store.secrets import Secrets
from tests.store.stores import admit, flip, open_store


@pytest.fixture
def written(tmp_path):
    """A store, an open batch in it, and the file of its secret."""
    store = open_store(tmp_path)
    entry = admit(store, "one")
    file = store.make_results(entry.folder) / "secret.bin"
    file.write_bytes(bytes(range(16 + 4 * 32)))
    return store, entry, file


def close(store, entry, file):
    report, files = Report(id="one", state="done", delivery="etsi"), json.dumps({file.name: file_checksum(file)})
    store.close_entry(entry, report, files_json=files, unsettled=True)


def keys_after_restart(folder):
    store = open_store(folder)
    Secrets(store).settle("one")
    twins = Twins(store.pool.database)
    twins.confirm((secret.batch, secret.tag) for secret in twins.unconfirmed(10))
    assert not store.unsettled
    return store.pool.count(32)


def test_a_secret_that_the_ledger_never_recorded_is_removed(written, tmp_path):
    draft = written[2].with_name(".secret.bin.0123abcd")
    draft.write_bytes(b"as store format 1 left them")
    assert keys_after_restart(tmp_path) == 0 and not written[2].exists() and not draft.exists()


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_recorded_secret_reaches_the_pool_once_even_if_its_batch_is_deleted_first(written, tmp_path, is_deleted):
    close(*written)
    if is_deleted:
        written[0].erase("one")
    assert [keys_after_restart(tmp_path) for _ in range(2)] == [2, 2]
    assert not written[2].exists()


def test_a_damaged_secret_never_reaches_the_pool(written, tmp_path):
    close(*written)
    flip(written[2], 20)
    assert keys_after_restart(tmp_path) == 0 and not written[2].exists()
