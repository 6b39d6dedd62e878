"""A calibration for each batch, and samples that come again, at two real nodes."""

import itertools
import json

import numpy as np
import pytest

import cvrecon
from tests.services.harness import LocalPair, gaussian_pair, new_id

pytestmark = pytest.mark.long

KEYS = {"va": 15, "shot_noise": 0.0625, "eta": 1, "electronic_noise": 0.05, "detection": "homodyne"}
DEFAULTS = {"direction": "reverse", "modulation": "gaussian"}
SEEDS = itertools.count(1)


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    with LocalPair(tmp_path_factory.mktemp("calibrated")) as pair:
        yield pair.start()


@pytest.fixture
def configure(link):
    """Write a node's `[calibration]`, or any text in its place, for the length of one test."""
    originals = {site: (site.folder / "config.toml").read_text() for site in link.sites}

    def write(site, text="", **keys):
        table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        (site.folder / "config.toml").write_text(originals[site] + (text or f"[calibration]\n{table}"))

    yield write
    for site, text in originals.items():
        (site.folder / "config.toml").write_text(text)


def optical_pair(sent=None):
    """The receiver's samples and the transmitter's, at a transmittance of 0.9."""
    fresh, noisy = gaussian_pair(next(SEEDS), 300_000, snr=15 * 0.9 / 1.05)
    sent = fresh if sent is None else sent
    return (sent + noisy - fresh) * np.float32(0.25 * (15 * 0.9) ** 0.5), sent


def codes(report):
    return {warning["code"] for warning in report["warnings"]}


def test_a_queued_batch_keeps_the_calibration_of_its_upload(link, configure):
    (first, first_sent), (second, second_sent) = optical_pair(), optical_pair()
    configure(link.bob, **KEYS)
    assert link.bob.put("first", first_sent).json()["calibration"] == KEYS | DEFAULTS
    configure(link.bob, **KEYS | {"shot_noise": [0.06, 0.065]})
    link.bob.put("second", second_sent)
    assert link.bob.put("first", first_sent).status_code == 200
    configure(link.bob, **KEYS | {"va": 1})
    link.bob.restart()
    link.alice.put("first", first), link.alice.put("second", second)
    exact, doubtful = link.ended("first"), link.ended("second")
    assert (exact["calibration"], doubtful["calibration"]["shot_noise"]) == (KEYS | DEFAULTS, [0.06, 0.065])
    assert exact["channel"]["transmittance"] == pytest.approx(0.9, abs=0.02)
    assert doubtful["channel"]["worst_excess_noise"] > exact["channel"]["worst_excess_noise"] + 0.03
    assert link.alice.get("first", "/secret").content == link.bob.get("first", "/secret").content != b""


def test_the_query_overrides_the_table_and_the_worse_site_counts(link, configure):
    configure(link.alice, **KEYS | {"shot_noise": 1})
    (received, sent), batch = optical_pair(), new_id()
    assert link.alice.put(batch, received, shot_noise="0.0625", eta="0.9..1").status_code == 201
    assert link.alice.put(batch, received, shot_noise="6.25e-2", eta="0.9..1").status_code == 200
    assert link.alice.put(batch, received, shot_noise="0.06", eta="0.9..1").json()["code"] == "id_used"
    worse = cvrecon.Calibration(**KEYS | {"electronic_noise": (0.03, 0.05), "shot_noise_q": 0.0625})
    with cvrecon.Client.from_config(link.bob.folder / "config.toml") as bob:
        bob.upload(batch, sent, calibration=worse)
        assert bob.wait(batch).calibration == worse


def test_a_calibration_that_cannot_be_used_is_refused_by_name(link, configure):
    samples = optical_pair()[0]
    for keys, named in (
        ({"va": 4}, "lacks shot_noise, eta, electronic_noise, detection"),
        (KEYS | {"eta": "0.7..0.6"}, "eta: must have its low end first"),
        (KEYS | {"modulation": "qam:64"}, "modulation"),
    ):
        reply = link.alice.put("refused", samples, **keys)
        assert (reply.status_code, reply.json()["code"]) == (422, "invalid_option")
        assert named in reply.json()["message"]
    assert "[etsi]" in link.alice.put("refused", samples, delivery="etsi").json()["message"]
    configure(link.alice, "[calibration]\nva = 4\nshot_no")
    assert link.alice.put("refused", samples).json()["code"] == "invalid_settings"


