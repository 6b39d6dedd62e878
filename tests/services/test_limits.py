"""The stated limits, and what a node keeps to itself."""

import contextlib
import http.client
import json
import resource
import socket
import sys
import time
from pathlib import Path

import pytest

from tests.services.harness import LocalPair, gaussian_pair, new_id, npy, until

pytestmark = pytest.mark.long

SAMPLES = gaussian_pair(0)[1]


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    """Bob alone, with low limits."""
    with LocalPair(tmp_path_factory.mktemp("tight")) as pair:
        pair.bob.start(
            max_body_bytes="1 MB",
            max_disk_bytes="2 MB",
            max_queued_batches=2,
            max_connections=4,
            stall_timeout_seconds=1,
        )
        yield pair.bob


@contextlib.contextmanager
def begun_upload(site, declared, token, body=b""):
    """Send an upload's headers and no more than `body`."""
    with contextlib.closing(http.client.HTTPSConnection("127.0.0.1", site.port, context=site.tls, timeout=30)) as link:
        link.putrequest("PUT", f"/v1/batches/{new_id()}")
        link.putheader("Authorization", f"Bearer {token}")
        link.putheader("Content-Length", declared)
        link.endheaders(body)
        yield link


def answer(link):
    reply = link.getresponse()
    return reply.status, json.load(reply)["code"]


def test_token_and_size_are_checked_before_any_of_the_body(tight):
    with begun_upload(tight, 10**12, "wrong") as link:
        assert answer(link) == (401, "unauthorized")
    with begun_upload(tight, 10**6 + 1, tight.token) as link:
        assert answer(link) == (413, "too_large")


def test_a_chunked_body_is_cut_off_at_the_limit(tight):
    assert tight.put(new_id(), (bytes(10**5) for _ in range(30))).status_code == 413
    assert tight.stored_files() == []


@pytest.mark.parametrize("declared", [1000, 900_000])
def test_an_upload_that_stalls_or_breaks_leaves_nothing(tight, declared):
    with begun_upload(tight, declared, tight.token, b"begun") as link:
        assert answer(link) == (408, "upload_stalled")
    with begun_upload(tight, declared, tight.token, b"begun"):
        until(tight.stored_files)
    until(lambda: not tight.stored_files())


def test_a_long_upload_that_trickles_has_not_stalled(tight):
    with begun_upload(tight, 900_000, tight.token) as link:
        for _ in range(9):
            time.sleep(0.2)
            link.send(b"\xff" * 100_000)
        assert answer(link)[0] == 422


def test_a_full_queue_refuses_new_batches_but_not_repetitions(tight):
    assert [tight.put(name, SAMPLES).status_code for name in ("q1", "q2", "q1")] == [201, 201, 200]
    reply = tight.put("q3", SAMPLES)
    assert (reply.status_code, reply.json()["code"], reply.headers["retry-after"]) == (429, "queue_full", "1")
    tight.delete("q1")
    assert tight.put("q3", SAMPLES).status_code == 201
    tight.delete("q2")
    tight.delete("q3")


def test_the_disk_limit_counts_the_key_to_come_and_delete_gives_room_back(tight):
    samples = gaussian_pair(0, 100_000)[1]  # 0.4 MB, and 1.2 MB for its results
    assert [tight.put(name, samples).status_code for name in ("d1", "d2")] == [201, 507]
    tight.delete("d1")
    assert tight.put("d2", samples).status_code == 201
    tight.delete("d2")
    assert tight.status()["disk_bytes"] == 0 and tight.stored_files() == []


def test_connections_past_the_limit_get_429_until_idle_ones_are_closed(tight):
    with contextlib.ExitStack() as stack:
        for _ in range(5):
            raw = socket.create_connection(("127.0.0.1", tight.port), timeout=30)
            idle = stack.enter_context(tight.tls.wrap_socket(raw, server_hostname="127.0.0.1"))
        assert tight.http.get("/v1/status").json()["code"] == "too_many_connections"
        assert tight.is_healthy()
        assert idle.recv(1) == b""
        until(lambda: tight.http.get("/v1/status").is_success)


def test_a_disk_below_its_reserve_refuses_uploads(sites):
    sites.alice.start(min_free_bytes="1000 PB")
    reply = sites.alice.put("a", SAMPLES)
    assert reply.status_code == 507 and "min_free_bytes" in reply.json()["message"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize("role", ["alice", "bob"])
def test_failing_writes_refuse_uploads_delay_batches_and_harm_nothing(own_pair, fresh_samples, role):
    site = getattr(own_pair, role)
    other = own_pair.bob if role == "alice" else own_pair.alice
    stored = own_pair.submit(fresh_samples())
    own_pair.ended(stored)
    delayed, samples = new_id(), dict(zip(own_pair.sites, fresh_samples(samples=200_000), strict=True))
    site.put(delayed, samples[site])
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
    try:
        other.put(delayed, samples[other])
        refused = site.put(new_id(), fresh_samples()[0])
        assert (refused.status_code, refused.json()["code"]) == (507, "storage_full")
        assert site.report(delayed, wait=0.5)["state"] in ("waiting", "running")
        own_pair.assert_equal_keys(stored)
    finally:
        resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    own_pair.assert_equal_keys(delayed)


def test_samples_go_when_a_batch_ends_and_the_rest_on_delete(own_pair, fresh_samples):
    samples = fresh_samples()
    before = [set(site.state.glob("*/*")) for site in own_pair.sites]
    batch_id = own_pair.submit(samples)
    own_pair.ended(batch_id)
    for site, data, earlier in zip(own_pair.sites, samples, before, strict=True):
        files = [path for path in site.state.rglob("*") if path.is_file()]
        assert {path.stat().st_mode & 0o777 for path in files} == {0o600}
        assert not any(npy(data)[-64:] in path.read_bytes() for path in files)
        assert len(set(site.state.glob("*/*")) - earlier) == 1
        site.delete(batch_id)
        assert set(site.state.glob("*/*")) <= earlier


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_node_lets_go_of_erased_samples(own_pair, fresh_samples):
    own_pair.ended(own_pair.submit(fresh_samples(samples=200_000)))
    for site in own_pair.sites:
        maps = Path(f"/proc/{site.process.pid}/maps")
        until(lambda maps=maps: "samples.npy (deleted)" not in maps.read_text())


def test_a_lone_batch_expires_and_a_key_goes_after_its_retention(sites):
    sites.start(twin_timeout_seconds=2, key_retention_seconds=1)
    until(lambda: sites.bob.status()["peer_connected"])
    for site in sites.sites:
        site.put(f"lone-{site.role}", SAMPLES)
    batch_id = sites.submit(gaussian_pair(1))
    report = sites.ended(batch_id)
    for site in sites.sites:
        assert site.report(f"lone-{site.role}", wait=30)["error"]["code"] == "expired"
        until(lambda site=site: site.get(batch_id, "/key").status_code == 410 and not site.stored_files())
    assert sites.alice.report(batch_id) == report and report["state"] == "done"
