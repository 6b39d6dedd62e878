"""Puts that come together share a commit, and none returns before it."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from common.node.store.database import create
from common.node.store.journal import SCHEMA, SqliteJournal
from tests.services.harness import until


@pytest.fixture
def journal(tmp_path):
    create(tmp_path / "journal", SCHEMA)
    with closing(SqliteJournal(tmp_path / "journal")) as journal:
        journal.put({"0": b"old"})
        yield journal


def put_during_a_commit(journal, threads, count):
    with journal.database.lock:
        puts = [threads.submit(journal.put, {str(k): b"new"}) for k in range(count)]
        until(lambda: journal._gathering and len(journal._gathering.rows) == count)
        assert not any(put.done() for put in puts)
    return puts


def stored(journal):
    with closing(sqlite3.connect(journal.database.path)) as other:
        return dict(other.execute("SELECT name, content FROM records"))


def test_puts_during_a_commit_share_the_next(journal):
    with ThreadPoolExecutor(12) as threads:
        puts = put_during_a_commit(journal, threads, 12)
        puts[-1].result()
        assert stored(journal) == {str(k): b"new" for k in range(12)}
    assert journal.step == 2
    with closing(SqliteJournal(journal.database.path)) as reopened:
        reopened.verify()


def test_a_failed_commit_fails_all_its_puts_and_stores_none(journal):
    journal.database.query("PRAGMA query_only = ON")
    with ThreadPoolExecutor(4) as threads:
        assert all(put.exception() for put in put_during_a_commit(journal, threads, 4))
    assert stored(journal) == {"0": b"old"}


def test_each_put_is_stored_when_it_returns(journal):
    def count_up(name):
        for count in range(5):
            journal.put({name: bytes([count])})
            assert journal.get(name) == bytes([count])

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(count_up, "abcdefgh"))
    with closing(SqliteJournal(journal.database.path)) as reopened:
        reopened.verify()
        assert [reopened.get(name) for name in "abcdefgh"] == [b"\4"] * 8
