"""Secrets at two real nodes: served whole, or by ETSI GS QKD 014 to an unchanged client from PyPI."""

import base64
import uuid
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from etsi_qkd_014_client import QKD014Client

from common.node.store.journal import SqliteJournal
from tests.services.harness import LocalPair, gaussian_pair

pytestmark = pytest.mark.long

OTHER = {"alice": "bob", "bob": "alice"}


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    with LocalPair(tmp_path_factory.mktemp("etsi"), etsi=True) as pair:
        yield pair.start()


@pytest.fixture(scope="module")
def pooled(link):
    """The report of a batch whose secret is in the pool."""
    return link.ended(link.submit(gaussian_pair(1, 400_000, snr=15), eve_bits_per_sample=0.1, delivery="etsi"))


def application(site, credentials=None):
    folder = (credentials or site).folder
    files = (str(folder / name) for name in ("app-cert.pem", "app-key.pem", "ca.pem"))
    return QKD014Client(site.etsi_url.removeprefix("https://"), *files)


def plain_client(site):
    context = site.application_tls()
    return httpx.Client(base_url=f"{site.etsi_url}/api/v1/keys/{OTHER[site.role]}", verify=context, trust_env=False)


def keys_of(outcome):
    status, container = outcome
    assert status == 200, container
    return {key.key_id: base64.b64decode(key.key) for key in container.keys}


def stored_bytes(site):
    return b"".join(file.read_bytes() for file in site.state.rglob("*") if file.is_file())


def test_a_secret_is_served_whole_and_the_key_is_erased(link):
    batch = link.submit(gaussian_pair(2, 60_000, snr=15), eve_bits_per_sample=0.2)
    report = link.ended(batch)
    secret = link.alice.get(batch, "/secret").content
    assert 8 * len(secret) == report["secret_bits"] > 0
    for site in link.sites:
        assert site.get(batch, "/secret").content == secret
        assert site.get(batch, "/key").status_code == 410
        assert site.array(batch, "kept").sum() == report["reconciled_samples"]
        assert "key.npy" not in site.stored_files()
    for path in link.alice.state.glob("results/*/journal.sqlite"):
        assert b"planes" not in path.read_bytes()
        assert SqliteJournal(path).get("secret/hashed") is None
    assert link.alice.client(link.peer_token).get(f"/v1/batches/{batch}/frames/0/levels").status_code == 200
    for site in link.sites:
        site.delete(batch)
        assert site.get(batch, "/secret").status_code == 410
        assert secret[:32] not in stored_bytes(site)


def test_a_batch_without_a_bound_has_a_key_and_no_secret(link):
    batch = link.submit(gaussian_pair(3), delivery="etsi")
    assert "no_secret_bound" in [warning["code"] for warning in link.assert_equal_keys(batch)["warnings"]]
    assert link.bob.get(batch, "/secret").json()["code"] == "no_secret"
    for site in link.sites:
        site.delete(batch)


def test_status_counts_each_direction_and_the_secret_is_not_also_served(link, pooled):
    for site in link.sites:
        assert site.get(pooled["id"], "/secret").status_code == 410
        code, status = application(site).get_status(OTHER[site.role])
        assert (code, status.master_sae_id, status.slave_sae_id) == (200, site.role, OTHER[site.role])
        assert 0.4 * pooled["secret_bits"] < status.stored_key_count * status.key_size <= pooled["secret_bits"] / 2


def test_both_sites_ask_at_once_and_each_key_comes_out_once(link, pooled):
    def exchange(turn):
        master, slave = link.sites[turn % 2], link.sites[1 - turn % 2]
        issued = keys_of(application(master).get_key(slave.role, **({"number": 3, "size": 512} if turn > 7 else {})))
        assert keys_of(application(slave).get_key_with_key_IDs(master.role, list(issued))) == issued
        for site in link.sites:
            assert application(site).get_key_with_key_IDs(OTHER[site.role], list(issued))[0] == 400
        return list(issued.values())

    with ThreadPoolExecutor(6) as threads:
        keys = [key for issued in threads.map(exchange, range(12)) for key in issued]
    assert sorted(map(len, keys)) == [32] * 8 + [64] * 12
    pieces = [key[start : start + 8] for key in keys for start in range(0, len(key), 8)]
    assert len(set(pieces)) == len(pieces)
    assert not any(key in stored_bytes(site) for site in link.sites for key in keys)


def test_get_requests_and_the_standard_errors(link, pooled):
    with plain_client(link.bob) as bob, plain_client(link.alice) as alice:
        first, second = bob.get("/enc_keys", params={"number": 2, "size": 128}).json()["keys"]
        assert alice.get("/dec_keys", params={"key_ID": first["key_ID"].upper()}).json() == {"keys": [first]}
        before = bob.get("/status").json()
        refused = [
            (400, bob.get("/enc_keys", params={"size": 12})),
            (400, bob.get("/enc_keys", params={"size": 0})),
            (400, bob.get("/enc_keys", params={"number": "many"})),
            (400, bob.post("/enc_keys", json={"number": 0})),
            (400, bob.post("/enc_keys", content=b"{")),
            (400, bob.post("/enc_keys", json={"extension_mandatory": [{"route": "direct"}]})),
            (400, bob.post("/enc_keys", json={"additional_slave_SAE_IDs": ["carol"]})),
            (400, bob.get(f"{link.bob.etsi_url}/api/v1/keys/carol/enc_keys")),
            (503, bob.post("/enc_keys", json={"number": 1024, "size": 65536})),
            (400, alice.get("/dec_keys")),
            (400, alice.get("/dec_keys", params={"key_ID": [second["key_ID"], str(uuid.uuid4())]})),
            (404, bob.get(f"{link.bob.etsi_url}/v1/batches")),
        ]
        for status, reply in refused:
            assert (reply.status_code, list(reply.json())) == (status, ["message"]), reply.url
        assert bob.get("/status").json() == before
        assert alice.get("/dec_keys", params={"key_ID": second["key_ID"]}).json() == {"keys": [second]}


def test_only_the_sites_own_application_gets_in(link, pooled):
    status, error = application(link.alice, credentials=link.bob).get_key("bob")
    assert (status, "certificate" in error.message) == (401, True)
    with pytest.raises(httpx.TransportError):
        httpx.get(f"{link.alice.etsi_url}/api/v1/keys/bob/status", verify=link.alice.tls, trust_env=False)


def test_kills_neither_repeat_nor_lose_a_key(link, pooled):
    spent, waiting = (keys_of(application(link.alice).get_key("bob")) for _ in range(2))
    keys_of(application(link.bob).get_key_with_key_IDs("alice", list(spent)))
    for site in link.sites:
        site.stop()
    link.start()
    assert application(link.bob).get_key_with_key_IDs("alice", list(spent))[0] == 400
    assert keys_of(application(link.bob).get_key_with_key_IDs("alice", list(waiting))) == waiting
    assert not {*keys_of(application(link.alice).get_key("bob")).values()} & {*spent.values(), *waiting.values()}