def test_submit_takes_a_file_and_the_nodes_sum_epsilon_across_restarts(link, cvrecon_cli, tmp_path):
    before, (received, sent), batch = link.bob.status()["epsilon_sum"], optical_pair(), new_id()
    np.save(tmp_path / "sent.npy", sent)
    (tmp_path / "cal.json").write_text(json.dumps(KEYS))
    link.alice.put(batch, received)
    options = "--config", link.bob.folder / "config.toml", "--id", batch, "--calibration", "cal.json", "--json"
    report = json.loads(cvrecon_cli("submit", "sent.npy", *options, cwd=tmp_path).stdout)
    assert report["secret_bits"] > 0 and report["calibration"] == KEYS | DEFAULTS
    assert link.ended(link.submit(optical_pair(), eve_bits_per_sample=9))["secret_bits"] == 0
    link.bob.restart()
    for site in link.sites:
        assert site.status()["epsilon_sum"] == pytest.approx(before + 2 * report["epsilon"], abs=1e-15)
        assert site.metrics()["cvrecon_epsilon_sum"] == site.status()["epsilon_sum"]


def test_complex_samples_stay_complex_in_any_format(link):

    texts = ["\n".join(f"{i},{q}" for i, q in side[:40_000].reshape(-1, 2)).encode() for side in optical_pair()]
    batch = link.submit(texts, eve_bits_per_sample=0)
    link.ended(batch)
    kept = link.bob.array(batch, "kept")
    assert np.array_equal(kept[0::2], kept[1::2]) and not kept.all()


def test_alice_refuses_a_part_of_what_she_has_published_on(link):
    (earlier, _), (fresh, sent) = first, _ = optical_pair(), optical_pair()
    joined = np.concatenate([fresh[:100_001], 7 - 3 * earlier[5000:35_000], fresh[130_001:]])
    link.alice.put("queued", joined)
    link.assert_equal_keys(link.submit(first, "earlier"))
    link.alice.delete("earlier")
    link.alice.restart()
    reply = link.alice.put("again", joined[1:])
    assert (reply.status_code, reply.json()["code"]) == (409, "samples_reused")
    assert "batch earlier" in reply.json()["message"]
    link.bob.put("queued", sent)
    report = link.ended("queued")
    assert (report["error"]["code"], report["estimation_samples"]) == ("samples_reused", 0)
    link.alice.exclude("mended", np.arange(100_001, 130_001))
    assert link.ended(link.submit((joined, sent), "mended", eve_bits_per_sample=0))["secret_bits"] > 0


def test_modulation_of_an_earlier_batch_gives_a_key_but_no_secret(link):
    first = optical_pair()
    link.assert_equal_keys(link.submit(first, "played"))
    link.bob.restart()
    replayed = np.concatenate([optical_pair()[1][:-30_000], first[1][77:30_077]])
    report = link.ended(link.submit(optical_pair(replayed), "replayed", **KEYS))
    assert (report["state"], report["secret_bits"], codes(report)) == ("done", 0, {"no_secret_replayed"})
    assert [(each["id"], each["earlier"]) for each in link.bob.events() if "earlier" in each] == [
        ("replayed", "played")
    ]
    link.assert_equal_keys(link.submit(optical_pair(first[1])))


def test_swapping_the_files_of_a_batch_does_not_make_them_fresh(link):
    received, sent = optical_pair()
    assert "roles look swapped" in link.ended(link.submit((sent * 9, received), **KEYS))["error"]["message"]
    assert codes(link.ended(link.submit((received, sent), **KEYS))) == {"no_secret_replayed"}


@pytest.mark.parametrize("site", [0, 1])
def test_a_preamble_that_one_site_excludes_is_no_replay_at_the_other(link, site):
    preamble, known = np.arange(300_000) % 20_000 < 5000, gaussian_pair(999, 300_000)[0]
    for _ in range(2):
        batch, pair = new_id(), [np.where(preamble, known, side) for side in optical_pair()]
        link.sites[site].exclude(batch, np.flatnonzero(preamble))
        assert link.ended(link.submit(pair, batch, eve_bits_per_sample=0))["secret_bits"] > 0


def test_a_batch_that_failed_before_any_pair_may_come_again(link):
    received, sent = optical_pair()
    assert link.ended(link.submit((received, sent[:-5]), **KEYS))["error"]["code"] == "length_mismatch"
    assert link.ended(link.submit((received[:-5], sent[:-5]), **KEYS))["secret_bits"] > 0
