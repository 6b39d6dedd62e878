"""Folders of acquisitions: their names, `cvrecon simulate` for a fibre, and `cvrecon reconcile` for two of them."""

import json
import shutil
import tomllib

import numpy as np
import pytest

from common.model.errors import InputError
from common.model.options import BatchOptions
from common.samples import as_samples
from cvrecon._acquisitions.acquisition import list_acquisitions
from cvrecon._acquisitions.names import classify
from cvrecon._acquisitions.pair import FolderPair
from cvrecon._acquisitions.wholeness import has_blanks
from cvrecon.simulation import simulate


@pytest.mark.parametrize(
    ("name", "stem", "kind"),
    [
        ("run1.npy", "run1", "samples"),
        ("run.1.5.CSV.gz", "run.1.5", "samples"),
        ("run.001", "run.001", "samples"),
        ("temp_300K.sigmf-data", "temp_300K", "samples"),
        ("run1.calibration.JSON", "run1", "calibration"),
        ("run1.npy.calibration.toml", "run1", "calibration"),
        ("run1.exclude.csv.gz", "run1", "exclude"),
        ("run1.basis.npy", "run1", "basis"),
        ("run1.calibration.yaml", "run1", "misnamed"),
        ("run1.excluded.txt", "run1", "misnamed"),
        ("run1.json", "run1", "note"),
    ],
)
def test_a_name_says_what_a_file_is(name, stem, kind):
    assert classify(name) == (stem, kind, False)


@pytest.mark.parametrize(
    "name",
    [".a.npy", "~$a.csv", "a.npy~", "a.npy.part", "a.tmp.npy", "a.npy.tmp123", "tmpx8_k2abc.npy", "a.crdownload"],
)
def test_temporary_names_are_known(name):
    assert classify(name).is_draft


@pytest.mark.parametrize(
    ("beside", "cause"),
    [
        ([".a.exclude.npy.Xy12"], "still has a temporary name"),
        (["a.bases.npy"], "looks like a side file"),
        (["a.cal.toml"], "looks like a side file"),
        (["a.calibration.toml", "a.calibration.json"], "keep one"),
        (["a.csv"], "--pattern"),
    ],
)
def test_no_side_file_is_passed_over(tmp_path, beside, cause):
    for name in ["a.npy", *beside]:
        (tmp_path / name).touch()
    (acquisition,) = list_acquisitions(tmp_path, "*", frozenset()).values()
    with pytest.raises(InputError, match=cause):
        acquisition.check_names()
        acquisition.samples_file()
        acquisition.calibration_keys()


@pytest.mark.parametrize("blank", [slice(-70, None), slice(5000, 6100)])
def test_zeros_are_suspect_unless_excluded(blank):
    values, excluded = np.random.default_rng(1).integers(0, 2, 20_003), np.zeros(20_003, bool)
    assert not has_blanks(as_samples(values, "bits"), None)
    values[blank], excluded[blank] = 0, True
    assert has_blanks(as_samples(values, "bits"), None)
    assert not has_blanks(as_samples(values, "bits"), np.packbits(excluded, bitorder="little"))


def write_pairs(folder, seeds):
    for stem, seed in seeds.items():
        for side, values in zip(("alice", "bob"), simulate(3, 50_000, seed), strict=True):
            (folder / side).mkdir(exist_ok=True)
            np.save(folder / side / f"{stem}.npy", values)


def test_a_batchs_own_calibration_goes_before_the_common_one(tmp_path):
    write_pairs(tmp_path, {"a": 1, "b": 2})
    common = tmp_path / "common.json"
    common.write_text('{"va": 4, "shot_noise": 1, "eta": 0.6, "electronic_noise": 0, "detection": "homodyne"}')
    (tmp_path / "alice/a.calibration.toml").write_text("shot_noise = 2")
    (tmp_path / "alice/b.calibration.toml").write_text("shot_noise = 3\neta = 0.5")
    (tmp_path / "bob/b.calibration.toml").write_text("va = 5\neta = 0.7")
    pair = FolderPair(tmp_path / "alice", tmp_path / "bob", "*", BatchOptions(), common, None)
    seen = [[half.calibration for half in pair.batches(stem, ({}, {}), tmp_path)] for stem in "ab"]
    assert [[(one.va, one.shot_noise, one.eta) for one in both] for both in seen] == [
        [(4, 2, 0.6), (4, 2, 0.6)],
        [(5, 3, 0.5), (5, 3, 0.7)],
    ]


def reports(out):
    batches = [json.loads(line) for line in (out / "batches.jsonl").read_text().splitlines()]
    return json.loads((out / "report.json").read_text()), {batch["id"]: batch for batch in batches}


