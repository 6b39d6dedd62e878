"""Other file formats, and exclusions, over HTTP."""

import io
import re
import socket

import numpy as np
import pytest

from tests.services.harness import gaussian_pair, new_id, npy, until


def test_each_site_says_how_to_read_its_own_file(pair, fresh_samples):
    (alice, bob), batch_id = fresh_samples(), new_id()
    container, table = io.BytesIO(), io.BytesIO()
    np.savez(container, x=alice, other=alice[::-1])
    np.savetxt(
        table, np.column_stack([np.arange(len(bob)), bob, -bob[::-1]]), delimiter=",", header="t,y,z", comments=""
    )
    assert pair.alice.put(batch_id, container.getvalue()).status_code == 422
    assert pair.alice.put(batch_id, container.getvalue(), variable="x").status_code == 201
    assert pair.alice.put(batch_id, container.getvalue(), variable="x").status_code == 200
    assert pair.alice.put(batch_id, container.getvalue(), variable="other").status_code == 409
    assert pair.bob.put(batch_id, table.getvalue(), column="y").status_code == 201
    assert pair.assert_equal_keys(batch_id)["samples"] == len(alice)
    raw_again = pair.alice.put(new_id(), alice.astype("<f4").tobytes(), dtype="float32")
    assert raw_again.json()["code"] == "samples_reused"


@pytest.mark.parametrize("expects", ["", "Expect: 100-continue\r\n"])
def test_long_bodies_sent_back_to_back_arrive_whole(own_pair, expects):
    site, batch_id, body = own_pair.bob, new_id(), npy(gaussian_pair(7, 1_300_001)[1])
    head = f"PUT /v1/batches/{batch_id} HTTP/1.1\r\nHost: bob\r\nAuthorization: Bearer {site.token}\r\n{expects}"
    put = f"{head}Content-Length: {len(body)}\r\n\r\n".encode()
    raw = socket.create_connection(("127.0.0.1", site.port), timeout=60)
    with site.tls.wrap_socket(raw, server_hostname="127.0.0.1") as link:
        link.sendall(put + body + put + body + put + body[:3_000_000] + b"four" + body[3_000_004:])
        link.sendall(b"GET /healthz HTTP/1.1\r\nHost: bob\r\nConnection: close\r\n\r\n")
        replies = b"".join(iter(lambda: link.recv(1 << 16), b""))
    assert re.findall(rb"HTTP/1.1 ([2-5]..)", replies) == [b"201", b"200", b"409", b"200"]
    assert body in [path.read_bytes() for path in site.state.glob("work/*/samples.npy")]
    assert site.put(batch_id, iter([body])).status_code == 200  # in chunks, so wholly through uvicorn
    site.delete(batch_id)


def test_what_either_site_excludes_stays_out_of_the_key(pair, fresh_samples):
    (alice, bob), batch_id = fresh_samples(), new_id()
    at_alice, at_bob = np.arange(0, 3000, 3), np.arange(5000, 5500)
    assert pair.alice.exclude(batch_id, at_alice).status_code == 201
    assert pair.bob.exclude(batch_id, "\n".join(map(str, at_bob)).encode()).status_code == 201
    report = pair.assert_equal_keys(pair.submit((alice, bob.view(np.complex64)), batch_id))
    kept = pair.alice.array(batch_id, "kept")
    assert not kept[at_alice].any() and not kept[10_000:11_000].any()  # a complex entry is two samples
    assert kept[5000:5500].any() and report["discarded_samples"] == 2000
    assert pair.alice.exclude(batch_id, at_alice).status_code == 200
    assert pair.alice.exclude(batch_id, at_alice[1:]).status_code == 409


def test_exclusions_after_the_samples_are_refused(pair, fresh_samples):
    batch_id = new_id()
    pair.bob.put(batch_id, fresh_samples()[1])
    reply = pair.bob.exclude(batch_id, b"1\n2\n")
    assert reply.status_code == 409 and "before the samples" in reply.json()["message"]


def test_a_bad_list_is_named_and_can_be_replaced(pair, fresh_samples):
    batch_id, samples = new_id(), fresh_samples()[1]
    assert pair.bob.exclude(batch_id, b"1\n-2\n").json()["code"] == "invalid_exclusion"
    assert pair.bob.exclude(batch_id, b"1\n30000\n").status_code == 201
    assert "30000" in pair.bob.put(batch_id, samples).json()["message"]
    assert pair.bob.exclude(batch_id, b"").status_code == 200
    assert pair.bob.put(batch_id, samples).status_code == 201


def test_a_list_is_never_silently_forgotten(sites):
    sites.start()
    for batch_id in ("kept", "deleted", "expired"):
        sites.bob.exclude(batch_id, np.arange(100))
    sites.bob.restart()
    sites.assert_equal_keys(sites.submit(gaussian_pair(1), "kept"))
    assert not sites.alice.array("kept", "kept")[:100].any()
    assert sites.bob.delete("deleted").status_code == 204
    sites.bob.restart(twin_timeout_seconds=0.1)
    until(lambda: sites.bob.get("expired").is_success)
    for batch_id in ("deleted", "expired"):
        assert sites.bob.report(batch_id)["error"]["code"] == batch_id
        assert sites.bob.put(batch_id, gaussian_pair(2)[1]).status_code == 409
    sites.bob.delete("kept")
    assert sites.bob.status()["disk_bytes"] == 0
