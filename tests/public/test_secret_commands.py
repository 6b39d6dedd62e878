import json

import numpy as np
import pytest

import cvrecon
from cvrecon.simulation import simulate

LINK = {"va": 4, "transmittance": 0.1, "excess-noise": 0.02, "eta": 0.6, "electronic-noise": 0.05, "beta": 0.95}


def arguments(**changes):
    values = {**LINK, "detection": "heterodyne", **changes}
    return ["keyrate", *(f"--{name}={value}" for name, value in values.items())]


def test_keyrate_is_per_symbol_and_tends_to_the_asymptotic_rate(cvrecon_cli):
    asymptotic, huge, short = (
        json.loads(cvrecon_cli(*arguments(**size), "--json").stdout)
        for size in ({}, {"samples": 1e16}, {"samples": 1e5})
    )
    assert asymptotic["key_rate"] == pytest.approx(0.0189472, abs=1e-7)
    assert asymptotic["key_rate"] == pytest.approx(0.95 * asymptotic["mutual_information"] - asymptotic["holevo"])
    assert 0 < asymptotic["key_rate"] - huge["key_rate"] < 1e-4
    assert short["key_rate"] == 0 > short["margin"]
    assert short["holevo"] > asymptotic["holevo"]


def test_keyrate_takes_a_constellation_under_heterodyne_detection(cvrecon_cli):
    link = {"transmittance": 10**-0.5, "excess-noise": 0.01, "modulation": "qam:64:0.07"}
    assert json.loads(cvrecon_cli(*arguments(**link), "--json").stdout)["key_rate"] == pytest.approx(0.084054, abs=1e-6)
    refused = cvrecon_cli(*arguments(**link, detection="homodyne"))
    assert refused.returncode == 2 and "needs heterodyne detection" in refused.stderr


@pytest.mark.parametrize(
    ("name", "value"), [("transmittance", 1.2), ("excess-noise", -0.01), ("eta", "nan"), ("beta", 95), ("samples", 0)]
)
def test_keyrate_names_an_unphysical_parameter(cvrecon_cli, name, value):
    finished = cvrecon_cli(*arguments(**{name: value}))
    assert finished.returncode == 2
    assert name in finished.stderr


def test_keyrate_plots_against_distance(cvrecon_cli, tmp_path):
    assert cvrecon_cli(*arguments(plot=tmp_path / "rate.svg")).returncode == 0
    assert "measured efficiency" in (tmp_path / "rate.svg").read_text()


def test_reconcile_writes_equal_secrets_under_a_fresh_seed(cvrecon_cli, tmp_path):
    pair = simulate(15, 50_000, seed=1)
    for name, values in zip(("alice.npy", "bob.npy"), pair, strict=True):
        np.save(tmp_path / name, values)
    finished = cvrecon_cli("reconcile", "alice.npy", "bob.npy", "--out=.", "--eve-bits-per-sample=0.5", cwd=tmp_path)
    assert "min entropy correction" in finished.stdout
    secret = (tmp_path / "alice_secret.bin").read_bytes()
    assert secret == (tmp_path / "bob_secret.bin").read_bytes()
    assert 8 * len(secret) == json.loads((tmp_path / "report.json").read_text())["secret_bits"] > 0
    result = cvrecon.reconcile(*pair, eve_bits_per_sample=0.5)
    assert result.alice_secret == result.bob_secret
    assert result.alice_secret[:32] != secret[:32]
    assert cvrecon.reconcile(*pair).alice_secret is None
    with pytest.raises(cvrecon.InputError, match="eve_bits_per_sample"):
        cvrecon.reconcile(*pair, eve_bits_per_sample=-1)


def test_demo_fetches_one_key_at_both_ends_of_a_fibre(cvrecon_cli):
    finished = cvrecon_cli("demo", "--distance-km", 2)
    assert finished.returncode == 0, finished.stderr
    assert "the same 256-bit key" in finished.stdout
