import random
from concurrent.futures import ThreadPoolExecutor
from uuid import UUID, uuid4

import pytest

from common.node.store.checksums import StateDamaged
from common.node.store.pool.keys import KeyNotFound, PoolExhausted
from common.node.store.pool.tables import Span
from common.node.store.pool.twins import Twins
from tests.store.stores import flip, open_store

SECRET = random.Random(1).randbytes(16 + 2 * 100 * 32)


def confirm(pool):
    twins = Twins(pool.database)
    twins.confirm((secret.batch, secret.tag) for secret in twins.unconfirmed(10))


def reopened(tmp_path):
    return [open_store(tmp_path / role, role).pool for role in ("alice", "bob")]


@pytest.fixture
def pools(tmp_path):
    pair = reopened(tmp_path)
    for pool in pair:
        pool.add("first", SECRET)
        assert pool.count(32) == 0
        confirm(pool)
    return pair


def ids(keys):
    return [identifier for identifier, _ in keys]


def test_concurrent_requests_at_both_sites_share_out_the_secret_exactly(pools):
    with ThreadPoolExecutor(8) as threads:
        issued = list(threads.map(lambda turn: pools[turn % 2].issue(5, 32), range(40)))
    assert sorted(key for keys in issued for _, key in keys) == sorted(
        SECRET[start : start + 32] for start in range(16, len(SECRET), 32)
    )
    for turn, keys in reversed(list(enumerate(issued))):
        assert pools[1 - turn % 2].redeem(ids(keys)) == keys
    assert [pool.count(1) for pool in pools] == [0, 0]


def test_keys_of_any_size_are_redeemed_in_any_order(pools):
    alice, bob = pools
    keys = [key for size in (1, 7, 2000, 33, 960) for key in bob.issue(1, size)]
    assert [len(key) for _, key in keys] == [1, 7, 2000, 33, 960]
    random.Random(2).shuffle(keys)
    assert alice.redeem(ids(keys)) == keys


def test_a_request_that_fails_takes_nothing(pools):
    alice, bob = pools
    with pytest.raises(PoolExhausted, match="holds 100 keys of 256 bits"):
        alice.issue(101, 32)
    keys = alice.issue(100, 32)
    good = keys[0][0]
    for bad in (uuid4(), good, *(UUID(int=good.int ^ 1 << bit) for bit in range(128))):
        with pytest.raises(KeyNotFound):
            bob.redeem([good, bad])
    assert bob.redeem(ids(keys)) == keys


def test_a_key_is_erased_and_stays_gone_after_a_restart(pools, tmp_path):
    keys = pools[0].issue(40, 32)
    pools[1].redeem(ids(keys))
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("*/etsi*"))
    assert SECRET[-32:] in stored
    assert not any(key in stored for _, key in keys)
    for pool, left in zip(reopened(tmp_path), (60, 100), strict=True):
        pool.add("first", SECRET)
        assert pool.count(32) == left
        with pytest.raises(KeyNotFound):
            pool.redeem(ids(keys[:1]))
        assert pool.database.path.stat().st_mode & 0o777 == 0o600


def test_a_site_never_redeems_a_key_that_it_could_still_issue(pools, tmp_path):
    copy = open_store(tmp_path / "copy").pool
    copy.add("first", SECRET)
    confirm(copy)
    with pytest.raises(KeyNotFound):
        pools[0].redeem(ids(copy.issue(1, 32)))


def test_a_damaged_piece_is_skipped_by_its_issuer_and_dropped_by_the_other_site(pools, tmp_path):
    flip(pools[0].database.path, SECRET[1000:1016])
    alice, bob = reopened(tmp_path)
    keys = alice.issue(70, 32)
    assert b"".join(key for _, key in keys) == SECRET[16:976] + SECRET[1936:3216]
    (loss,) = Twins(alice.database).untold_losses()
    Twins(bob.database).discard(Span(loss.batch, loss.start, loss.stop))
    assert bob.redeem(ids(keys)) == keys and SECRET[1100:1132] not in bob.database.path.read_bytes()


def test_a_damaged_piece_is_named_by_its_redeemer_and_no_longer_issued(pools, tmp_path):
    flip(pools[1].database.path, SECRET[100:116])
    alice, bob = reopened(tmp_path)
    doomed = ids(alice.issue(1, 32))
    for _ in range(2):
        with pytest.raises(StateDamaged, match=r"etsi\.sqlite"):
            bob.redeem(doomed)
    (loss,) = Twins(bob.database).untold_losses()
    Twins(alice.database).discard(Span(loss.batch, loss.start, loss.stop))
    keys = alice.issue(alice.count(32), 32)
    assert len(keys) == 70 and bob.redeem(ids(keys)) == keys and bob.count(32) == 100


def test_a_damaged_secret_is_dropped_and_the_other_site_asks_about_all(pools, tmp_path):
    for pool in pools:
        pool.add("second", SECRET[::-1])
        confirm(pool)
    flip(pools[0].database.path, SECRET[:16])
    alice, bob = reopened(tmp_path)
    assert alice.issue(1, 32)[0][1] == SECRET[::-1][16:48]
    (loss,) = Twins(alice.database).untold_losses()
    Twins(bob.database).discard(Span(loss.batch, loss.start, loss.stop))
    asked = [(secret.batch, secret.tag) for secret in Twins(bob.database).unconfirmed(10)]
    assert bob.count(32) == 0 and len(asked) == 2 and Twins(alice.database).confirm(asked) == ["second"]
