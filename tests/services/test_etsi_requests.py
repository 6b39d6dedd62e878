"""How the ETSI port reads a request, and what it calls itself."""

import base64

import httpx
import pytest

from common.node.site.setup import renew_certificates
from tests.services.harness import LocalPair, gaussian_pair


def application(site):
    other = "bob" if site.role == "alice" else "alice"
    url = f"{site.etsi_url}/api/v1/keys/{other}"
    return httpx.Client(base_url=url, verify=site.application_tls(), timeout=60, trust_env=False)


@pytest.fixture(scope="module")
def applications(tmp_path_factory):
    with LocalPair(tmp_path_factory.mktemp("etsi"), etsi=True) as pair:
        pair.start().ended(pair.submit(gaussian_pair(1, 100_000, snr=15), eve_bits_per_sample=0.1, delivery="etsi"))
        with application(pair.alice) as alice, application(pair.bob) as bob:
            yield alice, bob


def sizes(reply):
    return [8 * len(base64.b64decode(key["key"])) for key in reply.raise_for_status().json()["keys"]]


@pytest.mark.parametrize(
    "body", [b"", b" \r\n", b"{}", b"null", b'""', b"[]", b"\xef\xbb\xbf{}", b'{"size": null, "key_IDs": []}']
)
def test_an_empty_body_leaves_the_query_in_force(applications, body):
    alice, bob = applications
    issued = alice.post("/enc_keys?number=2&size=512", content=body)
    assert sizes(issued) == [512, 512]
    identifiers = [key["key_ID"] for key in issued.json()["keys"]]
    assert bob.post("/dec_keys", params={"key_ID": identifiers}, content=body).json() == issued.json()


def test_query_and_body_add_up_and_a_conflict_takes_no_key(applications):
    alice, bob = applications
    assert sizes(alice.post("/enc_keys?number=2", json={"size": 64})) == [64, 64]
    first, second = alice.post("/enc_keys?number=2", json={"number": 2}).json()["keys"]
    before, naming_first = alice.get("/status").json(), {"key_IDs": [{"key_ID": first["key_ID"]}]}
    refused = [
        alice.post("/enc_keys?number=2", json={"number": 3}),
        alice.post("/enc_keys?size=many", json={"size": 64}),
        alice.get("/enc_keys?size=64&size=128"),
        *(alice.post("/enc_keys?number=2", content=body) for body in (b"0", b"[2]", b"size=64", b"[" * 10**5)),
        bob.post("/dec_keys", params={"key_ID": second["key_ID"]}, json=naming_first),
        bob.post("/dec_keys", json={}),
    ]
    assert [reply.status_code for reply in refused] == [400] * len(refused)
    assert alice.get("/status").json() == before
    assert bob.post("/dec_keys", params={"key_ID": first["key_ID"].upper()}, json=naming_first).json()["keys"] == [
        first
    ]
    assert bob.get("/dec_keys", params={"key_ID": second["key_ID"]}).json()["keys"] == [second]


def names(client):
    """The common name of the node's certificate, and the two KME IDs in its status."""
    with client.stream("GET", "/status") as reply:
        certificate = reply.extensions["network_stream"].get_extra_info("ssl_object").getpeercert()
        reply.read()
    return certificate["subject"][0][0][1], reply.json()["source_KME_ID"], reply.json()["target_KME_ID"]


def test_the_kme_id_is_the_name_in_a_new_sites_certificate(applications):
    assert [names(client) for client in applications] == [
        ("cvrecon-alice", "cvrecon-alice", "cvrecon-bob"),
        ("cvrecon-bob", "cvrecon-bob", "cvrecon-alice"),
    ]


def test_a_renewal_puts_a_chosen_kme_id_into_the_certificate(tmp_path):
    with LocalPair(tmp_path, etsi=True) as pair:
        with (pair.bob.folder / "config.toml").open("a") as config:
            config.write('kme_id = "KME 2"\npeer_kme_id = "KME 1"\n')
        renew_certificates(pair.folder)
        pair.bob.start()
        with application(pair.bob) as bob:
            assert names(bob) == ("KME 2", "KME 2", "KME 1")
