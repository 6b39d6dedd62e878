"""Damage is found before it is used, is named, and affects only what it touches."""

import os
import signal

import pytest

from common.node.store.pool.tables import PIECE_BYTES
from tests.services.harness import gaussian_pair, until
from tests.services.leaks import leaked
from tests.state.rig import (
    ETSI,
    SECRET,
    ask,
    ask_for,
    first_value,
    is_put_off,
    issue,
    redeem,
    stock,
    warnings_of,
)
from tests.store.stores import flip

KEY_BYTES = 32


def flip_the_middle(path):
    flip(path, path.stat().st_size // 2)


def flip_a_record(path):
    flip(path, first_value(path, "SELECT content FROM records ORDER BY length(content) DESC")[:32])


def halve(path):
    os.truncate(path, path.stat().st_size // 2)


def empty(path):
    os.truncate(path, 0)


@pytest.mark.parametrize(
    ("role", "name", "damage"),
    [
        ("alice", "journal.sqlite", flip_a_record),
        ("alice", "journal.sqlite", empty),
        ("alice", "samples.npy", flip_the_middle),
        ("bob", "journal.sqlite", flip_a_record),
    ],
)
def test_a_running_batch_with_a_damaged_file_fails_and_its_leak_does_not_fall(rig, role, name, damage):
    site, _ = rig.site_and_peer(role)

    def has_published():
        return any(b"frame/0/reply" in path.read_bytes() for path in rig.alice.state.glob("results/*/journal.sqlite"))

    rig.submit_and_cut("hit", 1, has_published)
    before = [leaked(each.report("hit")) for each in rig.sites]
    assert before[0] > 0
    site.stop()
    damage(path := next(site.state.rglob(name)))
    status, output = rig.run(site, "check")
    assert status == 1 and str(path) in output and "batch hit" in output
    rig.relay.is_down = False
    error = rig.start(site).ended("hit")["error"]
    assert error["code"] == "state_damaged" and name in error["message"]
    for each, least in zip(rig.sites, before, strict=True):
        assert leaked(each.report("hit")) >= least and each.get("hit", "/key").json()["code"] == "batch_failed"
    assert rig.alice.put("again", gaussian_pair(1)[0]).json()["code"] == "samples_reused"
    rig.assert_equal_keys(rig.submit(gaussian_pair(2)))


@pytest.mark.parametrize(
    ("role", "name", "damage", "options"),
    [
        ("alice", "key.npy", flip_the_middle, {}),
        ("bob", "secret.bin", halve, SECRET),
        ("bob", "kept.npy", os.unlink, {}),
    ],
)
def test_a_damaged_result_is_not_served_and_recover_erases_it_alone(rig, role, name, damage, options):
    (site, peer), part = rig.site_and_peer(role), "/" + name.partition(".")[0]
    report = rig.finish("hit", 1, **options)
    path = next(site.state.rglob(name))
    rig.finish("spared", 2)
    damage(path)
    reply = site.get("hit", part)
    assert (reply.status_code, reply.json()["code"]) == (500, "state_damaged") and str(path) in reply.json()["message"]
    assert peer.get("hit", part).status_code == 200
    site.stop()
    status, output = rig.run(site, "check")
    assert status == 1 and str(path) in output and "cvrecon recover" in output
    assert f"Erased {name} of batch hit" in rig.recover(site)
    rig.start(site)
    assert site.get("hit", part).status_code == 410 and leaked(site.report("hit")) == leaked(report)
    rig.assert_equal_keys("spared")


@pytest.mark.parametrize("role", ["alice", "bob"])
def test_a_flipped_bit_in_a_pool_costs_one_piece_and_gives_no_wrong_key(rig, role):
    site, _ = rig.site_and_peer(role)
    rig.finish("pooled", 1, 200_000, **ETSI)
    before = stock(rig.alice)
    site.stop()
    pool = site.state / "etsi.sqlite"
    flip(pool, first_value(pool, "SELECT bytes FROM pieces ORDER BY start")[:32])  # in Alice's half
    assert rig.run(site, "check")[0] == 1
    rig.start(site)
    first = issue(rig.alice)
    if role == "bob":  # Alice cannot know yet
        assert is_put_off(ask_for(rig.bob, first), "state_damaged")
    else:
        assert redeem(rig.bob, first) == first
    left = before - PIECE_BYTES // KEY_BYTES - (role == "alice")
    until(lambda: stock(rig.alice) == left)
    rest = issue(rig.alice, left)
    assert redeem(rig.bob, rest) == rest


def test_a_pool_that_is_damaged_as_a_whole_stops_both_sites_keys_and_no_batch(rig):
    rig.finish("pooled", 1, **ETSI)
    rig.bob.stop()
    halve(rig.bob.state / "etsi.sqlite")
    rig.start(rig.bob)
    assert is_put_off(ask(rig.bob, "enc_keys"), "state_damaged")
    assert is_put_off(ask(rig.alice, "enc_keys"), "peer_state_damaged")
    assert [warnings_of(site) for site in rig.sites] == [{"peer_state_damaged"}, {"state_damaged"}]
    rig.finish("plain", 2)
    assert "by an empty pool" in rig.recover(rig.bob)
    rig.start(rig.bob).assert_fresh_keys_flow(3)
    rig.assert_equal_keys("plain")


def test_a_damaged_row_of_the_ledger_fails_its_own_batch_and_keeps_its_samples_refused(rig):
    report = rig.finish("hit", 1)
    rig.finish("spared", 2)
    rig.alice.stop()
    ledger = rig.alice.state / "ledger.sqlite"
    row = first_value(ledger, "SELECT report_json FROM batches WHERE id = 'hit'").encode()
    count = b'"leaked_bits":%d' % report["leaked_bits"]
    lower = row.replace(count, b'"leaked_bits":' + b"1" * len(str(report["leaked_bits"])))
    ledger.write_bytes(ledger.read_bytes().replace(row, lower))
    status, output = rig.run(rig.alice, "check")
    assert status == 1 and str(ledger) in output
    after = rig.start(rig.alice).alice.report("hit")
    assert after["error"]["code"] == "state_damaged" and leaked(after) >= leaked(report)
    assert rig.alice.get("hit", "/key").json()["code"] == "state_damaged"
    assert rig.alice.put("again", gaussian_pair(1)[0]).json()["code"] == "samples_reused"
    rig.assert_equal_keys("spared")


def test_check_and_recover_leave_a_sound_state_alone_and_refuse_a_running_node(rig):
    rig.finish("plain", 1)
    rig.finish("pooled", 2, **ETSI)
    issued = issue(rig.alice)
    for command in ("check", "recover"):
        status, output = rig.run(rig.alice, command)
        assert status == 2 and "is in use" in output
    rig.alice.stop(signal.SIGKILL)
    rig.bob.stop(signal.SIGTERM)
    for site in rig.sites:
        assert rig.run(site, "check") == (0, f"{site.state} is sound.\n")
        assert rig.recover(site).startswith("Nothing more needs mending")
    rig.start().assert_equal_keys("plain")
    assert redeem(rig.bob, issued) == issued and not any(warnings_of(site) for site in rig.sites)