def test_a_simulated_fibre_gives_one_secret_despite_its_drift(cvrecon_cli, tmp_path):
    flags = ["--distance-km", 3, "--samples", 2**17, "--batches", 4, "--shot-noise-step", 0.1, "--phase-step", 1]
    link = json.loads(cvrecon_cli("simulate", *flags, "--out", tmp_path, "--json").stdout)["link"]
    alice, bob, out = tmp_path / "alice", tmp_path / "bob", tmp_path / "out"
    shot_noises = [tomllib.loads(path.read_text())["shot_noise"] for path in sorted(alice.glob("*.toml"))]
    phases = [np.angle(np.vdot(np.load(bob / path.name), np.load(path))) for path in alice.glob("*.npy")]
    assert np.ptp(shot_noises) > 0.02 and np.ptp(phases) > 0.2

    finished = cvrecon_cli("reconcile", alice, bob, "--out", out)
    assert finished.returncode == 0, finished.stderr
    (block, batches), secret = reports(out), (out / "alice_secret.bin").read_bytes()
    assert secret == (out / "bob_secret.bin").read_bytes() and 8 * len(secret) == block["secret_bits"] > 0
    assert (block["batches"], block["used_batches"]) == (4, 4)
    assert [batch["calibration"]["shot_noise"] for batch in batches.values()] == shot_noises
    assert block["channel"]["transmittance"] == pytest.approx(link["transmittance"], rel=0.02)


def test_a_simulated_constellation_gives_a_secret_that_is_called_an_estimate(cvrecon_cli, tmp_path):
    flags = ["--distance-km", 1, "--samples", 2**17, "--batches", 4, "--modulation", "qam:256:0.03"]
    assert cvrecon_cli("simulate", *flags, "--out", tmp_path).returncode == 0
    assert 100 < len(np.unique(np.load(next((tmp_path / "bob").glob("*.npy"))))) <= 256
    finished = cvrecon_cli("reconcile", tmp_path / "alice", tmp_path / "bob", "--out", tmp_path / "out")
    block = reports(tmp_path / "out")[0]
    assert block["secret_bits"] and (block["used_batches"], block["epsilon"]) == (4, None)
    assert "the length is an estimate" in finished.stdout


def test_bad_batches_are_named_and_left_out(cvrecon_cli, tmp_path):
    write_pairs(tmp_path, {"run-9": 1, "run-10": 2, "copy-of-9": 1, "cut": 3, "lone": 4, "unrelated": 5, "a b": 6})
    alice, bob, out = tmp_path / "alice", tmp_path / "bob", tmp_path / "out"
    for side in (alice, bob):
        (side / "copy-of-9.npy").rename(side / "run-11.npy")
    (bob / "cut.npy").write_bytes((bob / "cut.npy").read_bytes()[:-4])
    (bob / "lone.npy").unlink()
    np.save(bob / "unrelated.npy", simulate(3, 50_000, 7)[1])
    (alice / "run-9.exclude.txt").write_text("1\n2\n")
    np.save(bob / "run-9.exclude.npy", [2, 3, 4])
    (alice / "pilots.txt").write_text("7\n")
    refused = cvrecon_cli("reconcile", alice, bob, "--out", out)
    assert refused.returncode == 2 and "needs a bound" in refused.stderr and not out.exists()

    finished = cvrecon_cli(
        "reconcile", alice, bob, "--out", out, "--eve-bits-per-sample", 0.1, "--exclude", alice / "pilots.txt"
    )
    assert finished.returncode == 0, finished.stderr
    assert (
        all(name in finished.stderr for name in ("cut.npy", "lone.npy", "a b.npy")) and "pilots" not in finished.stderr
    )
    block, batches = reports(out)
    assert list(batches) == ["run-9", "run-10", "run-11", "unrelated"]
    assert [batches[stem]["discarded_samples"] for stem in ("run-9", "run-10")] == [5, 1]
    assert (batches["run-11"]["error"]["code"], batches["unrelated"]["state"]) == ("samples_reused", "failed")
    assert block["used_batches"] == 2 and block["secret_bits"] > 0
    assert {warning["code"] for warning in block["warnings"]} == {"batches_left_out", "files_skipped"}

    shutil.rmtree(alice)
    alice.mkdir()
    np.save(alice / "unrelated.npy", simulate(3, 50_000, 8)[0])
    finished = cvrecon_cli("reconcile", alice, bob, "--out", out, "--eve-bits-per-sample", 0.1)
    assert finished.returncode == 1 and reports(out)[0]["state"] == "failed"
    assert not (out / "alice_secret.bin").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--batches", 2], "needs --distance-km"), (["--distance-km", 5, "--snr", 1], "--snr does not go")],
)
def test_simulate_refuses_options_of_its_other_form(cvrecon_cli, tmp_path, flags, cause):
    finished = cvrecon_cli("simulate", *flags, "--out", tmp_path)
    assert finished.returncode == 2 and cause in finished.stderr and not list(tmp_path.iterdir())
