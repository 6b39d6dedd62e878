"""A node that dies between closing a batch and pooling its secret makes up for it at its next start."""

import pytest

from common.model.report import Report
from common.node.site.settings import Settings
from common.node.store.folder import Store
from common.node.store.ledger import Entry
from common.node.store.secrets import Secrets


@pytest.mark.parametrize(("state", "keys"), [("done", 2), ("failed", 0)])
def test_only_a_batch_that_the_ledger_calls_done_reaches_the_pool(tmp_path, state, keys):
    settings = Settings(role="alice", url="https://127.0.0.1:8701", state_dir=tmp_path)
    store = Store(settings)
    entry = store.admit(
        Entry(
            id="one",
            folder=store.new_folder(),
            options="{}",
            upload_digest=b"",
            samples_digest=None,
            report_json=Report(id="one").model_dump_json(),
            disk_bytes=0,
            created_at=0,
        )
    )
    results = store.make_results(entry.folder)
    before = Secrets(settings, store)
    before.write(entry, bytes(range(16 + 4 * 32)))
    before.settle("one")
    assert before.pool.count(32) == 0
    store.close_entry(entry, Report(id="one", state=state, delivery="etsi"))

    after = Secrets(settings, store)
    assert after.unsettled == {"one"}
    after.settle("one")
    assert (after.pool.count(32), after.unsettled, list(results.iterdir())) == (keys, set(), [])
