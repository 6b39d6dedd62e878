import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from common.model.errors import InputError
from common.samples import open_samples
from cvrecon.cli import files
from cvrecon.simulation import Impairments, mutual_information, parse_impairments, simulate


def run_simulate(*words):
    command = typer.Typer()
    command.command()(files.simulate)
    result = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("snr", [0.1, 3, 1000])
def test_the_pair_has_the_snr_asked_for(snr):
    alice, bob = simulate(snr, 600_001, 1)
    assert alice.dtype == bob.dtype == np.float32
    rho = np.corrcoef(alice, bob)[0, 1]
    assert rho**2 / (1 - rho**2) == pytest.approx(snr, rel=0.03)


def test_the_command_writes_what_the_function_returns(tmp_path):
    run_simulate("--out", tmp_path / "new", "--snr", 3, "--samples", 300_001, "--seed", 5)
    alice, bob = simulate(3, 300_001, 5)
    assert np.array_equal(np.load(tmp_path / "new/alice.npy"), alice)
    assert np.array_equal(np.load(tmp_path / "new/bob.npy"), bob)
    assert not np.array_equal(simulate(3, 300_001, 6)[0], alice)


@pytest.mark.parametrize(
    "arguments", [(0, 9, 1), (np.nan, 9, 1), (np.inf, 9, 1), (3, 0, 1), (3, 1 << 40, 1), (3, 9, -1)]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        simulate(*arguments)


def impaired(**options):
    return [side.astype(float) for side in simulate(3, 400_000, 7, Impairments(**options))]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gain_drift": -0.3, "noise_drift": 0.3},
        {"snr_step": 0.5},
        {"lost_lock": 0.2, "lost_lock_at": 0.5},
        {"phase": 2, "phase_drift": 1, "iq_gain": 1.3, "iq_skew": 0.3, "conjugate": True},
        {"alice": {"bits": 4}, "bob": {"bits": 5, "scale": -1e9}},
    ],
)
def test_the_true_information_is_what_short_stretches_measure(options):
    alice, bob = (side.reshape(20, -1, 2) for side in impaired(**options))
    bits = []
    for x, y in zip(alice, bob, strict=True):
        joint = np.corrcoef(np.hstack([x, y]).T)
        bits.append(np.log2(np.linalg.det(joint[:2, :2]) * np.linalg.det(joint[2:, 2:]) / np.linalg.det(joint)) / 4)
    assert np.mean(bits) == pytest.approx(mutual_information(3, 400_000, Impairments(**options)), abs=0.006)


def test_phase_and_imbalance():
    alice, bob = (side.view(complex).reshape(10, -1) for side in impaired(phase=0.5, phase_drift=1, conjugate=True))
    assert np.angle((bob.conj() * alice.conj()).sum(axis=1)) == pytest.approx(np.linspace(0.55, 1.45, 10), abs=0.02)
    bob = impaired(iq_gain=1.2, iq_skew=0.1)[1]
    assert bob[1::2].std() / bob[0::2].std() == pytest.approx(1.2, abs=0.01)
    assert np.corrcoef(bob[0::2], bob[1::2])[0, 1] == pytest.approx(np.sin(0.1), abs=0.01)


def test_faults_of_the_recorders():
    alice, bob = impaired(alice={"spikes": 1e-3}, bob={"clip": 0.01, "offset": 3, "scale": -1e-9})
    assert (np.mean(alice > 15), np.mean(alice < -15)) == pytest.approx((5e-4, 5e-4), rel=0.25)
    assert np.mean((bob == bob.min()) | (bob == bob.max())) == pytest.approx(0.01, rel=0.1)
    assert bob.mean() / 1e-9 == pytest.approx(-3 * (4 / 3) ** 0.5, rel=0.01)


def test_the_command_writes_complex_symbols_and_adc_codes(tmp_path):
    printed = run_simulate("--out", tmp_path, "--samples", 20_000, "--phase", 1, "--bob-bits", 8, "--json")
    assert json.loads(printed)["mutual_information"] == pytest.approx(1, abs=1e-3)
    expected = simulate(3, 20_000, 0, Impairments(phase=1, bob={"bits": 8}))
    for name, values, dtype in zip(("alice.npy", "bob.npy"), expected, (np.complex64, np.int16), strict=True):
        assert np.load(tmp_path / name).dtype == dtype
        samples = open_samples(tmp_path / name)
        assert samples.samples_per_entry == 2 and np.array_equal(samples.values, values)
    with pytest.raises(InputError, match="--bob-bits"):
        parse_impairments(bob={"bits": 40})
