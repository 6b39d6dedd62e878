"""The ways of handing in a homodyne receiver's bases."""

import json

import numpy as np
import pytest

import cvrecon
from tests.public.homodyne import homodyne_sides

COUNT = 40_000
RECEIVED, SENT, BASES = homodyne_sides(COUNT, 7100)


def test_the_bases_belong_to_the_real_side_and_an_excluded_entry_is_a_symbol():
    codes = np.rint(25 * SENT.view(float).reshape(-1, 2) + 128).clip(0, 255).astype(np.uint8)
    for sides in ((RECEIVED, SENT), (codes, RECEIVED)):
        result = cvrecon.reconcile(*sides, basis=BASES, exclude=[5, COUNT - 1], workers=1)
        assert np.array_equal(result.alice_key, result.bob_key) and result.report.efficiency > 0.75
        assert len(result.kept) == COUNT and not result.kept[[5, -1]].any() and result.report.discarded_samples == 2


@pytest.mark.parametrize(
    ("sides", "basis", "cause"),
    [
        ((RECEIVED, SENT), None, "--basis"),
        ((RECEIVED, SENT), BASES[1:], "39,999 bases"),
        ((RECEIVED, SENT), BASES + 1, "0 for I or 1 for Q"),
        ((RECEIVED, SENT), 90.0 * BASES, "0 for I or 1 for Q"),
        ((RECEIVED, SENT.real), BASES, "I and Q of every symbol"),
        ((SENT, SENT), BASES, "real samples"),
        ((RECEIVED, SENT[1:]), BASES, "both I and Q"),
    ],
)
def test_what_does_not_fit_is_named(sides, basis, cause):
    with pytest.raises(cvrecon.InputError, match=cause):
        cvrecon.reconcile(*sides, basis=basis)


def test_a_node_takes_bases_before_their_samples_and_then_only_the_same(clients, tmp_path):
    (alice, bob), (received, sent, bases) = clients, homodyne_sides(COUNT, 7101)
    np.save(tmp_path / "bases.npy", bases)
    alice.basis("sift", bases[1:])
    with pytest.raises(cvrecon.ServiceError, match="39,999 bases"):
        alice.upload("sift", received)
    for _ in range(2):
        alice.upload("sift", received, basis=tmp_path / "bases.npy", eve_bits_per_sample=0.1)
    with pytest.raises(cvrecon.ServiceError, match="other bases"):
        alice.basis("sift", ~bases)
    with pytest.raises(cvrecon.ServiceError, match="other exclusions"):
        alice.exclude("sift", [1])
    bob.upload("sift", np.roll(sent, 50), exclude=[60])
    report, _ = bob.wait("sift"), alice.wait("sift")
    assert (report.samples, report.lag) == (COUNT, 50) and not bob.kept("sift")[10]
    assert alice.secret("sift") == bob.secret("sift") != b""


def test_folders_take_each_batchs_bases_and_none_twice(cvrecon_cli, tmp_path):
    alice, bob = tmp_path / "alice", tmp_path / "bob"
    alice.mkdir()
    bob.mkdir()
    for stem, seeds in {"a": (1, 1), "b": (2, 2), "c": (3, 1)}.items():
        paths = alice / f"{stem}.npy", bob / f"{stem}.npy", alice / f"{stem}.basis.npy"
        for path, values in zip(paths, homodyne_sides(COUNT, *seeds), strict=True):
            np.save(path, values)
    flags = "--eve-bits-per-sample", 0.1, "--json", "--out"
    cvrecon_cli("reconcile", alice, bob, *flags, tmp_path / "block")
    batches = map(json.loads, (tmp_path / "block/batches.jsonl").read_text().splitlines())
    assert [batch["error"] and batch["error"]["code"] for batch in batches] == [None, None, "samples_replayed"]
    one = cvrecon_cli("reconcile", *paths[:2], "--basis", paths[2], *flags, tmp_path / "one")
    assert json.loads(one.stdout)["secret_bits"] > 0
