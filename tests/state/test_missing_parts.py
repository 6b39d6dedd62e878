"""A state folder that lacks a part is never taken for a new one."""

import signal

import pytest

from tests.services.harness import gaussian_pair
from tests.state.rig import ETSI, issue, redeem


@pytest.mark.parametrize("name", ["ledger.sqlite", "etsi.sqlite"])
def test_a_node_refuses_by_name_and_removes_nothing(rig, name):
    rig.finish("pooled", 1, **ETSI)
    hers, his = gaussian_pair(2)
    rig.alice.put("queued", hers)
    rig.alice.stop(signal.SIGTERM)
    path = rig.alice.state / name
    content = path.read_bytes()
    for lose, problem in ((lambda: path.write_bytes(b""), "is empty"), (path.unlink, "is missing")):
        lose()
        status, output = rig.run(rig.alice, "alice")
        assert status == 2 and f"{path} {problem}" in output and "cvrecon recover" in output
        assert rig.run(rig.alice, "check")[0] == 1
    path.write_bytes(content)
    rig.start(rig.alice).bob.put("queued", his)
    rig.assert_equal_keys("queued")
    issued = issue(rig.alice)
    assert redeem(rig.bob, issued) == issued


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_lost_write_ahead_log_loses_nothing(rig, how):
    rig.finish("done", 1)
    hers, his = gaussian_pair(2)
    rig.alice.put("queued", hers)
    rig.alice.stop(how)
    for path in rig.alice.state.glob("ledger.sqlite-*"):
        path.unlink()
    rig.start(rig.alice).bob.put("queued", his)
    rig.assert_equal_keys("queued")
    rig.assert_equal_keys("done")


def test_after_the_loss_of_her_ledger_alice_goes_on_and_bob_refuses_the_old_samples(rig):
    rig.finish("pooled", 1, **ETSI)
    old = issue(rig.alice, 3)
    rig.alice.stop()
    (rig.alice.state / "ledger.sqlite").unlink()
    assert "new identity" in rig.recover(rig.alice)
    assert not {*rig.start(rig.alice).assert_fresh_keys_flow(2).values()} & {*old.values()}
    assert rig.ended(rig.submit(gaussian_pair(1)))["error"]["code"] == "samples_reused"
