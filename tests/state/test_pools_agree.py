"""A site issues only keys that the other can redeem."""

import resource
import uuid

from tests.services.harness import until
from tests.state.rig import ETSI, ask, ask_for, is_put_off, issue, logged, redeem, stock, warnings_of


def lose_the_last_reply(rig):
    rig.submit_and_cut("cut", 1, lambda: any(rig.alice.state.glob("results/*/kept.npy")), **ETSI)
    assert (rig.alice.report("cut", wait=60)["state"], rig.bob.report("cut")["state"]) == ("done", "running")


def test_a_secret_that_bob_never_got_gives_no_keys_and_is_purged(rig):
    lose_the_last_reply(rig)
    rig.bob.delete("cut")
    assert is_put_off(ask(rig.alice, "enc_keys"), "pool_exhausted")
    rig.relay.is_down = False
    rig.assert_fresh_keys_flow(2)
    assert "keys_purged" in logged(rig.alice)


def test_an_unknown_key_is_put_off_only_while_a_secret_is_on_its_way(rig):
    unknown = [str(uuid.UUID(int=1, version=4))]
    lose_the_last_reply(rig)
    assert is_put_off(ask_for(rig.bob, unknown), "key_may_come")
    rig.relay.is_down = False
    rig.ended("cut")
    assert ask_for(rig.bob, unknown).status_code == 400
    issued = issue(rig.alice)
    assert redeem(rig.bob, issued) == issued


def test_keys_come_straight_after_done_after_a_restart_and_with_the_link_down(rig):
    def exchange():
        for site, peer in (rig.sites, rig.sites[::-1]):
            issued = issue(site)
            assert redeem(peer, issued) == issued

    rig.finish("pooled", 1, **ETSI)
    exchange()
    rig.stop()
    rig.start()
    exchange()
    rig.stop()
    rig.relay.is_down = True
    rig.start()
    exchange()
    rig.relay.is_down = False
    until(lambda: rig.bob.status()["peer_connected"])
    exchange()
    assert not any(warnings_of(site) for site in rig.sites)


def test_a_secret_gives_no_keys_until_bobs_pool_has_room_for_it(rig):
    rig.finish("large", 1, 1_500_000, snr=15, **ETSI)  # so that the pool is the only file to meet the limit
    before, size = stock(rig.alice), (rig.bob.state / "etsi.sqlite").stat().st_size
    resource.prlimit(rig.bob.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    rig.finish("small", 2, 50_000, snr=15, **ETSI)
    assert warnings_of(rig.bob) == {"storage_full"} and stock(rig.alice) == before
    resource.prlimit(rig.bob.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: stock(rig.alice) > before and stock(rig.bob) > before and not warnings_of(rig.bob))
