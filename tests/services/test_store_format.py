"""A state folder of each released format still opens. Run this module to record the present format."""

import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest

from common.node.store.database import FORMAT_VERSION
from tests.services.harness import LocalPair, gaussian_pair

FOR_EVER = {"key_retention_seconds": 1e12, "twin_timeout_seconds": 1e12}


def fixture_of(version):
    return Path(__file__).with_name(f"store_format_{version}.tar.xz")


def unpack(version, folder):
    with tarfile.open(fixture_of(version)) as archive:
        archive.extractall(folder, filter="data")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_state_keeps_its_keys_its_ledger_and_its_queue(sites, version):
    unpack(version, sites.folder)
    known = np.load(sites.folder / "known.npz")
    sites.start(**FOR_EVER)
    sites.assert_equal_keys("done")
    assert np.array_equal(sites.bob.array("done", "key"), known["key"])
    assert sites.alice.client(sites.peer_token).get("/v1/batches/done/frames/0/levels").status_code == 200
    assert sites.alice.put("done", known["done"]).status_code == 200
    assert sites.alice.put("again", known["deleted"]).json()["code"] == "samples_reused"
    if version > 1:
        assert sites.alice.put("again", 3.0 * known["deleted"][1001:]).json()["code"] == "samples_reused"
    assert sites.alice.report("deleted")["leaked_bits"] > 0 and sites.alice.get("deleted", "/key").status_code == 410
    sites.bob.put("waiting", known["waiting"])
    sites.assert_equal_keys("waiting")


def test_a_batch_that_ran_at_the_upgrade_goes_on_unless_it_wants_a_secret(sites):
    """Both nodes of the release were killed after the first syndromes of each batch."""
    unpack("1_running", sites.folder)
    sites.start(**FOR_EVER)
    sites.assert_equal_keys("key")
    report = sites.ended("secret")
    assert (report["error"]["code"], report["secret_bits"]) == ("version_changed", None)
    assert report["discarded_leak_bits"] == 64 * report["samples"]


def record_fixture():
    done, deleted, waiting = ([np.int16(100 * side) for side in gaussian_pair(seed, 12_000, 15)] for seed in range(3))
    with tempfile.TemporaryDirectory() as folder:
        with LocalPair(folder) as pair:
            pair.start()
            pair.assert_equal_keys(pair.submit(done, "done"))
            pair.assert_equal_keys(pair.submit(deleted, "deleted"))
            for site in pair.sites:
                site.delete("deleted")
            pair.alice.put("waiting", waiting[0])
            key = pair.alice.array("done", "key")
        np.savez(pair.folder / "known.npz", key=key, done=done[0], deleted=deleted[0], waiting=waiting[1])
        with tarfile.open(fixture_of(FORMAT_VERSION), "w:xz") as archive:
            for name in ("alice/state", "bob/state", "known.npz"):
                archive.add(pair.folder / name, name)


if __name__ == "__main__":
    record_fixture()
