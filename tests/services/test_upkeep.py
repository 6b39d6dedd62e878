"""Starting, stopping, renewing credentials, and opening old state."""

import shutil
import signal
import socket
import sqlite3
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from common.node.site.setup import init_sites
from tests.services.harness import ROOT, Site, gaussian_pair, until


def run(*command):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)


def refused_start(*command):
    outcome = run(*command)
    assert outcome.returncode == 2 and "Traceback" not in outcome.stderr, outcome.stderr
    return outcome.stderr


def test_a_second_process_on_the_same_state_is_refused(own_pair):
    assert "in use by another cvrecon process" in refused_start(*own_pair.alice.command)
    assert own_pair.alice.is_healthy()


def test_a_node_that_cannot_start_says_why(sites):
    assert "run `cvrecon bob`" in refused_start(*sites.alice.command[:-1], sites.bob.command[-1])
    with socket.create_server(("127.0.0.1", sites.alice.port)):
        assert f"cannot listen on 127.0.0.1 port {sites.alice.port}" in refused_start(*sites.alice.command)
    with closing(sqlite3.connect(sites.alice.state / "ledger.sqlite")) as ledger:
        ledger.execute("PRAGMA user_version = 99")
    assert "store format 99" in refused_start(*sites.alice.command)
    shutil.copy(sites.bob.folder / "key.pem", sites.alice.folder)
    assert "key.pem" in refused_start(*sites.alice.command)


def test_sigterm_ends_a_busy_node_promptly_and_the_batch_goes_on_later(sites):
    sites.start()
    batch_id = sites.submit(gaussian_pair(1, 3 << 21))
    until(lambda: sites.bob.report(batch_id)["state"] != "waiting")
    with ThreadPoolExecutor(1) as thread:
        sites.bob.put("lone", gaussian_pair(2)[1])
        held = thread.submit(sites.bob.report, "lone", wait=100)
        time.sleep(0.2)
        for site in (sites.bob, sites.alice):
            began = time.monotonic()
            assert site.stop(signal.SIGTERM) == 0 and time.monotonic() - began < 10
        assert held.result()["state"] == "waiting"
    sites.start().assert_equal_keys(batch_id)


def test_running_nodes_take_up_renewed_credentials_and_keep_their_state(sites):
    sites.start()
    earlier = sites.submit(gaussian_pair(1))
    sites.ended(earlier)
    old_peer = sites.alice.client(sites.peer_token)
    assert run(sys.executable, "-m", "cvrecon", "renew", sites.folder).returncode == 0
    assert old_peer.get(f"/v1/batches/{earlier}/frames/0/levels").status_code == 401
    for site in sites.sites:
        assert site.get(earlier).status_code == 401
        site.http = site.client(site.token)
        renewed = (site.folder / "cert.pem").read_text()
        until(lambda site=site, renewed=renewed: ssl.get_server_certificate(("127.0.0.1", site.port)) == renewed)
    sites.assert_equal_keys(earlier)
    sites.assert_equal_keys(sites.submit(gaussian_pair(2)))
    assert sites.alice.metrics()["cvrecon_peer_connections_total"] == 2


def test_a_site_brings_its_own_certificate_which_bob_trusts_only_once_told(sites, tmp_path):
    theirs = tmp_path / "theirs"
    init_sites(theirs, sites.alice.url, sites.bob.url)
    for name in ("cert.pem", "key.pem", "ca.pem"):
        shutil.copy(theirs / "alice" / name, sites.alice.folder)
    sites.alice.http = Site(sites.alice.url, theirs / "ca.pem", sites.alice.token_file).http
    batch_id = sites.start().submit(gaussian_pair(1))
    until(lambda: [each["code"] for each in sites.bob.report(batch_id)["warnings"]] == ["untrusted_peer"])
    sites.bob.restart(peer_ca_file=theirs / "ca.pem")
    sites.assert_equal_keys(batch_id)
    run(sys.executable, "-m", "cvrecon", "renew", sites.folder, "--only", "certificates").check_returncode()
    assert (sites.alice.folder / "cert.pem").read_bytes() == (theirs / "alice" / "cert.pem").read_bytes()


def test_a_wrong_peer_token_is_named_and_the_batch_waits_for_the_right_one(sites):
    right = sites.peer_token
    sites.peer_token_file.write_text("0" * 64)
    batch_id = sites.start().submit(gaussian_pair(1))
    until(lambda: (sites.bob.status()["peer_problem"] or {}).get("code") == "unauthorized")
    assert sites.alice.report(batch_id)["state"] == "waiting"
    sites.peer_token_file.write_text(right + "\r\n", encoding="utf-8-sig")
    sites.assert_equal_keys(batch_id)
