"""A batch's way through two real nodes."""

import math
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.services.harness import new_id, npy

pytestmark = pytest.mark.quick


def refusal(reply):
    assert set(reply.json()) == {"code", "message"}
    return reply.status_code, reply.json()["code"]


@pytest.fixture(scope="module")
def done(pair, fresh_samples):
    samples = fresh_samples(samples=200_000)
    batch_id = pair.submit(samples)
    pair.ended(batch_id)
    return batch_id, samples


def test_both_nodes_hold_one_key_which_quantizes_alices_samples(pair, done):
    batch_id, (alice_samples, _) = done
    report = pair.assert_equal_keys(batch_id)
    kept = pair.alice.array(batch_id, "kept")
    assert kept.dtype == bool and np.array_equal(kept, pair.bob.array(batch_id, "kept"))
    assert np.corrcoef(alice_samples[kept], pair.bob.array(batch_id, "key"))[0, 1] > 0.99
    assert report["mutual_information"] == pytest.approx(math.log2(1 + 3) / 2, rel=0.05)
    assert report["leaked_bits"] == sum(report["leak"].values())


@pytest.mark.parametrize("first", [0, 1], ids=["alice first", "bob first"])
def test_a_batch_waits_for_its_twin(pair, fresh_samples, first):
    batch_id, samples, site = new_id(), fresh_samples(), pair.sites[first]
    assert site.put(batch_id, samples[first]).json()["state"] == "waiting"
    began = time.monotonic()
    assert site.report(batch_id, wait=0.3)["state"] == "waiting"
    assert time.monotonic() - began >= 0.3
    assert refusal(site.get(batch_id, "/key")) == refusal(site.get(batch_id, "/kept")) == (409, "not_done")
    pair.sites[1 - first].put(batch_id, samples[1 - first])
    pair.assert_equal_keys(batch_id)


def test_many_batches_at_once(pair, fresh_samples):
    with ThreadPoolExecutor(6) as clients:
        ids = list(clients.map(pair.submit, [fresh_samples() for _ in range(12)]))
    for batch_id in ids:
        pair.assert_equal_keys(batch_id)


def test_alices_profile_counts(pair, fresh_samples):
    batch_id, samples = new_id(), fresh_samples()
    pair.alice.put(batch_id, samples[0], profile="fast", snr_db=4.8)
    pair.bob.put(batch_id, samples[1], profile="max")
    assert pair.assert_equal_keys(batch_id)["profile"] == "fast"


def test_an_upload_can_be_repeated_but_not_changed(pair, done):
    batch_id, samples = done
    for site, data in zip(pair.sites, samples, strict=True):
        assert site.put(batch_id, data).status_code == site.put(batch_id, data, profile="balanced").status_code == 200
        assert refusal(site.put(batch_id, data[::-1])) == (409, "id_used")
        assert refusal(site.put(batch_id, data, profile="fast")) == (409, "id_used")
    pair.assert_equal_keys(batch_id)


def test_of_simultaneous_uploads_one_is_accepted(pair, fresh_samples):
    batch_id, (one, other) = new_id(), fresh_samples()
    with ThreadPoolExecutor(6) as clients:
        replies = clients.map(lambda data: pair.bob.put(batch_id, data).status_code, [one, other] * 3)
    assert sorted(replies) == [200, 200, 201, 409, 409, 409]


def test_alice_refuses_published_samples_in_any_format_even_after_delete(pair, fresh_samples):
    samples = fresh_samples()
    batch_id = pair.submit(samples)
    pair.ended(batch_id)
    pair.alice.delete(batch_id)
    for again in (samples[0], samples[0].astype(">f8"), samples[0].view(np.complex64)):
        assert refusal(pair.alice.put(new_id(), again)) == (409, "samples_reused")


def test_of_two_waiting_copies_only_one_is_published(pair, fresh_samples):
    ids, samples = [new_id(), new_id()], fresh_samples()
    for site, data in zip(pair.sites, samples, strict=True):
        assert [site.put(batch_id, data).status_code for batch_id in ids] == [201, 201]
    done, failed = sorted(map(pair.ended, ids), key=lambda report: report["state"])
    assert (done["state"], failed["error"]["code"]) == ("done", "samples_reused")
    assert failed["leaked_bits"] == failed["discarded_leak_bits"] == failed["estimation_samples"] == 0


def test_unequal_lengths_fail_at_both_and_leave_the_samples_usable(pair, fresh_samples):
    alice, bob = fresh_samples()
    batch_id = pair.submit((alice, bob[:-1]))
    assert "29999" in pair.ended(batch_id)["error"]["message"]
    assert {refusal(site.get(batch_id, "/key")) for site in pair.sites} == {(409, "batch_failed")}
    pair.assert_equal_keys(pair.submit((alice, bob)))


