"""No checksum covers SQLite's own header."""

from contextlib import closing

import pytest

from common.node.store import ledger
from common.node.store.checksums import StateDamaged
from common.node.store.database import Database, Row, create
from common.node.store.pool import tables as pool
from tests.store.stores import flip

HEADER_BYTES = 100


@pytest.mark.long
@pytest.mark.parametrize(
    ("schema", "table", "row"),
    [
        (pool.SCHEMA, pool.PIECES, Row.of((1, 16, bytes(9000)))),
        (ledger.SCHEMA, ledger.NODE, Row.of(("a", bytes(9000)))),
    ],
    ids=["pool", "ledger"],
)
def test_a_file_that_passes_for_sound_after_a_flip_can_be_written(tmp_path, schema, table, row):
    """Or `check` and `recover` would find nothing wrong with a node that cannot go on."""
    path, found = tmp_path / "file.sqlite", 0
    create(path, schema)
    Database(path, schema).close()  # which sets its journal mode
    sound = path.read_bytes()
    for at in range(HEADER_BYTES):
        for bit in (0, 1, 7):
            path.write_bytes(sound)
            flip(path, at, bit)
            with closing(Database(path, schema)) as database:
                try:
                    database.verify_structure()
                except StateDamaged:
                    found += 1
                else:
                    database.insert(table, [row])
                    assert database.delete(table, "TRUE") == 1
                    database.verify_structure()
    assert found > 50
