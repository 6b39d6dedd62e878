"""How the ETSI port reads a request, and what it calls itself."""

import base64

import httpx
import pytest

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