def test_unrelated_data_fails_before_any_syndrome(pair, fresh_samples):
    batch_id = pair.submit((fresh_samples()[0], fresh_samples()[1]))
    assert pair.ended(batch_id)["state"] == "failed"
    assert refusal(pair.alice.client(pair.peer_token).get(f"/v1/batches/{batch_id}/frames/0/levels"))[0] == 404


def test_delete_erases_the_key_and_keeps_the_report_and_the_id(pair, fresh_samples):
    samples = fresh_samples()
    batch_id = pair.submit(samples)
    pair.ended(batch_id)
    for site, data in zip(pair.sites, samples, strict=True):
        before = site.report(batch_id)
        assert site.delete(batch_id).status_code == site.delete(batch_id).status_code == 204
        assert refusal(site.get(batch_id, "/key")) == refusal(site.get(batch_id, "/kept")) == (410, "erased")
        assert site.report(batch_id) == before
        assert refusal(site.put(batch_id, data)) == (409, "id_used")


def test_bob_hears_that_alice_deleted_the_twin(pair, fresh_samples):
    batch_id, samples = new_id(), fresh_samples()
    pair.alice.put(batch_id, samples[0])
    pair.alice.delete(batch_id)
    pair.bob.put(batch_id, samples[1])
    assert pair.bob.report(batch_id, wait=60)["error"] == pair.alice.report(batch_id)["error"]
    assert pair.bob.report(batch_id)["error"]["code"] == "deleted"


NOISE = np.random.default_rng(0).standard_normal(20_000)
BAD_FILES = {
    "empty": (b"", "empty"),
    "NaN": (npy(np.where(np.arange(20_000) == 1234, np.nan, NOISE)), "1234"),
    "constant": (npy(np.ones(20_000)), "constant"),
    "few": (npy(NOISE[:100]), "too few"),
    "pickle": (pickle.dumps(NOISE), "pickle"),
    "objects": (npy(NOISE.astype(object), allow_pickle=True), "pickle"),
    "cut short": (npy(NOISE)[:-100], "short"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_refused_with_its_cause_and_leaves_the_id_free(pair, case):
    body, cause = BAD_FILES[case]
    for site in pair.sites:
        reply = site.put("bad-file", body)
        assert refusal(reply)[0] == 422 and cause in reply.json()["message"]
        assert refusal(site.get("bad-file")) == (404, "batch_not_found")


@pytest.mark.parametrize(
    "options", [{"profile": "best"}, {"snr": 0}, {"snr": "nan"}, {"snr": 1, "snr_db": 0}, {"snrr": 1}]
)
def test_a_bad_option_is_named(pair, options):
    reply = pair.alice.put(new_id(), NOISE, **options)
    assert refusal(reply) == (422, "invalid_option") and next(iter(options)) in reply.json()["message"]


@pytest.mark.parametrize("batch_id", [".hidden", "a" * 65, "a%20b", "a%0A", "%C3%A9", "a%00", "%3Cb%3E", "a';--"])
def test_a_bad_id_is_refused(pair, batch_id):
    for reply in (pair.bob.put(batch_id, NOISE), pair.bob.get(batch_id), pair.bob.delete(batch_id)):
        assert refusal(reply) == (422, "invalid_id")


def test_a_form_gets_a_hint(pair):
    reply = pair.bob.http.put("/v1/batches/form", files={"file": npy(NOISE)})
    assert reply.status_code == 422 and "curl -T" in reply.json()["message"]


def test_pages_of_the_list_hold_each_batch_once(pair):
    ids = [new_id() for _ in range(5)]
    for batch_id in ids:
        pair.bob.put(batch_id, NOISE)
    listed, query = [], {"limit": 2, "state": "waiting"}
    while query.get("cursor", 0) is not None:
        page = pair.bob.http.get("/v1/batches", params=query).json()
        listed += [batch["id"] for batch in page["batches"]]
        query["cursor"] = page["next"]
    assert listed[:5] == ids[::-1] and len(set(listed)) == len(listed)
    for batch_id in ids:
        pair.bob.delete(batch_id)


def test_the_peer_can_read_what_was_published_for_each_level(pair, done):
    batch_id, _ = done
    before, peer = pair.alice.report(batch_id), pair.alice.client(pair.peer_token)
    view = peer.get(f"/v1/batches/{batch_id}/frames/0/levels").raise_for_status().json()
    assert {level["method"] for level in view["levels"]} == {level["method"] for level in before["levels"]}
    assert refusal(peer.get(f"/v1/batches/{batch_id}/frames/999/levels")) == (404, "frame_not_found")
    assert pair.alice.report(batch_id) == before
